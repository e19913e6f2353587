"""The static block: a cubic Hermite curve on each channel, with knots that can be refined.

`features.Spline` is the same curve in JAX. This one is in NumPy, since every new number of knots or
samples would compile that again, and it also gives the sparse derivatives.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.linalg
from jaxtyping import Float

from harmonium_jax.discovery.blocks.base import Block, Key, Places, Rows, Vector
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import SHORT, Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.structures.base import Context, Line, curve_name, show
from harmonium_jax.features.spline import Spline

# Of the prior against bending. On few samples a piece bends about as a saturation's does. Many can
# show a steep corner, and their misfit would make that prior count for too much.
_FIRM, _LOOSE = 4.0, 0.05
_MOST_KNOTS = 60
_SOFTENING = 0.1  # Of the mean squared slope. It keeps a flat part from asking for any change.
_NARROWEST = 1e-3  # The range that a constant signal's knots get.
_SMALL = 1e-6  # The step of a difference, and the unevenness that a straight piece is granted.
_BEND = 0.2  # What an even bend counts for, beside an uneven one.
_BEAM = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])  # ∫ cubic″²


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CurveBlock(Block):
    """`points` holds the value and the slope at each knot."""

    is_static = True

    knots: Float[np.ndarray, "channels knots"]
    points: Float[np.ndarray, "channels knots 2"]
    stiffness: float = _LOOSE

    @classmethod
    def through(
        cls, xs: list[Signal], count: int, shape: Callable[[np.ndarray], np.ndarray] = np.positive
    ) -> Self:
        """Follows `shape`, on knots between an even spacing and the signal's quantiles."""
        x, levels = np.concatenate(xs, axis=1), np.linspace(0, 1, count)
        quantiles = np.quantile(x, levels, axis=1).T
        span = np.maximum(quantiles[:, -1:] - quantiles[:, :1], _NARROWEST)
        knots = (quantiles + quantiles[:, :1] + span * levels) / 2
        stiffness = _FIRM if x.shape[1] < SHORT else _LOOSE
        return cls.at(knots, shape).replace(stiffness=stiffness)

    @classmethod
    def at(cls, knots: np.ndarray, shape: Callable[[np.ndarray], np.ndarray]) -> Self:
        slopes = (shape(knots + _SMALL) - shape(knots - _SMALL)) / (2 * _SMALL)
        return cls(knots=knots, points=np.stack([shape(knots), slopes], axis=2))

    def refined(self, xs: list[Signal]) -> Self:
        """Nearly the same curve over the range of `xs`, with the half of its pieces split that
        hold the most samples and bend the most unevenly."""
        knots, points = [], []
        for old, table, x in zip(self.knots, self.points, np.concatenate(xs, axis=1), strict=True):
            widths, (values, slopes) = np.diff(old), table.T
            cubic = np.abs((slopes[1:] + slopes[:-1]) * widths - 2 * np.diff(values))
            unevenness = cubic + (_BEND * np.abs(np.diff(slopes)) + _SMALL) * widths
            need = np.histogram(x, old)[0] * unevenness**2
            middles = (old[:-1] + widths / 2)[np.argsort(-need)]
            ends = [x.min()] * bool(x.min() < old[0] - widths[0] / 2)
            ends += [x.max()] * bool(x.max() > old[-1] + widths[-1] / 2)
            knots.append(np.sort(np.r_[old, np.r_[ends, middles][: (len(old) + 1) // 2]]))
            points.append(np.stack(_evaluate(old, table, knots[-1])[:2], axis=1))
        return self.replace(knots=np.array(knots), points=np.array(points))

    @property
    def parameters(self) -> Vector:
        return self.points.ravel()

    @property
    def work(self) -> float:
        return 10 * len(self.knots)

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return curve_name(is_after_memory, is_before_memory)

    def moves(self) -> tuple[Callable[..., Any], ...]:
        return (_refine,)

    def pull_back(self, x: Signal, error: Signal) -> Signal:
        """A damped Newton step."""
        slope = self.evaluate(x)[1]
        softening = _SOFTENING * np.mean(slope**2, axis=1, keepdims=True) + _SMALL**2
        return error * slope / (slope**2 + softening)

    def with_parameters(self, values: Vector) -> Self:
        return self.replace(points=values.reshape(self.points.shape))

    def prior(self) -> np.ndarray:
        return self.stiffness * scipy.linalg.block_diag(*map(_bending, self.knots))

    def evaluate(self, x: Signal) -> tuple[Signal, Signal]:
        """The curves' values and slopes."""
        each = [_evaluate(*row)[:2] for row in zip(self.knots, self.points, x, strict=True)]
        values, slopes = np.array(each).swapaxes(0, 1)
        return values, slopes

    def run(self, x: Signal, key: Key) -> Signal:
        return self.evaluate(x)[0]

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        output, derivatives, time = np.empty_like(x), [], np.arange(x.shape[1])
        for channel, (knots, rows) in enumerate(zip(self.knots, upstream, strict=True)):
            output[channel], slope, where, shares = _evaluate(
                knots, self.points[channel], x[channel]
            )
            own = np.zeros(0, int)
            if places.parameters is not None:
                own = places.parameters.reshape(len(x), -1)[channel]
            values = np.zeros((len(own) + len(rows.indices), len(time)))
            np.multiply(rows.values, slope, out=values[len(own) :])
            if len(own):
                values[where, time] = shares
            derivatives.append(Rows(np.r_[own, rows.indices], values))
        return output, derivatives

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Spline, Vector]:
        part = Spline(self.knots, self.points[..., 0], self.points[..., 1])
        return part, self.evaluate(rest[:, None])[0][:, 0]

    def describe(self) -> str:
        return f"curve ({self.knots.shape[1]} knots)"


def _evaluate(knots: np.ndarray, points: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value, the slope, and which four parameters make the value, with their shares."""
    piece = np.searchsorted(knots[1:-1], x)
    width = np.diff(knots)[piece]
    position = (x - knots[piece]) / width
    t = np.clip(position, 0, 1)
    rise, rest = t * t * (3 - 2 * t), 1 - t
    first = (t * rest * rest + np.minimum(position, 0)) * width
    last = (np.maximum(position - 1, 0) - t * t * rest) * width
    where, shares = 2 * piece + np.arange(4)[:, None], np.stack([1 - rise, first, rise, last])
    near = points.ravel()[where]
    slope = 6 * t * rest * (near[2] - near[0]) / width
    slope += rest * (1 - 3 * t) * near[1] + t * (3 * t - 2) * near[3]
    return (near * shares).sum(axis=0), slope, where, shares


def _bending(knots: np.ndarray) -> np.ndarray:
    """The matrix of ∫ curve″², with each piece scaled to unit width to make corners cheap."""
    matrix = np.zeros((2 * len(knots),) * 2)
    for index, width in enumerate(np.diff(knots)):
        scales = np.array([1, width, 1, width])
        matrix[2 * index :, 2 * index :][:4, :4] += _BEAM * np.outer(scales, scales)
    return matrix


def _refine(fit: Fit, index: int, context: Context) -> Cascade | None:
    """The last curve refines them all, since they are trained together anyway."""
    cascade = fit.cascade
    curves = {i: block for i, block in enumerate(cascade.blocks) if isinstance(block, CurveBlock)}
    for place, block in curves.items() if index == max(curves) else ():
        if block.knots.shape[1] < _MOST_KNOTS:
            cascade = cascade.swap(place, block.refined(cascade.signals(context.segments, place)))
    return None if cascade is fit.cascade else cascade


@show.register
def _show(part: Spline, x: np.ndarray, y: np.ndarray) -> list[Line]:
    pairs = zip(x.T, y.T, strict=True)
    return [Line("curve", np.sort(into), out[np.argsort(into)], False) for into, out in pairs]
