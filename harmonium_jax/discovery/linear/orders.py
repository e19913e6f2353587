"""The best linear model: its delay, its integrators, and poles or taps."""

import functools
from typing import Any, NamedTuple

import numpy as np

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.onsets import find_onsets
from harmonium_jax.discovery.data.records import PADDING, SHORT, Segment
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.estimation.fit import FLOOR, Fit, best_of
from harmonium_jax.discovery.estimation.training import NEAR, train
from harmonium_jax.discovery.linear.poles import fit_poles, spread_sections
from harmonium_jax.discovery.linear.taps import fit_taps

_SECTIONS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 32)
_SAMPLES_PER_WEIGHT = 8
_NEAR = 16  # A response that begins within this many samples may also be read as undelayed.
_SLOW = 30  # A pole whose time constant is above this part of a segment may be an integrator.
_EVIDENCE = 0.5  # In dB. An integrator must gain this much, since it also follows any drift.
_GAIN, _BEHIND, _RIVAL = 0.05, 0.3, 3.0  # In dB: what counts as better, as worse, and as near.
_MOST_RISE = 8  # Taps between a response's onset and its peak.
_SPARE_TAPS = 1.25  # A later first tap is tried with this many times the taps that were useful.
_BIASED, _REGROWN = 4, 8  # Up to these many sections, a fit is trained, and is also grown by one.
_BRIEF, _FINAL = 6, 10  # Training steps for each order, and for the best.
_IDLE = 0.1  # Of the output's variance. An integrator that makes less is none.
_LATEST, _DELAY_RATIO = 8, 1.6  # Dead times are tried up to a part of the record, this far apart.


class Limits(NamedTuple):
    """How far a search goes: the most sections and taps, the earliest first tap, and what the user
    declared. A known delay has been taken out of the segments."""

    sections: int
    taps: int
    earliest: int
    is_delay_known: bool = False
    integrator: bool | None = None


class LinearModels(NamedTuple):
    """The best filter, and the best of each kind. `by_order` are those with stable poles."""

    best: Fit
    taps: Fit
    poles: Fit
    integrating: Fit | None
    by_order: list[Fit]


def filter_of(fit: Fit) -> FilterBlock:
    (block,) = fit.cascade.blocks
    assert isinstance(block, FilterBlock)
    return block


def find_linear(segments: list[Segment], limits: Limits, budget: Budget) -> LinearModels:
    length = int(np.median([len(segment) for segment in segments])) - PADDING
    onsets = [each for each in find_onsets(segments, limits.earliest, length // 4) if each]
    onsets = [] if limits.is_delay_known else onsets
    first = min((onset.first for onset in onsets), default=0)
    peak = min((onset.peak for onset in onsets), default=0)
    if first >= 0:  # Looking ahead needs evidence.
        limits = limits._replace(earliest=max(limits.earliest, 0))
    first, early = max(first, limits.earliest), max(first - 3, limits.earliest)
    inputs = len(segments[0].x)
    affordable = sum(int(w.training[0].sum()) for w in segments) // (_SAMPLES_PER_WEIGHT * inputs)

    longest = max(2, min(limits.taps // inputs, length // 4, 3 * affordable))
    delays = {early, first} | ({0} if first < max(_NEAR, longest // 2) else set())
    taps = fit_taps(segments, min(delays), longest, budget)
    shorter = min(longest, int(_SPARE_TAPS * filter_of(taps).num_taps) + 4)
    taps = best_of(taps, *(fit_taps(segments, d, shorter, budget) for d in sorted(delays)[1:]))

    # Orders are compared with enough taps to hide a doubt about the delay.
    delay = max(first, 0) if peak >= 0 else first
    delay = 0 if 0 < delay < 4 else delay
    most = max(1, min(limits.sections, affordable // 2))
    sizes = {"delay": delay, "num_taps": min(max(peak - delay, 0), _MOST_RISE) + 1}

    def finish(fits: list[Fit]) -> Fit:
        best = best_of(*fits)
        is_rival = best.score < taps.score + _RIVAL
        return train(best.cascade, segments, budget, _FINAL, damping=NEAR) if is_rival else best

    fits = by_order = _climb(segments, sizes, most, taps, budget)
    # On a long record, the correlation has shown when the response begins.
    if sum(map(len, segments)) < SHORT and delay >= 0 and budget.left and not limits.is_delay_known:
        late = best_delay(by_order[0], length // _LATEST, budget)
        if late.score < by_order[0].score - _BEHIND:
            sizes = {"delay": (first := filter_of(late).delay), "num_taps": 1}
            higher = _climb(segments, sizes, min(most, _BIASED), taps, budget)
            fits = by_order = [best_of(late, higher[0]), *higher[1:], *by_order[1:]]
    best, integrating = best_of(poles := finish(by_order), taps), None
    for count in (1, 2) * (limits.integrator is not False):
        is_declared = limits.integrator and count == 1
        if not (is_declared or has_slow_pole([best_of(*fits), *fits[:2]])):
            break
        fits = _climb(segments, sizes | {"integrators": count}, most, taps, budget)
        if not (_integrates(other := finish(fits)) or is_declared):
            break
        if not integrating or other.score < integrating.score - _EVIDENCE:
            integrating = other
    if integrating and (limits.integrator or integrating.score < best.score - _EVIDENCE):
        best = integrating
    return LinearModels(best, taps, poles, integrating, by_order)


def has_slow_pole(fits: list[Fit]) -> bool:
    poles = np.concatenate([sections.to_poles(filter_of(each).sections) for each in fits])
    return bool(np.abs(1 - poles).min() < _SLOW / max(map(len, fits[0].segments)))


def _climb(
    segments: list[Segment], sizes: dict[str, int], most: int, rival: Fit, budget: Budget
) -> list[Fit]:
    """Raises the order until that fails twice, or three times while the taps do better."""
    fits: list[Fit] = []
    poles, residuals, failures = np.zeros((0, 2)), [segment.y for segment in segments], 0
    residuals = [np.diff(each, sizes.get("integrators", 0)) for each in residuals]
    for count in (count for count in _SECTIONS if count <= most):
        start = np.vstack([poles, spread_sections(residuals, count - len(poles))])
        fit = fit_poles(segments, start, budget, **sizes)
        if count <= _BIASED:  # Coloured noise biases vector fitting, and most at low orders.
            fit = train(fit.cascade, segments, budget, _BRIEF, tolerance=2 * _GAIN, damping=NEAR)
        if fits and fit.error > fits[-1].error - _GAIN and count <= _REGROWN:
            grown = functools.reduce(
                FilterBlock.with_section, start[len(poles) :], filter_of(fits[-1])
            )
            fit = best_of(fit, train(Cascade((grown,)), segments, budget, _BRIEF, tolerance=_GAIN))
        failures = failures + 1 if fits and fit.score > best_of(*fits).score - _GAIN else 0
        fits.append(fit)
        is_behind = best_of(*fits).score > rival.score + _BEHIND
        is_larger = fit.cascade.size > rival.cascade.size
        if failures >= 2 + is_behind or (is_behind and is_larger and count >= 3):
            break
        if fit.error < FLOOR or not budget.left or not np.isfinite(fit.error):
            break
        poles, residuals = filter_of(fit).sections, fit.residuals()
    return fits


def best_delay(start: Fit, latest: int, budget: Budget, sign: int = 1) -> Fit:
    """Two poles behind the delay that suits them best, or the lead if `sign` is -1.

    A few steps do not show when their response begins, and many poles would stand in for a delay.
    """

    @functools.cache
    def fitted(delay: int) -> Fit:
        return fit_poles(
            start.segments, filter_of(start).sections, budget, delay=sign * delay, rounds=2
        )

    best, delay = 0, 1
    while delay <= latest:
        best = min(best, delay, key=lambda each: fitted(each).score)
        delay = int(np.ceil(_DELAY_RATIO * delay))
    for step in 1 << np.arange((best // 2).bit_length())[::-1]:
        best = int(min(best, best - step, best + step, key=lambda each: fitted(int(each)).score))
    options: dict[str, Any] = {"tolerance": 2 * _GAIN, "damping": NEAR}
    return train(fitted(best).cascade, start.segments, budget, _BRIEF, **options)


def _integrates(fit: Fit) -> bool:
    """Whether the last integrator makes much of the output from the input's swings.

    An idle one would only add a ramp, with which to follow a drift.
    """
    block = filter_of(fit)
    gains = block.gains * (np.arange(block.gains.shape[2]) == block.gains.shape[2] - 1)
    alone = block.replace(weights=0 * block.weights).with_gains(gains, starts={})
    swings = (each.x - each.x.mean(axis=1, keepdims=True) for each in fit.segments)
    made = sum(alone.run(x, (0, 0)).var(axis=1) for x in swings)
    return bool(np.any(made > _IDLE * sum(segment.y.var(axis=1) for segment in fit.segments)))
