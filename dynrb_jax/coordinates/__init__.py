"""Linear maps between the solver's complex canonical coordinates and the user's arrays."""

from .base import Frame, Modes
from .canonical import Fourier, LeafwiseFourier, NormalModes, Scaled, fourier_frame
from .poisson import DensePoisson, FourierPoisson, poisson_frame

__all__ = [
    "DensePoisson",
    "Fourier",
    "FourierPoisson",
    "Frame",
    "LeafwiseFourier",
    "Modes",
    "NormalModes",
    "Scaled",
    "fourier_frame",
    "poisson_frame",
]
