"""The step of Levenberg-Marquardt, for the loops that run on the host."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Point = TypeVar("Point")

_TRIES = 8  # Of ever more damping, before a step is given up.
_EASING = (
    5,
    2,
)  # The damping falls by the first after a step that needed one try, else the second.
_STIFFENING, _AFTER_FAILURE = 4, 30  # It rises by these after a worse point, and after none at all.


def damped_step(
    propose: Callable[[float], tuple[Point, float]], cost: float, damping: float, least: float
) -> tuple[Point | None, float, float]:
    """The first point below `cost` that `propose(damping)` gives, its cost and the next damping."""
    for tries in range(_TRIES):
        try:
            point, lower = propose(damping)
        except (np.linalg.LinAlgError, ValueError):  # Too little damping, or an overflow.
            damping *= _AFTER_FAILURE
            continue
        if lower < cost:
            return point, lower, max(damping / _EASING[tries > 0], least)
        damping *= _STIFFENING * 2**tries
    return None, cost, damping
