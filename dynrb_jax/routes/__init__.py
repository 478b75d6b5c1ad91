"""Choose coordinates, steps, a rank and an evaluator for an accuracy.

The work is done on the host, on a few dozen samples that are solved at full order: the pilots.
"""
