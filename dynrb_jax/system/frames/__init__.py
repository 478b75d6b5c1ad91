"""Linear maps between the solver's complex canonical coordinates and the user's arrays."""

from .base import Frame, Modes
from .canonical import Fourier, NormalModes, Scaled
from .poisson import DensePoisson, FourierPoisson, poisson_frame

__all__ = [
    "DensePoisson",
    "Fourier",
    "FourierPoisson",
    "Frame",
    "Modes",
    "NormalModes",
    "Scaled",
    "poisson_frame",
]
