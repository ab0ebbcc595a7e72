"""Fitting parameters to measurements by least squares, with standard errors."""
