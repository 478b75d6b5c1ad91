"""The contenders of the race, each with its settings."""

from typing import NamedTuple

import dynrb_jax as drb


class Reduced(NamedTuple):
    """Ours: `solve`, or `fit` and its surrogate. With `sites`, by the sampled evaluator."""

    way: str
    rank: int
    steps: int
    # The samples of `fit`, or the probes of a sampled `solve`.
    steering: int = 100
    sites: int | None = None

    @property
    def name(self) -> str:
        return f"{self.way}, {'polynomial' if self.sites is None else 'sampled'}"

    @property
    def evaluator(self) -> drb.Sampled | str:
        return "polynomial" if self.sites is None else drb.Sampled(self.sites, self.steering)


class Full(NamedTuple):
    """A full model. The search for its least effort begins at `effort`."""

    name: str
    # Steps; for Tsit5, the tolerance is 10^(−effort/4).
    effort: int
    # The sizes of chunk to try.
    chunks: tuple[int, ...] = (1,)
    # Its time is scaled up from this many samples.
    timed: int = 100


class Midpoint(NamedTuple):
    """The paper's full model, at the paper's step."""

    timed: int = 1
    name = "implicit midpoint"


class GlobalBasis(NamedTuple):
    rank: int
    steps: int
    timed: int = 16
    name = "global basis"


class Interpolation(NamedTuple):
    """Between full solves on a Chebyshev grid, with so many nodes along each parameter."""

    nodes: tuple[int, ...]
    solver: Full
    name = "interpolation"


class PolynomialFit(NamedTuple):
    """By least squares, to full solves at random parameters."""

    degree: int
    solves: int
    solver: Full
    # Chebyshev's density, which a high degree needs, in place of the uniform one.
    crowd_ends: bool = False
    name = "polynomial fit"


Entry = Reduced | Full | Midpoint | GlobalBasis | Interpolation | PolynomialFit


class Heat(NamedTuple):
    """The entries on one grid. Those of one name are a ladder, which ends at an accurate one."""

    points: int
    ours: tuple[Reduced, ...]
    # The peers that can win; and the entries that cannot, ours among them.
    fast: tuple[Entry, ...]
    slow: tuple[Entry, ...] = ()
    # The peers' own grid, if that serves them better: ours may need room for the rank's error.
    peer_points: int | None = None
