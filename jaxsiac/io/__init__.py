"""Files: stored results and exports, users' own data, and schemes as TOML."""
