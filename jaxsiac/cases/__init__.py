"""Case files: a problem, its scheme and its studies, in TOML."""
