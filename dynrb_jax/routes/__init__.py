"""The three routes to an accuracy, and the choice among them.

All start from a `Sweep`, which solves samples in full and keeps them. The work is done on the host.
"""
