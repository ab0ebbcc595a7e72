"""DG on subcells: DG where the flow is smooth, and finite volumes on the same unknowns where it is not."""
