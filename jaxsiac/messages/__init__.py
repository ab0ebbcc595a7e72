"""Argument checks, warnings and progress bars."""
