"""Find coordinates in which the linearised flow is a pure rotation, ċ = −iωc."""

from .balance import Kind, balance, find_frame, refit_frame, suitable_kinds

__all__ = ["Kind", "balance", "find_frame", "refit_frame", "suitable_kinds"]
