"""Steady states by Newton's method, and their implicit derivatives."""
