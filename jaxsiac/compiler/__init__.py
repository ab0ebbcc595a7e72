"""Hints to XLA, and the cache of compiled programs."""
