"""What all spaces share, and the seam between them and the solver."""
