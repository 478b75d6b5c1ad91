"""The cases' equations as a specialist would see them: Fourier symbols, and a pointwise part.

Each can be had on fewer points than its `given` grid. It then keeps that grid's finite-difference
symbols, so that it differs from the given problem only by the Fourier modes that it lacks.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

import dynrb_jax as drb

Field = Float[Array, "*grid"]


@dataclasses.dataclass(frozen=True)
class Equation:
    """On a periodic box, with `points` along each axis."""

    given: int
    points: int
    dims: int
    half_width: float

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.points,) * self.dims

    @property
    def wavenumbers(self) -> Float[np.ndarray, " points"]:
        return 2 * np.pi * np.fft.fftfreq(self.points, 2 * self.half_width / self.points)

    @property
    def given_spacing(self) -> float:
        return 2 * self.half_width / self.given

    def on(self, points: int | None) -> "Equation":
        return dataclasses.replace(self, points=points or self.given)

    def problem(self) -> drb.Problem:
        raise NotImplementedError

    def _sum_over_axes(self, along_axis: np.ndarray) -> np.ndarray:
        return functools.reduce(np.add.outer, [along_axis] * self.dims)


class Water(Equation):
    """`models.shallow_water`."""

    @property
    def derivative(self) -> Complex[np.ndarray, " points"]:
        """The symbol of the centred difference. A real field has no slope in its highest mode."""
        k, dx = self.wavenumbers, self.given_spacing
        return 1j * np.sin(k * dx) / dx * (2 * np.arange(self.points) != self.points)

    def problem(self) -> drb.Problem:
        model = drb.models.shallow_water(self.points, self.dims)
        if self.points == self.given:
            return model
        # On so few points a matrix is quicker than two transforms.
        matrix = np.fft.ifft(self.derivative * np.fft.fft(np.eye(self.points))).real

        def energy(h: Field, phi: Field, params: PyTree) -> Float[Array, ""]:
            d = jnp.asarray(matrix, h.dtype)
            slopes = [phi @ d] if self.dims == 1 else [phi @ d, d.T @ phi]
            return jnp.sum(h * sum(slope**2 for slope in slopes) + h**2) / 2

        return drb.Problem(energy, model.initial, degree=3)


class Schrodinger(Equation):
    """iψ̇ = Kψ + V(|ψ|², t) ψ, where K is a Fourier multiplier."""

    @property
    def kinetic(self) -> Float[np.ndarray, "*grid"]:
        raise NotImplementedError

    def potential(self, density: Field, sample: PyTree, t: Array) -> Field:
        raise NotImplementedError


class Pulses(Schrodinger):
    """`models.schrodinger`."""

    @property
    def kinetic(self) -> Float[np.ndarray, "*grid"]:
        k, dx = self.wavenumbers, self.given_spacing
        return self._sum_over_axes(2 * (np.sin(k * dx / 2) / dx) ** 2)

    def potential(self, density: Field, sample: PyTree, t: Array) -> Field:
        return -sample["g"] * density

    def problem(self) -> drb.Problem:
        model = drb.models.schrodinger(self.points, self.dims)
        if self.points == self.given:
            return model

        def energy(psi: Complex[Array, "*grid"], params: PyTree) -> Float[Array, ""]:
            spectrum, density = jnp.fft.fftn(psi), psi.real**2 + psi.imag**2
            symbol = jnp.asarray(self.kinetic / psi.size, density.dtype)
            kinetic = symbol * (spectrum.real**2 + spectrum.imag**2)
            return jnp.sum(kinetic) - params["g"] / 2 * jnp.sum(density**2)

        return drb.Problem.complex(energy, lambda sample: model.initial(sample)[0], degree=4)


class Lattice(Schrodinger):
    """`models.lattice`, whose Laplacian is spectral on any grid."""

    @property
    def kinetic(self) -> Float[np.ndarray, "*grid"]:
        return self._sum_over_axes(self.wavenumbers**2 / 2)

    def potential(self, density: Field, sample: PyTree, t: Array) -> Field:
        x = np.linspace(-self.half_width, self.half_width, self.points, endpoint=False)
        trap, wells = (
            jnp.asarray(self._sum_over_axes(along_axis), density.dtype)
            for along_axis in (x**2 / 2, np.sin(np.pi * x) ** 2)
        )
        depth = sample["d"] * jnp.tanh(t / sample["tau"]) ** 2
        own = density * (sample["g"] + sample["lam"] * jnp.sqrt(density))
        return sample["kappa"] * trap + depth * wells + own

    def problem(self) -> drb.Problem:
        return drb.models.lattice(self.points, self.dims)
