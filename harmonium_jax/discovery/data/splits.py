"""Which samples are set aside, so that a model is scored on what it has not seen."""

import numpy as np
import scipy.fft
from jaxtyping import Int

from harmonium_jax.discovery.data.intake import Signal

TRAINING, VALIDATION, UNUSED = range(3)
_SHARE = 0.25  # Of the data, set aside: the last of each record or period, or whole records.
_SHARES = (0.1, 0.55)  # Whole records are set aside if they make up between these shares.
_LEAST_SPREAD = 0.5  # Of each input's spread, training must keep this much.
_ROUNDING = 1e-9  # Of a scaled signal. A constant input keeps all of its spread.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 64, 0.55  # In samples, and in records: it shows nearly twice.
_MISMATCH = 1e-3  # Of an input's power. With less, it repeats.
_NEARBY = 1.25  # The best lag is sought up to this many times the first that repeats.

Split = list[Int[np.ndarray, " samples"]]  # For each record, each sample's use.


def splits(
    inputs: list[Signal], known: list[np.ndarray], periods: list[int | None], count: int
) -> list[Split]:
    """Each split sets aside a part of what the next one trains on. The search uses the first.

    So with two, the last one's validation samples have had no say in any model's sizes.
    """
    found = [[np.where(each, TRAINING, UNUSED) for each in known]]
    for _ in range(count):
        uses = [np.where(use == TRAINING, TRAINING, UNUSED) for use in found[0]]
        is_held = _whole_records(inputs, uses)
        for index, (use, period) in enumerate(zip(uses, periods, strict=True)):
            phase = np.arange(len(use)) % (period or len(use))
            phases = np.sort(np.r_[0, phase[use == TRAINING]])
            is_late = phase > phases[int((1 - _SHARE) * (len(phases) - 1))]
            is_early = phase < phases[int(_SHARE * len(phases))]
            x, is_used = inputs[index], use == TRAINING
            if is_held is None and _spread(x, is_used & ~is_late) < min(
                _LEAST_SPREAD, _spread(x, is_used & ~is_early)
            ):
                is_late = is_early  # Training must hold a test's only step.
            use[is_used & (is_late if is_held is None else is_held[index])] = VALIDATION
        found.insert(0, uses)
    return found[:count]


def settings(inputs: list[Signal]) -> np.ndarray:
    """Which inputs are knobs: constant in each record, and not the same in all."""
    is_constant = np.all([np.ptp(x, axis=1) == 0 for x in inputs], axis=0)
    return is_constant & (np.ptp([x[:, 0] for x in inputs], axis=0) > 0)


def _spread(x: Signal, mask: np.ndarray) -> float:
    """The least share of any input's spread that these samples have."""
    return (
        float(np.min((x[:, mask].std(axis=1) + _ROUNDING) / (x.std(axis=1) + _ROUNDING)))
        if mask.any()
        else 0
    )


def _whole_records(inputs: list[Signal], uses: Split) -> np.ndarray | None:
    """Which records to set aside. Those with the same input, or settings, go together.

    Those in the middle of the others go first, since a model is not meant to extrapolate.
    """
    knobs, lengths = settings(inputs), np.array([np.sum(use == TRAINING) for use in uses])
    whole = np.hstack([x[:, use == TRAINING] for x, use in zip(inputs, uses, strict=True)])
    names = [(x[knobs, 0] if knobs.any() else x).tobytes() for x in inputs]
    groups = np.array([[name == each for name in names] for each in dict.fromkeys(names)])
    groups = groups[groups @ lengths > 0]
    levels = np.array([np.r_[x.mean(axis=1), x.std(axis=1)] for x in inputs])[groups.argmax(axis=1)]
    oddness = np.linalg.norm(levels - np.median(levels, axis=0), axis=1)
    groups, count = groups[np.argsort(oddness, kind="stable")], max(1, int(_SHARE * len(groups)))
    for first in range(0, len(groups), count):
        is_held = groups[first : first + count].any(axis=0)
        is_fair = _SHARES[0] <= lengths[is_held].sum() / lengths.sum() <= _SHARES[1]
        if is_fair and _spread(whole, ~is_held.repeat(lengths)) >= _LEAST_SPREAD:
            return is_held
    return None


def find_period(x: Signal) -> int | None:
    """The lag at which the input repeats, if it does."""
    x = x - x.mean(axis=1, keepdims=True)
    length = x.shape[1]
    lags = np.arange(min(int(_LONGEST_PERIOD * length), length - _SHORTEST_PERIOD))
    size = scipy.fft.next_fast_len(2 * length, real=True)
    products = scipy.fft.irfft((np.abs(scipy.fft.rfft(x, size)) ** 2).sum(axis=0), size)[lags]
    energy = np.r_[0, np.cumsum((x**2).sum(axis=0))]
    overlap = energy[length - lags] + energy[-1] - energy[lags]
    mismatch = 1 - 2 * products / np.maximum(overlap, 1e-300)
    has_differed = np.maximum.accumulate(mismatch) > 0.5 if len(lags) else lags > 0
    repeats = lags[(mismatch < _MISMATCH) & has_differed & (lags >= _SHORTEST_PERIOD)]
    if not len(repeats):
        return None
    nearby = repeats[repeats < _NEARBY * repeats[0]]
    return int(nearby[mismatch[nearby].argmin()])
