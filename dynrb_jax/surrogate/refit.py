"""Fit the rules of a loaded surrogate again, if they were for another reading of the same H.

A rule's matrices are tied to the islands that were read from H. The same H, written in another
way or traced by another version of JAX, may give others. But a file holds the whole of its run:
the steering samples, their start, the method and the steps.
"""

import dataclasses

import jax
import numpy as np

from ..core.status import all_clear
from ..evaluators.choice import choose_evaluator
from ..problem.inputs import Inputs
from ..problem.system import System
from ..solver.evolve import Job
from ..solver.replay import Replay
from ..solver.run import Settings
from ..solver.state import State
from .predictor import ReducedPredictor
from .surrogate import Surrogate

# A sampling error is an estimate from a few samples, so two runs may differ by this many times it.
_MARGIN = 10
# The most that the weakest direction of a basis may excuse, as a part of the samples' spread.
_WEAKEST = 0.01


def refitted(surrogate: Surrogate, system: System) -> Surrogate | None:
    """The surrogate with new rules; None if its steering samples now move in another way."""
    solution, old = surrogate.steering, surrogate.predictor
    assert isinstance(old, ReducedPredictor)
    assert isinstance(old.carrier, Replay)
    replay = old.carrier
    request, inputs = replay.rider.request(replay.tape), Inputs(system, solution.params)
    choice = choose_evaluator(request, inputs, replay.method, len(old.start.modes), 0)
    # The first of the saved steps is cut already.
    start = dataclasses.replace(old.start, fresh=jax.device_put(np.False_))
    settings = Settings(replay.method, record=True)
    job = Job(system, solution.params, start, all_clear(), replay.schedule, settings)
    run = choice.run(job)

    # From the new basis to the saved one, which `tol` has rotated.
    axes = np.asarray(solution.states.modes).conj() @ np.asarray(run.states.modes).mT
    errors = sum(float(x) for x in (solution.sampling_error, run.sampling_error) if x is not None)
    if not _agree(solution.states, axes @ np.asarray(run.states.amplitudes), errors):
        return None
    new = ReducedPredictor.of(job, choice, run)
    carrier = new.carrier
    if isinstance(carrier, Replay):
        carrier = dataclasses.replace(carrier, axes=jax.device_put(axes), steering=solution.states)
    verdict = surrogate.verdict.then(run.report.verdict)
    solution = dataclasses.replace(
        solution, status=verdict.code, evaluator=choice.name, sampling_error=run.sampling_error
    )
    predictor = dataclasses.replace(old, carrier=carrier, starter=new.starter)
    return Surrogate(solution, verdict, predictor, surrogate.made_up)


def _agree(saved: State, new: np.ndarray, sampling_error: float) -> bool:
    """Whether new amplitudes are the saved ones, to within the errors of both runs."""
    old = np.asarray(saved.amplitudes)
    ran = np.isfinite(old).all(axis=(1, 2))
    old, new = old[ran], new[ran]
    distance, spread, size = (
        np.linalg.norm(x, axis=(1, 2)) for x in (new - old, old - old.mean(2, keepdims=True), old)
    )
    # If only some samples steered, the basis differs by as much as its weakest direction.
    weakest = np.minimum(np.linalg.svd(old, compute_uv=False)[:, -1], _WEAKEST * spread)
    round_off = np.finfo(old.dtype).eps ** 0.4 * size
    return bool((distance <= _MARGIN * min(sampling_error, 1) * spread + weakest + round_off).all())
