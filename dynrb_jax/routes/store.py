"""The solved samples as factors: one basis for each saved time, which widens as samples come."""

import os
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from scipy.linalg import qr

from ..coordinates import Frame
from ..core.compiling import jit_for
from ..core.linalg import join, length, noise
from ..core.rows import project_rows
from ..full.norms import Sizes, along_row, leaf_norms, relative
from ..problem.system import System

# A basis is widened when it misses this part of `rtol`, until it misses the second part.
_TOO_NARROW, _WIDE_ENOUGH = 1 / 5, 1 / 12
# A Gram matrix resolves directions down to this part of the largest; the rest need another pass.
_RESOLVED = 1e-6
_MOST_PASSES = 4
# The rows that one call turns into the frame's coordinates.
_BLOCK = 16
# The basis is made again once the divisors of two leaves have changed by this ratio.
_OUTDATED = 4
# The part of the machine's memory that the factors may take, while there are three copies of them.
_MEMORY_SHARE = 1 / 4
# If the rank is this part of so many samples, every further sample will add to it.
_INCOMPRESSIBLE, _ENOUGH_TO_TELL = 0.9, 512


class Store:
    """Each sample is its coefficients times the basis, in units of each leaf's divisor.

    The factors are complex for a ψ whose frame keeps its phase, and otherwise real. Only `finish`
    makes them symplectic, so the frame has no say in what is kept.
    """

    def __init__(self, system: System, times: int, rtol: float, count: int):
        self.system, self.layout, self.rtol, self.count = system, system.layout, rtol, count
        self.is_complex = system.layout.is_complex and _keeps_phase(system)
        self.entries = system.entries // (1 + self.is_complex)
        self._type = complex if self.is_complex else float
        self.bases = [np.zeros((0, self.entries), self._type) for _ in range(times)]
        self.units = np.zeros(0)
        self._blocks: list[list[np.ndarray]] = [[] for _ in range(times)]
        # The weighted squares of what the bases miss, and the sum of those weights.
        self._missed: np.ndarray = np.zeros((times, 1))
        self._weight = 0.0

    @property
    def rank(self) -> int:
        return max(1, *map(len, self.bases))

    @property
    def error(self) -> Float[np.ndarray, "times leaves"]:
        return np.sqrt(self._missed / (self._weight or 1))

    def add(self, fields: np.ndarray, shares: np.ndarray, divisors: Sizes, common: Sizes) -> None:
        """Keep samples, each with its own `divisors` at each time. One that is NaN stays so."""
        self._rescale(common if common.any() else divisors.max(axis=(0, 1)))
        # Even a sample of weight zero is kept as well as a typical one.
        weights = np.maximum(shares * self.count, 1)
        missed = []
        for index, blocks in enumerate(self._blocks):
            rows = self._scaled(fields[:, index])
            lost = ~np.isfinite(rows).all(axis=1)
            rows[lost] = 0
            c, squares = self._cover(index, rows, divisors[:, index] / self.units, weights)
            c[lost] = np.nan
            blocks.append(c)
            missed.append(shares @ squares)
        self._missed, self._weight = self._missed + np.stack(missed), self._weight + shares.sum()
        self._check_memory()

    def coefficients(self) -> Inexact[np.ndarray, "solved times rank"]:
        """In the order in which the samples were added."""
        count = sum(map(len, self._blocks[0]))
        result = np.zeros((count, len(self.bases), self.rank), self._type)
        for index, blocks in enumerate(self._blocks):
            for end, block in zip(np.cumsum([len(x) for x in blocks]), blocks, strict=True):
                result[end - len(block) : end, index, : block.shape[1]] = block
        return result

    def lift(self, c: Inexact[np.ndarray, "samples rank"], index: int) -> np.ndarray:
        """Rows of real fields, in the user's units."""
        rows = c[:, : len(self.bases[index])] @ self.bases[index]
        rows *= along_row(self.units, self.layout, self.entries)
        return np.hstack([rows.real, rows.imag]) if self.is_complex else rows

    def norms(self, c: Inexact[np.ndarray, "samples times rank"]) -> Sizes:
        times = range(len(self.bases))
        return np.stack([leaf_norms(self.lift(c[:, i], i), self.layout) for i in times], axis=1)

    def finish(self) -> tuple[Complex[np.ndarray, "times n pairs"], np.ndarray]:
        """Orthonormal modes; and the matrices that take coefficients to amplitudes and Casimirs."""
        modes, maps = [], []
        for index in range(len(self.bases)):
            rows = encode(self.system, self.lift(np.eye(self.rank, dtype=self._type), index))
            # Rows of zeros get modes too, which are orthonormal to the others.
            q, r = qr(rows.c.T.astype(complex), mode="economic")
            modes.append(q.T.astype(rows.c.dtype))
            maps.append(np.hstack([r.T, rows.casimirs]))
        return np.stack(modes), np.stack(maps)

    def _scaled(self, fields: Float[np.ndarray, "samples entries"]) -> np.ndarray:
        rows = fields.astype(float)
        if self.is_complex:
            rows = rows[:, : self.entries] + 1j * rows[:, self.entries :]
        return rows / along_row(self.units, self.layout, self.entries)

    def _cover(self, index: int, rows: np.ndarray, divisors: Sizes, weights: np.ndarray) -> tuple:
        """The coefficients of the rows, and the squares of their relative errors."""
        c = rows @ self.bases[index].conj().T
        left, limit = rows - c @ self.bases[index], _TOO_NARROW * self.rtol
        loosest = np.where(divisors > 0, divisors, np.inf).min(axis=1)
        importance = np.sqrt(weights / len(rows)) / np.where(loosest < np.inf, loosest, 1)
        for passes in range(_MOST_PASSES + 1):
            norms, basis = leaf_norms(left, self.layout), self.bases[index]
            squares = relative(norms, np.where(divisors > 0, divisors, 1)) ** 2
            full = len(basis) == self.entries or passes == _MOST_PASSES
            if full or (weights @ squares).max() <= len(rows) * limit**2:
                break
            limit = _WIDE_ENOUGH * self.rtol
            new = _leading(left * importance[:, None], limit)[: self.entries - len(basis)]
            for _ in range(2):  # Twice is enough for orthogonality.
                new = qr((new - new @ basis.conj().T @ basis).T, mode="economic")[0].T
            self.bases[index], more = np.vstack([basis, new]), left @ new.conj().T
            c, left = np.hstack([c, more]), left - more @ new
        return c, squares * (divisors > 0)

    def _rescale(self, divisors: Float[np.ndarray, " leaves"]) -> None:
        """A leaf that stays zero takes the largest unit, so that its round-off is dropped."""
        units = np.where(divisors > 0, divisors, divisors.max() or 1)
        if not len(self.units):
            self.units = units
        ratios = self.units / units
        if max(ratios.max(), 1 / ratios.min()) < _OUTDATED:
            return
        for index, (basis, blocks) in enumerate(zip(self.bases, self._blocks, strict=True)):
            q, r = np.linalg.qr((basis * along_row(ratios, self.layout, self.entries)).T)
            self.bases[index], blocks[:] = q.T, [c @ r[:, : c.shape[1]].T for c in blocks]
        self.units = units

    def _check_memory(self) -> None:
        solved, rank = sum(map(len, self._blocks[0])), self.rank
        if solved >= _ENOUGH_TO_TELL and rank >= _INCOMPRESSIBLE * solved:
            rank = min(self.system.pairs, self.count)
        numbers = len(self.bases) * rank * (self.system.pairs + self.count)
        if (need := 2 * numbers * self.layout.dtype.itemsize) > _MEMORY_SHARE * memory_bytes():
            raise RuntimeError(
                f"The result would not fit in memory: at a rank of {rank:,} or more, "
                f"{self.count:,} samples at {len(self.bases):,} saved times take {need / 1e9:.3g} "
                "GB, and three times that to build. Save fewer times in `ts`, solve fewer samples "
                "in each call, or raise `rtol`."
            )


def memory_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no such call.
        return np.inf


def _leading(rows: np.ndarray, limit: float) -> np.ndarray:
    """The fewest principal directions of the rows that leave no more than `limit` of them."""
    tall = len(rows) > rows.shape[1]
    squares, axes = np.linalg.eigh(rows.T @ rows.conj() if tall else rows.conj() @ rows.T)
    kept = (np.cumsum(np.maximum(squares, 0)) > limit**2) & (squares > _RESOLVED**2 * squares[-1])
    kept[-1] = True
    axes = axes[:, kept].T[::-1]
    return axes if tall else axes @ rows / np.sqrt(np.abs(squares[kept][::-1, None]) + 1e-300)


class Encoded(NamedTuple):
    c: Complex[np.ndarray, "rows pairs"]
    # The states of c and of ic, less their Casimirs; and the round-off that c leaves in each.
    plain: Float[np.ndarray, "rows entries"]
    turned: Float[np.ndarray, "rows entries"]
    blur: Float[np.ndarray, "rows entries"]
    casimirs: Float[np.ndarray, "rows casimirs"]
    stamps: Float[np.ndarray, "rows marks"]


def encode(system: System, rows: Float[np.ndarray, "rows entries"]) -> Encoded:
    """States in the system's frame. One program serves any number of them."""
    padded = np.pad(rows.astype(system.layout.dtype), ((0, -len(rows) % _BLOCK), (0, 0)))
    convert = jit_for(0, _encode)
    parts = [convert(system.problem.frame, x) for x in padded.reshape(-1, _BLOCK, rows.shape[1])]
    return Encoded(*(np.concatenate(x)[: len(rows)] for x in zip(*parts, strict=True)))


def _encode(frame: Frame, rows: Float[Array, "rows entries"]) -> tuple[Array, ...]:
    frame, size = frame.frozen(rows.dtype), rows.shape[1] // frame.field_count
    fields = tuple(jnp.split(rows, frame.field_count, axis=1))
    c = frame.encode(fields)
    typical = length(c)[:, None] * c.shape[1] ** -0.5 * join(noise((2, c.shape[1]), rows.dtype))
    states = jnp.hstack(frame.decode(jnp.vstack([c, 1j * c, typical])))
    plain, turned, stray = jnp.split(states, 3)
    blur = jnp.finfo(rows.dtype).eps * (turned + stray)
    stamps = jnp.tile(frame.stamp(size, rows.dtype), (len(rows), 1))
    return c, plain, turned, blur, project_rows(fields, frame.kernel(fields)), stamps


def _keeps_phase(system: System) -> bool:
    """Whether the coordinates of iψ are i times those of ψ."""
    q, p = np.random.default_rng(0).normal(size=(2, system.layout.size))
    c, turned = encode(system, np.stack([np.hstack([q, p]), np.hstack([-p, q])])).c
    return bool(np.abs(turned - 1j * c).max() < 100 * np.finfo(c.dtype).eps * np.abs(c).max())
