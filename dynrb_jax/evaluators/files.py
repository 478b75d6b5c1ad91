"""Read what the evaluators' `entries` have written. Each is known by one of its own."""

from typing import Any

from jaxtyping import PyTree

from ..core.archive import Archive
from ..methods.evaluator import Rider
from ..solver.start import Starter
from ..solver.state import State
from .polynomial import PolynomialRider
from .sampled.evaluator import SiteRider
from .sampled.start import SampledStart

_RIDERS: dict[str, Any] = {"rider/features": SiteRider, "monomials/sizes": PolynomialRider}


def read_rider(archive: Archive, states: State, params: PyTree, tape: PyTree) -> Rider:
    kind = next((kind for entry, kind in _RIDERS.items() if entry in archive), PolynomialRider)
    return kind.read(archive, states, params, tape)


def read_starter(archive: Archive, state: State, fields: int) -> Starter | None:
    return SampledStart.read(archive, state, fields) if "start/sketches" in archive else None
