"""The time loop, its derivatives and its results."""
