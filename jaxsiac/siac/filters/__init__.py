"""SIAC kernels and the discrete filters made from them."""
