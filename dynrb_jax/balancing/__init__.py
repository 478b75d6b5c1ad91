"""Find coordinates in which the linearised flow is a pure rotation, ċ = −iωc."""

from .balance import Kind, affordable_kinds, balance, find_frame

__all__ = ["Kind", "affordable_kinds", "balance", "find_frame"]
