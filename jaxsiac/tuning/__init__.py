"""Tuning a scheme's parameters against a reference."""
