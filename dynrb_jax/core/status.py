"""Result codes, and the one route by which they become errors and warnings."""

import enum
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """How a step or a solve ended. Compare with `solution.status` or `info.status`.

    The codes from 100 up are warnings: the run went on to the end. After any other
    code but `OK`, the states saved before the failure are kept and the later ones are NaN.
    """

    OK = 0
    BLOW_UP = 1
    NOT_CONVERGED = 2
    NOT_FINITE = 3
    BAD_WEIGHTS = 4
    WRONG_TIME = 5
    WRONG_COORDINATES = 6
    NOT_BALANCED = 7
    FAILED_STATE = 8
    RANK_CEILING = 100
    UNFITTED = 101
    ROUND_OFF = 102
    UNDERSAMPLED = 103

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self].format(where="")


_MESSAGES = {
    Status.OK: "The run succeeded.",
    Status.BLOW_UP: "The solution blew up{where}. Try a smaller `dt`, or `balance` the problem.",
    Status.NOT_CONVERGED: (
        "An implicit stage did not converge{where}. Try a smaller `dt`, or `balance` the problem."
    ),
    Status.NOT_FINITE: (
        "The initial data is not finite{where}. Look for NaN or infinity in `params` and in what "
        "`initial` returns."
    ),
    Status.BAD_WEIGHTS: "`weights` must be finite and non-negative, and not all zero.",
    Status.WRONG_TIME: "`start` is a state{where}, which is not `ts[0]`. Begin `ts` at `start.t`.",
    Status.WRONG_COORDINATES: (
        "The state was made in other coordinates than this problem's. Use the problem that made "
        "it, as `balance` returned it."
    ),
    Status.NOT_BALANCED: (
        "`balance` cannot apply: at the ensemble's mean state the Hessian of H is not finite, or "
        'has no positive part in q or in p. Use by="scale", or solve without `balance`.'
    ),
    Status.FAILED_STATE: (
        "The state is not finite: it comes from bad initial data, or from after a failure. Go on "
        "from an earlier state."
    ),
    Status.RANK_CEILING: (
        "The rank reached its ceiling{where}, so the error may exceed `tol`. Raise `rank` or `tol`."
    ),
    Status.UNFITTED: (
        "The surrogate was not fitted for parameters like those{where}; `solution.unfitted` marks "
        "all such samples. Fit again on samples that surround them."
    ),
    Status.ROUND_OFF: (
        "The run lost over half its digits to round-off. Measure q, p and time from values near "
        "the motion, `balance` the problem, or work in float64. With `throw=True`, the warning "
        "names the cause."
    ),
    Status.UNDERSAMPLED: (
        "The sampled evaluator failed its own test{where}. Raise `sites` and `probes` in "
        "`Sampled`, or give `fit` more samples. If that does not help, the samples differ too much "
        'for a fit: use evaluator="lifted".'
    ),
}
_PLACES = {
    Status.NOT_FINITE: " in sample {:.0f}",
    Status.UNFITTED: " of sample {:.0f}",
    Status.UNDERSAMPLED: ", with an error of {:.2g} times the ensemble's spread",
}
_RUN_FAILURES = (Status.BLOW_UP, Status.NOT_CONVERGED)
_LIBRARIES = (__name__.partition(".")[0], "jax", "equinox", "jaxtyping")


class Cause(enum.IntEnum):
    """Which of a status's causes was found, where its usual message would mislead."""

    USUAL = 0
    INFINITE_PARAMETER = 1
    NO_DERIVATIVE = 2
    LOST_FIELD = 3
    COARSE_TIME = 4
    LOST_MOTION = 5
    SMALL_LEAF = 6
    OUT_OF_RANGE = 7
    CANCELLED_TERMS = 8
    COLLAPSE = 9

    @property
    def message(self) -> str:
        return _CAUSES[self].format(where="")


_CAUSES = {
    Cause.INFINITE_PARAMETER: (
        "A parameter is infinite{where}, and the force at the start is not finite. Mend that "
        "entry of `params`."
    ),
    Cause.NO_DERIVATIVE: (
        "The force at the start is not finite{where}: the gradient of H is NaN or infinite there. "
        "Look for a division by zero, or the `norm` or `sqrt` of zero."
    ),
    Cause.LOST_FIELD: (
        "q and p are so unlike in size that the smaller loses over half its digits to the "
        'round-off of the larger. `balance` the problem; `by="scale"` will do. If q is large '
        "because it rests far from zero, measure it from its rest value."
    ),
    Cause.LOST_MOTION: (
        "The motion is so small beside the state that it loses over half its digits to round-off. "
        "Measure q and p from their rest values, or work in float64."
    ),
    Cause.SMALL_LEAF: (
        "One leaf of the state is so small beside another that it loses over half its digits to "
        "the round-off of the larger. `balance` the problem, or work in float64. If that does not "
        "help, the small leaf holds too little of the action to be solved with the other."
    ),
    Cause.OUT_OF_RANGE: (
        "The state, its velocity or the step is so near the smallest floating-point number that "
        "over half its digits are lost. Choose units in which they are nearer to one."
    ),
    Cause.CANCELLED_TERMS: (
        "The polynomial evaluator lost over half its digits, since H's terms cancel this far from "
        'zero. Measure q and p from their rest values, or use evaluator="lifted".'
    ),
    Cause.COLLAPSE: (
        "The solution blew up{where}: a sample collapses, escapes, or needs far more steps than "
        "the plan allows. With `throw=False`, `solution.failed` marks it. Leave it out, or `tune`."
    ),
    Cause.COARSE_TIME: (
        "The times are so far from zero that their round-off changes H. Measure time from the "
        "start of the run, or set `jax_enable_x64`."
    ),
}


class Verdict(NamedTuple):
    """A status code with the time or the sample that it speaks of."""

    code: Int[Array, ""]
    where: Float[Array, ""]
    cause: Int[ArrayLike, ""] = np.int32(Cause.USUAL)

    @property
    def failed(self) -> Array:
        return (self.code != Status.OK.value) & (self.code < Status.RANK_CEILING.value)

    def then(self, later: "Verdict") -> "Verdict":
        """Keep the first failure or, if there is none, the first warning."""
        keep = self.failed | ((self.code != Status.OK) & ~later.failed)
        return jax.tree.map(lambda a, b: jnp.where(keep, a, b), self, later)

    def without_warning(self) -> "Verdict":
        return self._replace(code=self.code * self.failed)

    def because(self, cause: ArrayLike) -> "Verdict":
        return self._replace(cause=jnp.full(self.code.shape, cause, jnp.int32))


def flag(condition: ArrayLike, status: Status, where: ArrayLike = 0.0) -> Verdict:
    """`status` if `condition` holds, else `OK`."""
    code = jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))
    return Verdict(
        code, jax.lax.stop_gradient(jnp.full(code.shape, where, float)), jnp.zeros_like(code)
    )


def all_clear() -> Verdict:
    return flag(False, Status.OK)


def _calling_line() -> tuple[str, int, str]:
    """The file, the line and the module of the user's call."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    if frame is None:
        return __file__, 1, __name__
    return frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<string>")


def warn(message: str) -> None:
    warnings.warn_explicit(message, UserWarning, *_calling_line())


def _announcer() -> Callable[..., np.ndarray]:
    """`_announce` for the user's line, found now: a compiled program runs with no such stack."""
    return _announcer_at(*_calling_line())


@functools.cache
def _announcer_at(*site: object) -> Callable[..., np.ndarray]:
    # Cached, since JAX compiles anew for each new callback.
    return functools.partial(_announce, site)


def _announce(site: tuple, *verdict: ArrayLike) -> np.ndarray:
    codes, places, causes = np.broadcast_arrays(*verdict)
    for value in np.unique(codes[codes != Status.OK]):
        status = Status(int(value))
        place = _PLACES.get(status, " at t = {:.6g}").format(places[codes == value][0])
        message = _CAUSES.get(causes[codes == value][0], _MESSAGES[status]).format(where=place)
        if status in _RUN_FAILURES:
            raise RuntimeError(message)
        if status < Status.RANK_CEILING:
            raise ValueError(message)
        warnings.warn_explicit(message, UserWarning, *site)
    return np.ones(codes.shape, bool)


def announce_if_known(verdict: Verdict, *, warn: bool = True) -> bool:
    """Raise or warn now, unless the verdict is traced. Return whether it was known."""
    verdict = jax.lax.stop_gradient(verdict) if traced(verdict) else verdict
    if traced(verdict):
        return False
    verdict = jax.device_get(verdict)
    _announcer()(*(verdict if warn else verdict.without_warning()))
    return True


def announce(verdict: Verdict, result: Tree) -> Tree:
    """Raise or warn: now, or for a traced verdict when any array in `result` is computed."""
    if announce_if_known(verdict):
        return result
    verdict, answer = jax.lax.stop_gradient(verdict), jax.ShapeDtypeStruct((), bool)
    passed = jax.lax.cond(
        verdict.code == Status.OK,
        lambda: jnp.array(True),
        lambda: jax.pure_callback(_announcer(), answer, *verdict, vmap_method="broadcast_all"),
    )
    # The compiler drops a callback that nothing depends on.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), result)


def may_hold(condition: ArrayLike) -> bool:
    """False if the condition is known to hold nowhere: what it guards need not be compiled."""
    return traced(condition) or bool(np.asarray(condition).any())


def traced(tree: PyTree) -> bool:
    """Whether any of the values is known only when a compiled program runs."""
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(tree))
