"""Discontinuous Galerkin discretisations in any dimension."""
