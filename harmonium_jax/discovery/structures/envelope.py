"""The curve for I and Q channels: a complex gain that depends on the envelope."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.numerics import HIGHEST, SILENCE
from harmonium_jax.discovery.blocks.base import Block, Key, Places, Rows, Vector, densify
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.structures.base import Context, Line, curve_name, show
from harmonium_jax.features.base import HELD
from harmonium_jax.features.shapes import as_array, check_inputs

_PRECISION = 1e-3  # Powers of a number below 1 are small and alike, so their weights are large.
_MOST_PAIRS, _MOST_DEGREE = 60, 8
_FIRST_DEGREE = 5  # The usual one for an amplifier.
_PAIRS_PER_REACH = 12  # The lags reach one sample further for each such number of pairs.
_LONGEST_LAG = 4_096  # It bounds the state that a damaged file could ask for.


class Envelope(eqx.Module):
    """A generalised memory polynomial, for two channels that are the parts of `u = I + jQ`.

        output[n] = u[n - centre] + Σ_(k, m) u[n - k] Σ_p gains[(k, m), p] r[n - m]^(p + 1)

    `r` is `|u| / peak`, and at most 1, so the gain is held beyond the range that was seen.

    Args:
        lags: The pairs (k, m).
        gains: (2, pairs, degree): the real parts and the imaginary parts.
        peak: The largest `|u|`.
        centre: The delay of the linear term.
    """

    lags: tuple[tuple[int, int], ...] = eqx.field(static=True)
    gains: Float[Array, "2 pairs degree"]
    peak: Float[Array, ""] = eqx.field(metadata=HELD)
    centre: int = eqx.field(static=True)

    def __init__(
        self, lags: Sequence[Sequence[int]], gains: ArrayLike, peak: ArrayLike, centre: int
    ) -> None:
        self.centre = check_integer(centre, "centre", 0, _LONGEST_LAG)
        self.lags = tuple(
            (check_integer(k, "lags", 0, _LONGEST_LAG), check_integer(m, "lags", 0, _LONGEST_LAG))
            for k, m in lags
        )
        self.gains = as_array(gains, "gains", (2, len(self.lags), -1))
        self.peak = as_array(peak, "peak", ())

    def init(self, num_channels: int) -> Float[Array, "past 2"]:
        check_inputs(self, num_channels, 2)
        return jnp.zeros((max(self.centre, *map(max, self.lags)), 2))

    def step(
        self, state: Float[Array, "past 2"], x: Float[Array, "samples 2"]
    ) -> tuple[Float[Array, "past 2"], Float[Array, "samples 2"]]:
        history = jnp.concatenate([state, x])
        level = jnp.minimum(jnp.sqrt((history**2).sum(axis=1) + SILENCE) / self.peak, 1)
        powers = jnp.stack([level ** (p + 1) for p in range(self.gains.shape[2])])

        def add_pair(output: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            (k, m), gains = len(state) - pair[0], pair[1]
            i, q = jax.lax.dynamic_slice_in_dim(history, k, len(x)).T
            terms = jax.lax.dynamic_slice_in_dim(powers, m, len(x), axis=1)
            real, imaginary = jnp.matmul(gains, terms, precision=HIGHEST)
            return output + jnp.stack([i * real - q * imaginary, i * imaginary + q * real], 1), None

        direct = history[len(state) - self.centre :][: len(x)]
        pairs = jnp.array(self.lags, jnp.int32), self.gains.swapaxes(0, 1)
        return history[len(x) :], jax.lax.scan(add_pair, direct, pairs)[0]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class EnvelopeBlock(Block):
    """`Envelope`, with lags counted from the linear term's."""

    is_static = True

    pairs: tuple[tuple[int, int], ...]
    weights: Float[np.ndarray, "2 pairs degree"]
    peak: float

    @classmethod
    def over(cls, xs: list[Signal]) -> Self:
        peak = max(float(np.hypot(*x).max()) for x in xs) + SILENCE
        return cls(pairs=((0, 0),), weights=np.zeros((2, 1, _FIRST_DEGREE)), peak=peak)

    def with_pairs(self, pairs: Sequence[tuple[int, int]]) -> Self:
        added = tuple(pair for pair in pairs if pair not in self.pairs)
        weights = np.pad(self.weights, [(0, 0), (0, len(added)), (0, 0)])
        return self.replace(pairs=self.pairs + added, weights=weights)

    @property
    def parameters(self) -> Vector:
        return self.weights.ravel()

    @property
    def lags(self) -> tuple[int, int]:
        return int(np.min(self.pairs)), int(np.max(self.pairs))

    @property
    def work(self) -> float:
        return 4 + self.weights.size / 4

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return curve_name(is_after_memory, is_before_memory)

    def moves(self) -> tuple[Callable[..., Any], ...]:
        return _raise_degree, _add_pairs

    def with_parameters(self, values: Vector) -> Self:
        return self.replace(weights=values.reshape(self.weights.shape))

    def prior(self) -> np.ndarray:
        return _PRECISION * np.eye(self.weights.size)

    def run(self, x: Signal, key: Key) -> Signal:
        u, powers = self._powers(x)
        output = u.copy()
        for (k, m), weights in zip(self.pairs, self.weights.swapaxes(0, 1), strict=True):
            output += shift(u, k) * shift([1, 1j] @ (weights @ powers[1:]), m)
        return np.stack([output.real, output.imag])

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        (u, powers), (indices, dense) = self._powers(x), densify(upstream)
        change = dense[0] + 1j * dense[1]
        total = change.copy()
        if len(indices):
            swell = (change * np.exp(-1j * np.angle(u))).real * (powers[1] < 1) / self.peak
            for (k, m), weights in zip(
                self.pairs, self.weights[0] + 1j * self.weights[1], strict=True
            ):
                slope = (weights * np.arange(1, len(powers))) @ powers[:-1]
                total += shift(change, k) * shift(weights @ powers[1:], m)
                total += shift(u, k) * shift(slope * swell, m)
        real, imaginary = [Rows(indices, total.real)], [Rows(indices, total.imag)]
        if places.parameters is not None:
            terms = np.concatenate([shift(u, k) * shift(powers[1:], m) for k, m in self.pairs])
            first, second = places.parameters.reshape(2, -1)
            real += [Rows(first, terms.real), Rows(second, -terms.imag)]
            imaginary += [Rows(first, terms.imag), Rows(second, terms.real)]
        return self.run(x, key), [Rows.join(*real), Rows.join(*imaginary)]

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Envelope, Vector]:
        centre = -self.lags[0]
        lags = [(k + centre, m + centre) for k, m in self.pairs]
        return Envelope(lags, self.weights, self.peak, centre), rest

    def describe(self) -> str:
        return f"envelope gain ({self.weights[0].size} terms)"

    def _powers(self, x: Signal) -> tuple[np.ndarray, np.ndarray]:
        level = np.minimum(np.hypot(*x) / self.peak, 1)
        return x[0] + 1j * x[1], np.vander(level, self.weights.shape[2] + 1, increasing=True).T


def _raise_degree(fit: Fit, index: int, context: Context) -> Cascade | None:
    block: Any = fit.cascade.blocks[index]
    if len(block.pairs) > 1 or block.weights.shape[2] > _MOST_DEGREE:
        return None
    return fit.cascade.swap(
        index, block.replace(weights=np.pad(block.weights, [(0, 0), (0, 0), (0, 2)]))
    )


def _add_pairs(fit: Fit, index: int, context: Context) -> Cascade | None:
    """Gives the gain more memory: later terms first, and then the envelope's neighbours."""
    block: Any = fit.cascade.blocks[index]
    if len(block.pairs) > _MOST_PAIRS:
        return None
    reach = 1 + len(block.pairs) // _PAIRS_PER_REACH
    earliest = min(max(1 - reach, context.limits.earliest), 0)
    lags = range(earliest, 2 + 2 * reach)
    pairs = [(k, m) for k in lags for m in lags if abs(k - m) <= min(reach, 2)]
    return fit.cascade.swap(index, block.with_pairs(pairs))


@show.register
def _show(part: Envelope, x: np.ndarray, y: np.ndarray) -> list[Line]:
    return [Line("envelope", np.hypot(*shift(x.T, part.centre)), np.hypot(*y.T), True)]
