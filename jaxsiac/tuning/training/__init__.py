"""Tuning in minibatches, from runs that are loaded as they are needed."""
