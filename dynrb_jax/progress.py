"""A progress bar that compiled code can drive."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, ArrayLike, Bool
from tqdm import tqdm


def progress_bar(shown: Bool[Array, ""] | None, unit: str) -> Callable[[Array, ArrayLike], None]:
    """A function `tick(done, total)`. With `shown` None it adds nothing to the program."""
    if shown is None:
        return lambda done, total: None
    return functools.partial(jax.debug.callback, _Bar(unit).draw, shown)


class _Bar:
    """Opens at the first tick and closes at the last, each time that the program runs."""

    def __init__(self, unit: str):
        self.unit = unit
        self.bar: tqdm | None = None
        self.done = 0

    def draw(self, shown: Array, done: Array, total: Array) -> None:
        if not shown or (self.bar is None and done == total == self.done > 1):
            return
        if self.bar is None:
            self.bar = tqdm(total=int(total), unit=self.unit)
        self.done = int(done)
        self.bar.update(self.done - self.bar.n)
        if done == total:
            self.bar.close()
            self.bar = None
