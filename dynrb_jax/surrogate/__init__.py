"""Solve new samples along a run that a few samples have steered."""
