"""Checks of a part that a user has written."""
