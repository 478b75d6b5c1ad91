"""Ready problems, and two ways to sample their parameters.

Each model returns a plain `Problem` that is not yet balanced. Its parameters are a dict with one
array for each name, and the state takes their floating-point type.
"""

from .barrier import barrier
from .fput import fput
from .kdv import kdv
from .lattice import lattice
from .sampling import parameter_grid, random_parameters
from .schrodinger import schrodinger
from .shallow_water import shallow_water
from .wave import wave

__all__ = [
    "barrier",
    "fput",
    "kdv",
    "lattice",
    "parameter_grid",
    "random_parameters",
    "schrodinger",
    "shallow_water",
    "wave",
]
