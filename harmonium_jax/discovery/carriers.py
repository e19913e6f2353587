"""Finding the frequencies of carriers: lines in the spectrum of residual times input."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from harmonium_jax.discovery.blocks.base import shift
from harmonium_jax.discovery.blocks.drives import Carrier
from harmonium_jax.discovery.budget import ELEMENT
from harmonium_jax.discovery.cascade import Cascade, Trial
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.delays import whiten
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.linear import Linear
from harmonium_jax.discovery.training import restart

_MOST_CARRIERS = 6
_SCANNED = 8_192  # Samples on which every lag is tried.
_MOST_LAGS = 512
_SIGNIFICANT = 36.0  # Times the local median power. Chance reaches about 25 in this many tries.
_FEWEST_CYCLES = 1.5  # In the scanned samples. Slower than this is no carrier, but a drift.


def carriers(linear: Linear, context: Context) -> Iterator[Cascade]:
    """Adds one carrier at a time, while each gains a decibel."""
    best, frequencies = linear.best, np.zeros(0)
    origin = max(len(record) for record in context.records.whole) / 2
    while len(frequencies) < _MOST_CARRIERS and context.budget.left:
        if (frequency := _strongest_line(best, context)) is None:
            break
        block = Carrier(frequencies=np.r_[frequencies, frequency], origin=origin)
        trial = context.train(context.with_best_filter(block), 6)
        if trial.score > best.score - (1.0 if best.error < -6 else 0.2):
            break
        best, frequencies = trial, trial.cascade.blocks[0].parameters
    if len(frequencies):
        yield best.cascade


def _strongest_line(best: Trial, context: Context) -> float | None:
    record = max(context.records.whole, key=len)
    first = record.cut(0, _SCANNED)
    residual = restart(best.cascade, [first], context.budget).residuals()[0]
    (x,), (error,) = whiten([first.x]), whiten([residual])
    error *= residual != 0
    size = scipy.fft.next_fast_len(2 * len(first), real=True)
    lags = range(context.limits.earliest, min(_MOST_LAGS // len(x), len(first) // 4))
    lowest = int(_FEWEST_CYCLES * size / len(first)) + 1
    lines = []
    for output in error[:3]:
        for channel, row in enumerate(x):
            products = np.array([output * shift(row, lag) for lag in lags], np.float32)
            power = np.abs(scipy.fft.rfft(products, size)) ** 2
            context.budget.spend(4 * ELEMENT * products.size)
            floor = scipy.ndimage.median_filter(np.median(power[::8], axis=0), 31)
            power /= np.median(power / (floor + 1e-30), axis=1, keepdims=True) * floor + 1e-30
            row_index, line = np.unravel_index(power[:, lowest:].argmax(), power[:, lowest:].shape)
            lines.append(
                (power[row_index, lowest + line], channel, lags[row_index], (lowest + line) / size)
            )
    strength, channel, lag, frequency = max(lines)
    if strength < _SIGNIFICANT:
        return None
    (x,), (error,) = whiten([record.x]), whiten([record.y - best.cascade.run(record)])
    context.budget.spend(60 * ELEMENT * error.size)
    return _sharpen(error * record.training * shift(x[channel], lag), frequency, 1.5 / size)


def _sharpen(products: Signal, frequency: float, doubt: float) -> float:
    """The highest point of the whole record's spectrum near `frequency`."""
    length = products.shape[1]
    baseband = products * np.exp(-2j * np.pi * frequency * np.arange(length))
    step = max(1, int(0.05 / doubt))
    sums = np.add.reduceat(baseband, np.arange(0, length, step), axis=1)
    size = 256 * sums.shape[1]
    offsets = scipy.fft.fftfreq(size, step)
    power = (np.abs(scipy.fft.fft(sums, size)) ** 2).sum(axis=0)
    return frequency + float(offsets[np.argmax(power * (np.abs(offsets) <= doubt))])
