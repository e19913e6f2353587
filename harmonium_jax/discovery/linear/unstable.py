"""An unstable plant under control. It cannot run freely, so its output is predicted.

For `A y = B x + c`, the error of prediction is `(A y − B x − c) / A*`, where `A*` has the roots of
`A` with the unstable ones reflected. `A / A*` passes all frequencies alike, so this reads the
measured output as little as it can, and its error can stand beside a free run's. See Forssell and
Ljung, "Identification of unstable systems using output error and Box-Jenkins model structures",
IEEE Transactions on Automatic Control, 2000.
"""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Float

from harmonium_jax.discovery.blocks.base import (
    Block,
    Key,
    Places,
    Rows,
    Vector,
    flatten,
    split_like,
)
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.disturbance import lagged
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.estimation.fit import Fit, best_of
from harmonium_jax.discovery.linear.simple import arx_orders, solve_arx
from harmonium_jax.features.linear import Linear

_GROWTH = 10  # Time constants in a segment. With fewer, an integrator would do as well.
_STEP = 1e-7  # Of the differences that give the derivatives.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PredictorBlock(Block):
    """`a` is `A` after its leading 1. Each row of `b` holds an output's `B`, and then its `c`."""

    is_linear = is_first = reads_output = True
    takes_offset = False

    a: Float[np.ndarray, " order"]
    b: Float[np.ndarray, "outputs inputs*lags+1"]

    @property
    def parameters(self) -> Vector:
        return flatten(self.a, self.b)

    @property
    def lags(self) -> tuple[int, int]:
        return 0, len(self.a)

    @property
    def observer(self) -> Vector:
        """`A* − A`: how an error of prediction corrects the state of `export`'s filter."""
        roots = np.roots(np.r_[1, self.a])
        return np.poly(roots / np.maximum(np.abs(roots), 1) ** 2).real[1:] - self.a

    def with_parameters(self, values: Vector) -> Self:
        a, b = split_like(values, self.a, self.b)
        return self.replace(a=a, b=b)

    def run(self, x: Signal, key: Key) -> Signal:
        x, y = np.split(x, [-len(self.b)])
        drive = self.b[:, :-1] @ lagged(x, range(len(self.a) + 1)) + self.b[:, -1:]
        errors = scipy.signal.lfilter(np.r_[1, self.a], 1, y) - drive
        errors[:, : len(self.a)] = 0
        return y - scipy.signal.lfilter([1], np.r_[1, self.a + self.observer], errors)

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        output = self.run(x, key)
        if places.parameters is None:
            return output, upstream[: len(output)]
        moved = self.parameters + _STEP * np.eye(len(self.parameters))
        slopes = np.stack([self.with_parameters(each).run(x, key) - output for each in moved], 1)
        return output, [Rows(places.parameters, each / _STEP) for each in slopes]

    def steady_gains(self) -> Float[np.ndarray, "outputs inputs"]:
        return self._numerators.sum(axis=2) / (1 + self.a.sum())

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Linear, Vector]:
        """In the observer's canonical form, in balance with `rest`."""
        order, (direct, later) = len(self.a), np.split(self._numerators, [1], axis=2)
        dynamics = scipy.linalg.companion(np.r_[1, self.a]).T - np.eye(order)
        gains, drift = (later - direct * self.a).swapaxes(1, 2), -self.b[:, -1:] * self.a
        start = -np.linalg.lstsq(dynamics, (gains @ rest + drift).T)[0].T
        modes: Any = {"dynamics": dynamics, "gains": gains, "readout": np.eye(order)[0]}
        part = Linear(direct, self.b[:, -1], drift=drift, rest=rest, start=start, **modes)
        return part, self.b[:, -1] + direct[..., 0] @ rest + start[:, 0]

    def describe(self) -> str:
        return f"ARX ({len(self.a)} pole{'s' * (len(self.a) > 1)}), scored by prediction"

    @property
    def _numerators(self) -> Float[np.ndarray, "outputs inputs lags"]:
        return self.b[:, :-1].reshape(len(self.b), -1, len(self.a) + 1)


def find(segments: list[Segment], budget: Budget) -> Fit | None:
    """The best ARX model with a clearly unstable pole, if there is one."""
    solved = (solve_arx(segments, order, 0, budget) for order in arx_orders(segments))
    least = 1 + _GROWTH / max(map(len, segments))
    fits = [_fit(a, b, segments, budget) for a, b in solved if np.abs(np.roots(a)).max() > least]
    return best_of(*fits) if fits else None


def refit(fit: Fit, segments: list[Segment], budget: Budget) -> Fit:
    return _fit(*solve_arx(segments, fit.cascade.settling, 0, budget), segments, budget)


def _fit(a: np.ndarray, b: np.ndarray, segments: list[Segment], budget: Budget) -> Fit:
    return Fit.of(Cascade((PredictorBlock(a=a[1:], b=b),)), segments, budget)
