"""The paper's method: SIAC filters, entropy corrections, and the viscosities that size them."""
