"""Linear maps between the solver's complex canonical coordinates and the user's arrays."""

from .base import Fields, Frame, Modes
from .canonical import Canonical, Fourier, NormalModes, Scaled
from .poisson import DensePoisson, FourierPoisson, poisson_frame

__all__ = [
    "Canonical",
    "DensePoisson",
    "Fields",
    "Fourier",
    "FourierPoisson",
    "Frame",
    "Modes",
    "NormalModes",
    "Scaled",
    "poisson_frame",
]
