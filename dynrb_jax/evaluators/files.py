"""The entries for the evaluators' riders and starters."""

from ..core.schema import AnyOf, Entry, Maybe, Record, Schema, Tree, as_tuples, count_entry
from .monomials import Monomials
from .polynomial import PolynomialRider
from .sampled.evaluator import SiteRider
from .sampled.start import SKETCH, SampledStart

# Far past any degree that can be compiled.
_DEGREES = range(1000)
_MONOMIALS: Schema = {
    "sizes": Entry("sizes", "index", "groups", to=as_tuples),
    "blocks": Entry("degrees", "index", "terms groups", _DEGREES, as_tuples),
}
RIDER = AnyOf(
    (
        Record(SiteRider, {name: count_entry(name, 0) for name in ("features", "own")}, "rider"),
        Record(PolynomialRider, {"monomials": Record(Monomials, _MONOMIALS, "monomials")}),
    )
)
_START: Schema = {
    "sketches": Entry("sketches", "real", f"fields {SKETCH} directions"),
    "rule": Tree("rule"),
}
STARTER = Maybe(Record(SampledStart, _START, "start"))
