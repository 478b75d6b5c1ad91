"""Pictures of a `Solution`. They need matplotlib, which the extra `plot` installs.

Each function draws on `ax`, or on a new figure, and returns the Axes. `index` counts the saved
times. In a picture of a field, `x` holds the grid's coordinates along an axis, by default the
indices; in 2D it serves both axes, or is a pair.

`field` is `"q"` (the default) or `"p"`. A Poisson problem has only `"u"`. A complex one has
`"density"`, which is |ψ|² and the default, `"real"` and `"imag"`. In a pytree, add the leaf, as in
`"q.u"` or `"q['u']"`; the default is the first.
"""

from .fields import basis, mean, spread
from .history import energy_drift, rank, singular_values
from .parameters import sweep

__all__ = ["basis", "energy_drift", "mean", "rank", "singular_values", "spread", "sweep"]
