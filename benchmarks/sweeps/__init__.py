"""Whole calls of `solve(rtol=)` on sweeps of the kind that people publish, against their peers."""
