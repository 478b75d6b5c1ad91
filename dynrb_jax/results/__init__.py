"""`Solution` and `Plan`, what can be computed from them, and their files."""
