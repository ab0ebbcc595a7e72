"""Meshes, and the polynomial bases on their elements."""
