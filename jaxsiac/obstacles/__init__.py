"""Solids in the flow."""
