"""A progress bar that compiled code can drive."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Bool
from tqdm import tqdm


def progress_bar(shown: Bool[Array, ""] | None, unit: str) -> Callable[[Array, ArrayLike], None]:
    """A function `tick(done, total)`. With `shown` None it adds nothing to the program."""
    if shown is None:
        return lambda done, total: None
    bar = Bar(unit)
    jax.debug.callback(bar.begin)
    return functools.partial(jax.debug.callback, bar.draw, shown)


class Bar:
    """Opens at the first tick and closes at the last, each time that the program runs.

    Unless it is shown, it makes no `tqdm`: even a disabled one takes a lock that fixes the start
    method of `multiprocessing`.
    """

    def __init__(self, unit: str):
        self.unit = unit
        self.bar: tqdm | None = None
        self.finished = False

    def begin(self) -> None:
        self.finished = False

    def draw(self, shown: Any, done: Any, total: Any) -> None:
        # The last tick can repeat: under `vmap`, or for a block of no steps.
        if not shown or (self.finished and done == total):
            return
        if self.bar is None:
            self.bar = tqdm(total=int(total), unit=self.unit)
        self.bar.update(int(done) - self.bar.n)
        self.finished = bool(done == total)
        if self.finished:
            self.close()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None
