"""When the output begins to answer each input.

`echo.estimate_delay` finds the strongest path of audio. A model needs the first one, and its
significance on a few hundred samples.
"""

from typing import NamedTuple

import numpy as np

from harmonium_jax._internal.correlation import significance, whiten
from harmonium_jax.discovery.data.records import PADDING, Segment

_SIGNIFICANT = 5.5  # Standard deviations: chance does not reach it in a million lags.
_RISING = 4.125  # Just before a peak, fewer will do.
_LARGEST_GAP = 8  # Lags of no correlation that a response may hold.
_ALIKE = 0.8  # A peak of this share of the highest may be the same one, a period away.
_LEAD = 4  # Among those, a long lead counts as this many times as far, since it is unlikely.


class Onset(NamedTuple):
    """The first lag of a response and its strongest, in samples. A negative one is a lead."""

    first: int
    peak: int


def find_onsets(segments: list[Segment], earliest: int, latest: int) -> list[Onset | None]:
    """For each input, from the correlation of the whitened signals. None if there is none."""
    xs, ys = whiten([w.x for w in segments]), whiten([w.y for w in segments])
    lags = np.arange(min(earliest, -PADDING), max(latest, PADDING) + 1)
    known = [y * segment.known for segment, y in zip(segments, ys, strict=True)]
    inside = (lags >= earliest) & (lags <= latest)
    scores = significance(xs, known, lags)[1].max(axis=1)
    return [_onset(row[inside], lags[inside]) for row in scores]


def _onset(scores: np.ndarray, lags: np.ndarray) -> Onset | None:
    if scores.max() < _SIGNIFICANT:
        return None
    strong = np.flatnonzero(scores > _ALIKE * scores.max())
    distances = np.abs(lags) * np.where(lags < -PADDING, _LEAD, 1)
    peak = first = strong[distances[strong].argmin()]
    for index in np.flatnonzero(scores[:peak] > _RISING)[::-1]:
        if first - index > _LARGEST_GAP:
            break
        first = index
    return Onset(int(lags[first]), int(lags[peak]))
