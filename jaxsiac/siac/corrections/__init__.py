"""Entropy corrections: terms c that give r + c the entropy budget of the conservation law."""
