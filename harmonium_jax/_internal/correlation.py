"""The lags at which one recording answers another, on the host."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
from jaxtyping import Float

Signal = Float[np.ndarray, "channels samples"]

FADE = 0.2  # The share of a record over which its ends are faded, since a cut is no response.
_FLOOR = 1e-5  # Of the power. What is weaker is not lifted, since it is mostly noise.
# Of the most. A lag at which the signals hardly meet is judged as if they did.
_LEAST_OVERLAP = 0.1
_QUARTILE = 0.32  # The lower one of a standard normal variable's magnitude.


def correlate(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`Σ later[n] earlier[n − lag]`, along the last axis."""
    size = scipy.fft.next_fast_len(later.shape[-1] + int(np.abs(lags).max()) + 1, real=True)
    spectrum = scipy.fft.rfft(later, size) * scipy.fft.rfft(earlier, size).conj()
    return scipy.fft.irfft(spectrum, size)[..., lags]


def solve_taps(own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The Wiener filter, from an input's correlations with itself and with the target."""
    return scipy.linalg.solve_toeplitz(np.r_[own[0] * (1 + _FLOOR) + 1e-30, own[1:]], shared)


def whiten(records: list[Signal], order: int = 16) -> list[Signal]:
    """Each channel's linear prediction error. The filter has minimum phase, so it adds no delay."""
    mean = np.hstack(records).mean(axis=1, keepdims=True)
    records = [record - mean for record in records]
    faded = (each * scipy.signal.windows.tukey(each.shape[1], FADE) for each in records)
    own = np.sum([correlate(each, each, np.arange(order + 1)) for each in faded], axis=0)
    filters = [np.r_[1, -solve_taps(row[:-1], row[1:])] for row in own]
    for record in records:
        for row, taps in zip(record, filters, strict=True):
            row[:] = np.convolve(row, taps)[: len(row)]
        record[:, :order] = 0
    return records


def significance(
    inputs: list[Signal], outputs: list[Signal], lags: np.ndarray
) -> tuple[Float[np.ndarray, "inputs outputs lags"], Float[np.ndarray, "inputs outputs lags"]]:
    """The records' correlations, and their sizes in standard deviations of chance.

    Chance is larger where both signals are loud together, and where they are not quite white.
    """
    pairs = list(zip(inputs, outputs, strict=True))
    total, variance = (
        np.sum([correlate(y[None] ** power, x[:, None] ** power, lags) for x, y in pairs], axis=0)
        for power in (1, 2)
    )
    least = _LEAST_OVERLAP * variance.max(axis=2, keepdims=True) + 1e-300
    scores = np.abs(total) / np.sqrt(np.maximum(variance, least))
    return total, scores / np.maximum(np.quantile(scores, 1 / 4, 2, keepdims=True) / _QUARTILE, 1)
