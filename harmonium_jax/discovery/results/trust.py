"""When not to trust a result. Each warning names its cause and its remedy."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.records import PADDING, Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.search.cleaning import Log
from harmonium_jax.discovery.search.selection import Evidence

_POOR, _GOOD = -10.0, -25.0  # In dB. Between these, an error matters only if it is hard to measure.
_FEW = 25  # Independent samples of the validation error. Fewer leave it in doubt by over 2 dB.
_OVERFIT = 6.0  # In dB, from the training error to the validation error.
_GAIN_DOUBT = 0.2  # Of the gain, or of the output's spread over the input's if that is more.
_DRIFT = 0.25  # Of the output's spread.
_HOLDS, _LONGEST_HOLD = 4, 16_384  # An input is held for this many records, or this many samples.
_TONES, _TONE_SHARE = 2, 0.99  # An input is tones if this many lines hold this much of its power.
_PLACES = 6  # That a warning lists.


def warnings_of(log: Log, evidence: Evidence, final: Fit, covariance: np.ndarray) -> Iterator[str]:
    yield from _bad_samples(log)
    if log.control == "only reacts":
        yield (
            "The input seems only to react to the output, as a controller's does with a fixed set "
            "point. The model may then be that controller's inverse: log again while moving the "
            "set point."
        )
    x = np.hstack([each.x[:, :-PADDING] for each in log.records.whole])
    if evidence.is_constant:
        yield (
            "Nothing was found, since the input does not explain the output: check the columns, "
            "and that the input excites the system."
        )
        return
    yield from _error(evidence)
    yield from _excitation(final.cascade, x, covariance, log)
    has_evidence = evidence.error < _POOR and final.cascade.integrates
    output = final.cascade.run(_held(x.mean(axis=1), _HOLDS * x.shape[1] // len(log.records.whole)))
    *_, middle, _, end = (each.mean(axis=1) for each in np.array_split(output[:, :-PADDING], 4, 1))
    if not has_evidence and not np.abs(end - middle).max() < _DRIFT:
        yield (
            "The model drifts under a constant input, so its long runs are in doubt: log until "
            "the output settles, or simulate no longer than the log."
        )


def _bad_samples(log: Log) -> Iterator[str]:
    for side, records in zip(("input", "output"), log.flags, strict=True):
        places = [
            f"{run.start}"
            + f" to {run.stop - 1}" * (run.stop > run.start + 1)
            + f" of record {index}" * (len(records) > 1)
            for index, flags in enumerate(records)
            for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(flags.any(axis=0))[0])
        ]
        if count := sum(int(flags.any(axis=0).sum()) for flags in records):
            more = f" and {len(places) - _PLACES} more places" * (len(places) > _PLACES)
            yield (
                f"Left out {count} bad sample{'s' * (count > 1)} of the {side}, at "
                f"{', '.join(places[:_PLACES])}{more}, counting from 0. They look like error "
                "codes, spikes or a stuck sensor: check the logger there."
            )


def _error(evidence: Evidence) -> Iterator[str]:
    share = f"{min(10 ** (evidence.error / 10), 1):.1%} of the output's variance"
    is_slow = evidence.independent_samples < _FEW
    is_overfit = evidence.power("validation") > 10 ** (_OVERFIT / 10) * evidence.power("training")
    if evidence.error > _POOR:
        yield (
            f"A strong disturbance, or something that no structure has, leaves {share} "
            "unexplained: log for longer with larger inputs, or log the disturbance as an input."
        )
    elif evidence.error > _GOOD and (is_slow or is_overfit):
        yield (
            f"A drift, or a change from one part of the log to another, leaves {share} "
            "unexplained, and new data may leave much more: log for longer, and test on a new log."
        )


def _excitation(cascade: Cascade, x: np.ndarray, covariance: np.ndarray, log: Log) -> Iterator[str]:
    """A gain's doubt is that of the change in the output, long after the input has stepped."""
    for channel, row in enumerate(x):
        step, slopes = (
            np.eye(len(x))[channel],
            np.zeros((2, len(log.scalings[1].centre), 1 + cascade.size)),
        )
        for sign, each in zip((1, -1), slopes, strict=True):
            held = _held(x.mean(axis=1) + sign * step, x.shape[1] // len(log.records.whole))
            with np.errstate(all="ignore"):
                output, rows = cascade.differentiate(held)
            for place, value, (indices, values) in zip(each, output, rows, strict=False):
                own = indices < cascade.size
                place[-1], place[indices[own]] = value[-PADDING], values[own, -PADDING]
        *by_parameter, gain = (slopes[0] - slopes[1]).T / 2
        doubts = np.einsum("po,pq,qo->o", by_parameter, covariance, by_parameter, optimize=True)
        if (
            not row.std()
            or _is_tones(row)
            or not (doubts < _GAIN_DOUBT**2 * np.maximum(gain**2, 1)).all()
        ):
            name = (
                "The input"
                if len(x) == 1
                else f"Input {np.argmax(log.scalings[0].sources == channel)}"
            )
            yield (
                f"{name} gives too little excitation to fix its gain: log more steps of it, on its "
                "own, and hold each until the output settles."
            )


def _is_tones(x: np.ndarray) -> bool:
    taper = scipy.signal.windows.blackman(len(x))
    power = np.abs(scipy.fft.rfft((x - x.mean()) * taper)) ** 2
    least = (1 - _TONE_SHARE) * power.sum()
    for _ in range(_TONES):
        if (line := int(power.argmax())) > 2 * _PLACES:  # Lower lines are also those of a step.
            power[line - 3 : line + 4] = 0
    return bool(power.sum() < least)


def _held(level: np.ndarray, length: int) -> Segment:
    x = np.tile(level[:, None], min(length, _LONGEST_HOLD) + PADDING)
    return Segment((-1, 0), x, x, np.isfinite(x), np.isnan(x))
