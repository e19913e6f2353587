"""Carriers: sinusoids that multiply the input. They are lines in the spectrum of residual × input.

`features.Carriers` finds them too, but online, under `jit`, from a few recent samples.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Array, ArrayLike, Float, UInt32

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.correlation import whiten
from harmonium_jax.discovery.blocks.base import Block, Key, Places, Rows, Vector
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.budget import CORRELATION, ELEMENT
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import restart
from harmonium_jax.discovery.structures.base import Context, Structure
from harmonium_jax.features.shapes import as_array

_MOST_CARRIERS = 6
_SCANNED = 8_192  # Samples on which every lag is tried.
_MOST_LAGS = 512
_SIGNIFICANT = 36.0  # Times the local median power. Chance reaches about 25 in this many tries.
_FEWEST_CYCLES = 1.5  # In the scanned samples. Slower than this is no carrier, but a drift.
_CYCLE = 2**32  # A phase is a 32-bit integer, which wraps exactly however long the signal is.
_STEPS = 6  # Of training. Only the frequency is not linear, and it starts nearly right.
# In dB: what a carrier must gain, and the same above an error at which several may be missing.
_GAIN, _EARLY_GAIN, _EARLY = 1.0, 0.2, -6.0
_MOST_OUTPUTS = 3  # That are scanned.
_FLOOR_LAGS, _FLOOR_LINES = 8, 31  # The local median is over every such lag, and so many lines.
_DOUBT = 1.5  # Lines of the scan, within which the true frequency lies.
_TURN, _ZOOM = 0.05, 256  # Cycles that the doubt may turn within one sum, and the padding after.


class Modulator(eqx.Module):
    """The input, and then for each carrier the input times `cos φ[n]` and times `sin φ[n]`.

        φ[n] = 2π n steps / 2³² + phases

    Args:
        steps: Each carrier's frequency, in 2⁻³² cycles per sample.
        phases: In radians, at sample 0.
    """

    steps: tuple[int, ...] = eqx.field(static=True)
    phases: Float[Array, " carriers"]

    def __init__(self, steps: Sequence[int], phases: ArrayLike) -> None:
        self.steps = tuple(check_integer(step, "steps", 0, _CYCLE - 1) for step in steps)
        self.phases = as_array(phases, "phases", (len(self.steps),))

    @classmethod
    def at(cls, frequencies: np.ndarray, phases: np.ndarray) -> "Modulator":
        return cls([round(each * _CYCLE) % _CYCLE for each in frequencies], phases)

    @property
    def frequencies(self) -> tuple[float, ...]:
        """In cycles per sample."""
        return tuple(step / _CYCLE for step in self.steps)

    def init(self, num_channels: int) -> UInt32[Array, ""]:
        return jnp.zeros((), jnp.uint32)

    def step(
        self, state: UInt32[Array, ""], x: Float[Array, "samples inputs"]
    ) -> tuple[UInt32[Array, ""], Float[Array, "samples channels"]]:
        time = state + jnp.arange(len(x), dtype=jnp.uint32)
        turns = time[:, None] * np.array(self.steps, np.uint32)[None]
        angle = turns.astype(x.dtype) * (2 * np.pi / _CYCLE) + self.phases[None]
        waves = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=2).reshape(len(x), -1, 1)
        products = (waves * x[:, None]).reshape(len(x), -1)
        return state + np.uint32(len(x)), jnp.concatenate([x, products], axis=1)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CarrierBlock(Block):
    """`Modulator`. The phase is zero at `origin`, mid-record, so frequency acts alone."""

    frequencies: Vector
    origin: float

    @property
    def parameters(self) -> Vector:
        return self.frequencies

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return "carrier"

    def with_parameters(self, values: Vector) -> Self:
        return self.replace(frequencies=values)

    def run(self, x: Signal, key: Key) -> Signal:
        return (self._waves(x, key)[0][:, None] * x).reshape(-1, x.shape[1])

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        derivatives = []
        for index, (wave, slope) in enumerate(zip(*self._waves(x, key), strict=True)):
            for channel, rows in zip(x, upstream, strict=True):
                parts = [Rows(rows.indices, rows.values * wave)]
                if index and places.parameters is not None:
                    parts.append(
                        Rows(places.parameters[[(index - 1) // 2]], (channel * slope)[None])
                    )
                derivatives.append(Rows.join(*parts))
        return self.run(x, key), derivatives

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Modulator, Vector]:
        phases = 2 * np.pi * (-self.frequencies * (self.origin + lateness) % 1)
        level = np.pad(rest, (0, 2 * len(self.frequencies) * len(rest)))
        return Modulator.at(self.frequencies, phases), level

    def describe(self) -> str:
        return f"carrier ({', '.join(f'{each:.6g}' for each in self.frequencies)} cycles a sample)"

    def _waves(self, x: Signal, key: Key) -> tuple[Signal, Signal]:
        """1 and then each cosine and sine, and their derivatives by the frequency."""
        radians = 2 * np.pi * (key[1] - self.origin + np.arange(x.shape[1]))
        turning = np.exp(1j * self.frequencies[:, None] * radians)
        waves = np.ones((2, 1 + 2 * len(turning), len(radians)))
        for rows, values in zip(waves, (turning, 1j * radians * turning), strict=True):
            rows[1::2], rows[2::2] = values.real, values.imag
        return waves[0], waves[1]


def _carriers(context: Context, leader: Fit) -> Iterator[Cascade]:
    """Adds one carrier at a time, while each gains enough."""
    best, frequencies = context.linear.best, np.zeros(0)
    origin = max(len(record) for record in context.records.whole) / 2
    while len(frequencies) < _MOST_CARRIERS and context.budget.left:
        if (frequency := _strongest_line(best, context)) is None:
            break
        block = CarrierBlock(frequencies=np.r_[frequencies, frequency], origin=origin)
        fit = context.train(context.with_best_filter(block), steps=_STEPS)
        if fit.score > best.score - (_GAIN if best.error < _EARLY else _EARLY_GAIN):
            break
        best, frequencies = fit, fit.cascade.blocks[0].parameters
    if len(frequencies):
        yield best.cascade


def _strongest_line(best: Fit, context: Context) -> float | None:
    record = max(context.records.whole, key=len)
    first = record.cut(0, _SCANNED)
    residual = restart(best.cascade, [first], context.budget).residuals()[0]
    (x,), (error,) = whiten([first.x]), whiten([residual])
    error *= residual != 0
    size = scipy.fft.next_fast_len(2 * len(first), real=True)
    lags = range(context.limits.earliest, min(_MOST_LAGS // len(x), len(first) // 4))
    lowest = int(_FEWEST_CYCLES * size / len(first)) + 1
    lines = []
    for output in error[:_MOST_OUTPUTS]:
        for channel, row in enumerate(x):
            products = np.array([output * shift(row, lag) for lag in lags], np.float32)
            power = np.abs(scipy.fft.rfft(products, size)) ** 2
            context.budget.spend(4 * ELEMENT * products.size)
            floor = scipy.ndimage.median_filter(
                np.median(power[::_FLOOR_LAGS], axis=0), _FLOOR_LINES
            )
            power /= np.median(power / (floor + 1e-30), axis=1, keepdims=True) * floor + 1e-30
            row_index, line = np.unravel_index(power[:, lowest:].argmax(), power[:, lowest:].shape)
            lines.append(
                (power[row_index, lowest + line], channel, lags[row_index], (lowest + line) / size)
            )
    strength, channel, lag, frequency = max(lines)
    if strength < _SIGNIFICANT:
        return None
    (x,), (error,) = whiten([record.x]), whiten([record.y - best.cascade.run(record)])
    context.budget.spend(CORRELATION * error.size)
    return _sharpen(error * record.training * shift(x[channel], lag), frequency, _DOUBT / size)


def _sharpen(products: Signal, frequency: float, doubt: float) -> float:
    """The highest point of the whole record's spectrum near `frequency`."""
    length = products.shape[1]
    baseband = products * np.exp(-2j * np.pi * frequency * np.arange(length))
    step = max(1, int(_TURN / doubt))
    sums = np.add.reduceat(baseband, np.arange(0, length, step), axis=1)
    size = _ZOOM * sums.shape[1]
    offsets = scipy.fft.fftfreq(size, step)
    power = (np.abs(scipy.fft.fft(sums, size)) ** 2).sum(axis=0)
    return frequency + float(offsets[np.argmax(power * (np.abs(offsets) <= doubt))])


CARRIER = Structure("carrier", 1.2, _carriers)
