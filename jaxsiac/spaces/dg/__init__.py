"""The nodal DG spaces, on which the paper's schemes run."""
