"""The TOML that describes a scheme: its keys, its formulas, and the way there and back."""
