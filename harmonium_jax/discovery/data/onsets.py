"""When the output begins to answer each input.

`echo.estimate_delay` finds the strongest path of audio. A model needs the first one, and its
significance on a few hundred samples.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import PADDING, Stretch

_WHITENING_ORDER = 16
_WHITENING_FLOOR = 1e-5  # Of the power. What is weaker is not lifted, since it is mostly noise.
_SIGNIFICANT = 5.5  # Standard deviations: chance does not reach it in a million lags.
_LARGEST_GAP = 8  # LagsLink of no correlation that a response may hold.


class Onset(NamedTuple):
    """The first lag of a response and its strongest, in samples. A negative one is a lead."""

    first: int
    peak: int


def whiten(signals: list[Signal]) -> list[Signal]:
    """Each channel's linear prediction error. The filter has minimum phase, so it adds no delay."""
    mean = np.concatenate(signals, axis=1).mean(axis=1, keepdims=True)
    signals = [signal - mean for signal in signals]
    correlation = np.zeros((len(mean), _WHITENING_ORDER + 1))
    for signal in signals:
        tapered = signal * scipy.signal.windows.tukey(signal.shape[1], 0.2)
        for lag in range(_WHITENING_ORDER + 1):
            correlation[:, lag] += np.vecdot(tapered[:, lag:], tapered[:, : signal.shape[1] - lag])
    correlation[:, 0] = correlation[:, 0] * (1 + _WHITENING_FLOOR) + 1e-30
    filters = [np.r_[1, -scipy.linalg.solve_toeplitz(row[:-1], row[1:])] for row in correlation]
    whitened = [
        np.array([np.convolve(row, taps)[: len(row)] for row, taps in zip(s, filters, strict=True)])
        for s in signals
    ]
    for signal in whitened:
        signal[:, :_WHITENING_ORDER] = 0
    return whitened


def find_onsets(stretches: list[Stretch], earliest: int, latest: int) -> list[Onset | None]:
    """For each input, from the correlation of the whitened signals. None if there is none."""
    xs, ys = whiten([w.x for w in stretches]), whiten([w.y for w in stretches])
    lags = np.arange(min(earliest, -PADDING), max(latest, PADDING) + 1)
    total = np.zeros((len(xs[0]), len(ys[0]), len(lags)))
    variance = np.full_like(total, 1e-300)
    for stretch, x, y in zip(stretches, xs, ys, strict=True):
        y = y * (stretch.training | stretch.validation)
        size = scipy.fft.next_fast_len(len(stretch) + int(np.abs(lags).max()) + 1, real=True)
        for sums, power in ((total, 1), (variance, 2)):
            earlier, later = (scipy.fft.rfft(signal**power, size) for signal in (x, y))
            sums += scipy.fft.irfft(earlier.conj()[:, None] * later, size)[..., lags]
    variance = np.maximum(variance, 0.1 * variance.max(axis=2, keepdims=True))
    scores = np.abs(total) / np.sqrt(variance)
    # What whitening left makes neighbouring samples alike, and chance correlations larger.
    spread = np.maximum(np.quantile(scores, 0.25, axis=2, keepdims=True) / 0.32, 1)
    inside = (lags >= earliest) & (lags <= latest)
    return [_onset(row[inside], lags[inside]) for row in (scores / spread).max(axis=1)]


def _onset(scores: np.ndarray, lags: np.ndarray) -> Onset | None:
    if scores.max() < _SIGNIFICANT:
        return None
    # A periodic input repeats the peak, and then the nearest is meant.
    strong = np.flatnonzero(scores > 0.8 * scores.max())
    peak = first = strong[np.argmin(np.abs(lags[strong]) * np.where(lags[strong] < -PADDING, 4, 1))]
    for index in np.flatnonzero(scores[:peak] > 0.75 * _SIGNIFICANT)[::-1]:
        if first - index > _LARGEST_GAP:
            break
        first = index
    return Onset(int(lags[first]), int(lags[peak]))
