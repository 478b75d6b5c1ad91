"""The sampled evaluator as the time loop sees it, and as a new sample does."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core.rows import Fields
from ...geometry.derivatives import no_iteration
from ...methods.evaluator import Coordinates, Products, Ride, Rider, Time
from ...problem.graphs import chart_gradient
from ...problem.system import System
from ..lifted import Lifted
from .options import Sampled, count_features
from .rule import (
    Constants,
    Rule,
    apply_rule,
    constants_of,
    fit_rule,
    join_rules,
    own_entries,
    rule_chunk_size,
)
from .sites import choose_sites
from .survey import Probes, survey

# The sites are chosen before each of the first steps, and then at this interval.
_FIRST_STEPS = 5
_INTERVAL = 8


class SiteRider(Rider):
    """Applies a `Rule`. The pointwise code is not in the rule, but is read from H again."""

    # The numbers that a sample gets from its sites at each stage, and computes in full.
    features: int = eqx.field(static=True)
    own: int = eqx.field(static=True)
    tied_to_graph: ClassVar[bool] = True

    def condense(self, ride: Ride, record: PyTree) -> Rule:
        return join_rules(ride, record, self.features)

    def bind(self, system: System, params: PyTree, casimirs: Array) -> Callable:
        chart = chart_gradient(system, params)
        inputs, lasting = constants_of(chart, params, system.layout.dtype)
        constants = Constants(jnp.concatenate([casimirs, inputs]), lasting)
        return lambda ride, rule, z: (apply_rule(chart, rule, z, constants), no_iteration(z))

    def chunk_size(self, rank: int, dtype: np.dtype) -> int:
        return rule_chunk_size(4 * rank + 10 * self.features + self.own, dtype)

    def request(self, tape: PyTree) -> Sampled:
        # The only integers on a tape are the sites.
        sites = max((x.shape[-1] for x in jax.tree.leaves(tape) if x.dtype.kind == "i"), default=0)
        return Sampled(sites if sites > 1 else None)


class Probing(Lifted):
    """Evaluates the probes in full, and fits a rule to them. Its state is the sites."""

    fitted: Bool[Array, " probes"]
    rank: int = eqx.field(static=True)
    sites: int = eqx.field(static=True)

    def products(
        self, basis: Fields, x: Coordinates, v: Float[Array, "k samples"], t: Time
    ) -> Products:
        chart, probes = chart_gradient(self.system, self.params), self._probes(basis, x, t)
        seen = survey(chart, self.state, probes, basis, v)
        rule = fit_rule(chart, self.state, probes, seen)
        # Hamilton's equations, as in `turn`.
        by_real, by_imag = rule.matrix[: self.rank], rule.matrix[self.rank : 2 * self.rank]
        rule = rule._replace(matrix=jnp.concatenate([by_imag, -by_real]))
        return Products(seen.projected, seen.combined, rule)

    def refresh(self, basis: Fields, x: Coordinates, t: Time, step: Int[Array, ""]) -> Self:
        def choose() -> list:
            system, probes = jax.lax.stop_gradient((self.system, self._probes(basis, x, t)))
            return choose_sites(chart_gradient(system, probes.params), self.sites, probes, step)

        due = (step < _FIRST_STEPS) | (step % _INTERVAL == 0)
        return dataclasses.replace(self, state=jax.lax.cond(due, choose, lambda: self.state))

    def rider(self) -> SiteRider:
        chart = chart_gradient(self.system, self.params)
        return SiteRider(count_features(chart, self.sites), own_entries(chart))

    def _probes(self, basis: Fields, x: Coordinates, t: Time) -> Probes:
        return Probes(basis, x, self.params, t, self.fitted)
