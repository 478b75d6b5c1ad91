"""`Sampled`, and the numbers of sites and probes that follow from it."""

import dataclasses

from ...core.values import check_integer
from ...tracing.islands import Chart

# Floors for small ranks, where the usual multiples would leave too few to fit and to test.
_FEWEST_SITES = 8
_FEWEST_PROBES = 48


@dataclasses.dataclass(frozen=True)
class Sampled:
    """The sampled evaluator: any H at a cost of N + P. `evaluator="sampled"` is `Sampled()`.

    A few samples, the probes, are evaluated on the whole grid and move the basis. All others
    evaluate the pointwise part of H at a few grid points, the sites, and get their velocity from
    a least-squares fit to the probes. It needs `ProjectedRK`.

    A tenth of the probes are kept out of the fit, to test it. `Solution.sampling_error` has the
    result, and above 1% the status is `UNDERSAMPLED`.

    Attributes:
        sites: The sites for each nonlinear part of H. By default twice the rank, and at least 8;
            fewer if there are too few probes to fit so many.
        probes: How many samples are evaluated in full; at least `rank` + 1 always are. By default
            all in `fit`, and in `solve` and `step` about three for each number that the sites give.
    """

    sites: int | None = None
    probes: int | None = None

    def __post_init__(self) -> None:
        for name in ("sites", "probes"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_integer(value, name, 1))

    def count_probes(self, chart: Chart, rank: int, samples: int) -> int:
        features = count_features(chart, self.sites or _usual_sites(rank))
        probes = self.probes or max(3 * features, 6 * rank, _FEWEST_PROBES)
        return min(max(probes, rank + 1), samples)

    def count_sites(self, chart: Chart, rank: int, probes: int) -> int:
        if self.sites is not None:
            return self.sites
        sites = _usual_sites(rank)
        while sites > max(rank, _FEWEST_SITES) and 2 * count_features(chart, sites) > probes:
            sites -= 1
        return sites


def count_features(chart: Chart, sites: int) -> int:
    """The real numbers that a rule combines, beside the coordinates and the parameters."""
    loose = sum(x.size * x.parts for x in chart.loose)
    return loose + sum(island.width * min(sites, island.size) for island in chart.islands)


def _usual_sites(rank: int) -> int:
    return max(2 * rank, _FEWEST_SITES)
