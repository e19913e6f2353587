"""Finding bad samples: error codes, spikes and a stuck sensor.

What stands out in a signal is only a suspect. It is bad if the other side of the system does not
agree with it, so a real peak or a real standstill is kept once a model explains it.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from harmonium_jax.discovery.data.intake import Signal

_NEIGHBOURS = 7  # A spike stands out from the median of this many samples.
_CONTEXT = 41  # Samples over which the usual size of a deviation is measured.
_STANDS_OUT = 7.0  # Times that size. Normal noise reaches about half of it.
_LEAST_SIZE = 0.03  # Of a signal's range. Smaller spikes do no harm.
_SHORTEST_RUN = 4
_LEVEL = 0.1  # A value that an input has for this share of the time is one of its levels.
_FAR = 3.0  # Ranges of the usual values. Beyond that an input is a suspect, however long it lasts.
_ECHO = 0.3  # The share of its predicted response that the output shows of a real input.
_TAIL = 0.15  # The most of an input's samples, on either side, that may be error codes.
_CODE = 30.0  # Ranges of the samples between those tails. A value this far out is a suspect.
_COARSE, _QUANTA = 0.1, 2.5  # A sensor that repeats itself this often flickers by fewer steps.
_STRAY = 1.3  # Times the usual residual. A long standstill that errs by more is not the plant's.
_BULK, _BULK_SIZE = 0.8, 1.28  # That share of normal noise is within this many deviations.
_COMMON, _COMMON_SIZE = 0.98, 2.33  # Likewise. Peaks that are more common are the signal's own.
_RESPONSE = 64  # Samples in which that response is sought.

Flags = Bool[np.ndarray, " samples"]


def suspect_inputs(x: np.ndarray, is_answered: Flags) -> Flags:
    """Spikes, values far from the usual ones, and standstills of an input that otherwise moves."""
    low, high = np.quantile(x, [_TAIL, 1 - _TAIL])
    usual = x[(x >= low - _FAR * (high - low)) & (x <= high + _FAR * (high - low))]
    least, runs = _LEAST_SIZE * np.ptp(usual), _runs(x)
    _, levels, counts = np.unique(x, return_inverse=True, return_counts=True)
    flags = _spikes(_deviation(x), least) & (counts[levels] < _LEVEL * len(x))
    is_moving = sum(run.stop - run.start for run in runs) < len(x) / 3
    for run in runs:
        value, after = x[run.start], x[min(run.stop, len(x) - 1)]
        beyond = max(value - usual.max(), usual.min() - value)
        is_stuck = is_moving and run.start and beyond < 0 and abs(after - value) > least
        flags[run] |= bool(is_stuck) or beyond > _FAR * np.ptp(usual) > 0
    is_far = codes(x) & (high > low)
    return flags & ~is_answered | is_far


def codes(signal: np.ndarray) -> Flags:
    """Values that are so far from the rest that no plant made them."""
    low, middle, high = np.nanquantile(signal, [_TAIL, 0.5, 1 - _TAIL])
    return np.abs(signal - middle) > _CODE * (high - low or np.nanstd(signal) / 4)


def peaks(signals: Signal) -> Flags:
    """Where any channel stands out. Peaks in the input and the output confirm each other."""
    sizes = [np.abs(_deviation(row)) for row in signals]
    limits = np.maximum([_STANDS_OUT * _size(d) for d in sizes], _LEAST_SIZE * np.ptp(signals, 1))
    return np.any(sizes > limits[:, None], axis=0)


def refuted_inputs(suspects: Flags, response: Signal, residual: Signal, keeps_faint: bool) -> Flags:
    """The suspects whose `response`, by the model, is missing from the `residual` without them.

    With `keeps_faint`, those whose response would be lost in the noise are given the benefit.
    """
    flags, noise = suspects.copy(), _size(np.diff(residual))
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(suspects)[0]):
        after = slice(max(run.start - 1, 0), run.stop + _RESPONSE)
        expected, found = (np.diff(each[:, after]) for each in (response, residual))
        energy = np.sum(expected**2)
        is_clear = energy > (_STANDS_OUT * noise) ** 2 or not keeps_faint
        flags[run] = is_clear and np.sum(expected * found) <= _ECHO * energy
    return flags


def bad_outputs(y: np.ndarray, simulated: np.ndarray) -> Flags:
    """Spikes that the model does not make, and standstills that it does not keep."""
    residual, steps = y - simulated, np.abs(np.diff(y))
    quantum = steps[steps > 0].min(initial=np.inf) if np.mean(steps == 0) > _COARSE else 0
    least = max(
        _LEAST_SIZE * np.ptp(np.quantile(y, [(1 - _BULK) / 2, (1 + _BULK) / 2])), _QUANTA * quantum
    )
    deviation, own, modelled = map(_deviation, (residual, y, simulated))
    flags = _spikes(deviation, least) & (np.abs(own - modelled) > np.abs(deviation) / 2)
    flags &= (np.abs(deviation) > np.abs(modelled)) & (own * deviation > deviation**2 / 2)
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(flags)[0]):
        if run.start > 0 and run.stop < len(y):  # A real peak dies away, and a spike is just gone.
            level = np.median(residual[max(run.start - _NEIGHBOURS, 0) : run.start])
            peak, tail = residual[run.stop - 1 : run.stop + 1] - level
            flags[run] = tail * np.sign(peak) < max(abs(peak) / 10, 4 * _size(np.diff(residual)))

    runs, changes = (
        _runs(y, _SHORTEST_RUN * _usual_hold(y)),
        np.abs(np.diff(residual, prepend=residual[0], append=residual[-1])),
    )
    is_free = np.ones(len(y), bool)
    for run in runs:
        is_free[run] = False
    is_free |= is_free.mean() < 0.5
    jump = max(_STANDS_OUT * _size(changes[1:][is_free]), least)
    level = np.median(residual[is_free])
    usual, values = _size(residual[is_free] - level), [y[run.start] for run in runs]
    for run in runs:
        # A start at rest holds the output too, as a saturation or a dead zone does at one value.
        is_end = y[run.start] in (y.min(), y.max()) or values.count(y[run.start]) > max(
            2, len(runs) / 2
        )
        stray = max(usual * (_STRAY + 2 * _SHORTEST_RUN / (run.stop - run.start)), least)
        edges = np.abs(y[[max(run.start - 1, 0), min(run.stop, len(y) - 1)]] - y[run.start])
        jumps = np.minimum(changes[[run.start, run.stop]], edges) > jump
        around = slice(max(2 * run.start - run.stop, 0), 2 * run.stop - run.start)
        nearby = residual[around][is_free[around]]
        error = np.sqrt(np.mean((residual[run] - (nearby.mean() if len(nearby) else level)) ** 2))
        if jumps.all() or (run.start and not is_end and (jumps[1] or error > stray)):
            flags[run.start + (not jumps[0]) : run.stop] = True
    return flags


def _deviation(signal: np.ndarray) -> np.ndarray:
    return signal - scipy.ndimage.median_filter(signal, _NEIGHBOURS, mode="mirror")


def _size(values: np.ndarray) -> float:
    """A standard deviation that a fifth of the values cannot move."""
    return float(np.quantile(np.abs(values), _BULK) / _BULK_SIZE)


def _spikes(deviation: np.ndarray, least: float) -> Flags:
    local = scipy.ndimage.percentile_filter(np.abs(deviation), 100 * _BULK, _CONTEXT) / _BULK_SIZE
    common = np.quantile(np.abs(deviation), _COMMON) / _COMMON_SIZE
    return np.abs(deviation) > np.maximum(_STANDS_OUT * np.maximum(local, common), least)


def _usual_hold(signal: np.ndarray) -> float:
    """How long the median sample's value lasts: a slow or a coarse sensor holds each reading."""
    lengths = np.diff(np.flatnonzero(np.diff(signal, prepend=np.nan, append=np.nan)))
    return float(np.median(np.repeat(lengths, lengths)))


def _runs(signal: np.ndarray, shortest: float = _SHORTEST_RUN) -> list[slice]:
    """Where it repeats one value."""
    edges = np.flatnonzero(np.diff(signal, prepend=np.nan, append=np.nan))
    long = np.flatnonzero(np.diff(edges) >= shortest)
    return [slice(edges[index], edges[index + 1]) for index in long]
