"""How much searching is left. Work is counted, not timed, so that a seed fixes the result."""

import contextlib
import time
from collections.abc import Callable, Iterator

import numpy as np

# Seconds on one core of a recent server, for the things that the search spends its time on.
PRODUCT = 4e-11  # A multiply-add inside a matrix product.
ELEMENT = 8e-9  # A sample of one signal through a filter, or through a few array operations.
CORRELATION = 60 * ELEMENT  # A sample of two signals, whitened and correlated at all lags.
CALL = 2e-4  # Handling one segment in one block.

_SIZES, _SECONDS = (3_000, 100_000), (24.0, 170.0)
_NEARLY_DONE = 0.99  # The bar waits here, since the last fit may overrun.


class Budget:
    """Seconds of estimated work or, if the user gave a time, of the clock."""

    def __init__(
        self, num_samples: int, seconds: float | None, advance: Callable[..., None] | None = None
    ) -> None:
        default = float(np.interp(np.log(num_samples), np.log(_SIZES), _SECONDS))
        self.total = default if seconds is None else seconds
        self.note = "linear"
        self._began = None if seconds is None else time.monotonic()
        self._work, self._shown, self._limit = 0.0, 0.0, self.total
        self._advance = advance

    @property
    def spent(self) -> float:
        return self._work if self._began is None else time.monotonic() - self._began

    @property
    def left(self) -> float:
        return max(self._limit - self.spent, 0.0)

    def spend(self, seconds: float) -> None:
        self._work += seconds
        if self._advance is not None:
            done = min(self.spent / self.total, _NEARLY_DONE)
            self._advance(done - self._shown, self.note)
            self._shown = done

    @contextlib.contextmanager
    def at_least(self, fraction: float = np.inf) -> Iterator[None]:
        """For work that honesty needs: this fraction of the total, whatever is left."""
        outer, self._limit = self._limit, max(self._limit, self.spent + fraction * self.total)
        try:
            yield
        finally:
            self._limit = outer

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Inside, only this fraction of what is left may be spent."""
        outer = self._limit
        self._limit = self.spent + fraction * self.left
        try:
            yield
        finally:
            self._limit = outer
