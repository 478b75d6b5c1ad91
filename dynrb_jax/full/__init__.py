"""The full solver: each sample on the whole grid, with its own frequencies and its own steps."""
