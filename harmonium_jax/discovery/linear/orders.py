"""The best linear model: its delay, its integrators, and poles or taps."""

import functools
from typing import Any, NamedTuple

import numpy as np

from harmonium_jax.discovery.data.onsets import find_onsets
from harmonium_jax.discovery.data.records import PADDING, SHORT, Stretch
from harmonium_jax.discovery.estimation.attempt import FLOOR, Attempt, best_of
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.estimation.training import NEAR, train
from harmonium_jax.discovery.linear.poles import fit_poles, spread_sections
from harmonium_jax.discovery.linear.taps import fit_taps
from harmonium_jax.discovery.links import sections
from harmonium_jax.discovery.links.cascade import Cascade
from harmonium_jax.discovery.links.filter import FilterLink

_SECTIONS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 32)
_SAMPLES_PER_WEIGHT = 8
_NEAR = 16  # A response that begins within this many samples may also be read as undelayed.
_SLOW = 30  # A pole whose time constant is above this part of a stretch may be an integrator.
_EVIDENCE = 0.5  # In dB. An integrator must gain this much, since it also follows any drift.
_GAIN, _BEHIND, _RIVAL = 0.05, 0.3, 3.0  # In dB: what counts as better, as worse, and as near.
_MOST_RISE = 8  # Taps between a response's onset and its peak.
_SPARE_TAPS = 1.25  # A later first tap is tried with this many times the taps that were useful.
_BIASED, _REGROWN = 4, 8  # Up to these many sections, a fit is trained, and is also grown by one.
_BRIEF, _FINAL = 6, 10  # Training steps for each order, and for the best.
_FEW_MORE, _MANY_MORE, _AROUND_A_LEAD = 3, 16, 12  # Further taps that are tried beside the poles.
_IDLE = 0.1  # Of the output's variance. An integrator that makes less is none.
_LATEST, _DELAY_RATIO = 8, 1.6  # Dead times are tried up to a part of the record, this far apart.


class Limits(NamedTuple):
    """How far a search goes: the most sections and taps, and the earliest first tap."""

    sections: int
    taps: int
    earliest: int


class LinearModels(NamedTuple):
    """The best filter, and the best of each kind. `by_order` are those with stable poles."""

    best: Attempt
    taps: Attempt
    poles: Attempt
    integrating: Attempt | None
    by_order: list[Attempt]


def filter_of(attempt: Attempt) -> FilterLink:
    (link,) = attempt.cascade.links
    assert isinstance(link, FilterLink)
    return link


def find_linear(stretches: list[Stretch], limits: Limits, budget: Budget) -> LinearModels:
    length = int(np.median([len(stretch) for stretch in stretches])) - PADDING
    onsets = [each for each in find_onsets(stretches, limits.earliest, length // 4) if each]
    first = min((onset.first for onset in onsets), default=0)
    peak = min((onset.peak for onset in onsets), default=0)
    if first >= 0:  # Looking ahead needs evidence.
        limits = limits._replace(earliest=max(limits.earliest, 0))
    first, early = max(first, limits.earliest), max(first - 3, limits.earliest)
    inputs = len(stretches[0].x)
    affordable = sum(int(w.training[0].sum()) for w in stretches) // (_SAMPLES_PER_WEIGHT * inputs)

    longest = max(2, min(limits.taps // inputs, length // 4, 3 * affordable))
    delays = {early, first} | ({0} if first < max(_NEAR, longest // 2) else set())
    taps = fit_taps(stretches, min(delays), longest, budget)
    shorter = min(longest, int(_SPARE_TAPS * filter_of(taps).num_taps) + 4)
    taps = best_of(taps, *(fit_taps(stretches, d, shorter, budget) for d in sorted(delays)[1:]))

    # Orders are compared with enough taps to hide a doubt about the delay.
    delay = max(first, 0) if peak >= 0 else first
    delay = 0 if 0 < delay < 4 else delay
    most = max(1, min(limits.sections, affordable // 2))
    sizes = {"delay": delay, "num_taps": min(max(peak - delay, 0), _MOST_RISE) + 1}

    def finish(attempts: list[Attempt]) -> Attempt:
        best = _vary_taps(best_of(*attempts), first, limits.earliest, affordable, budget)
        is_rival = best.score < taps.score + _RIVAL
        return train(best.cascade, stretches, budget, _FINAL, damping=NEAR) if is_rival else best

    attempts = by_order = _climb(stretches, sizes, most, taps, budget)
    # On a long record, the correlation has shown when the response begins.
    if sum(map(len, stretches)) < SHORT and delay >= 0 and budget.left:
        late = _dead_time(by_order[0], length // _LATEST, budget)
        if late.score < by_order[0].score - _BEHIND:
            sizes = {"delay": (first := filter_of(late).delay), "num_taps": 1}
            higher = _climb(stretches, sizes, min(most, _BIASED), taps, budget)
            attempts = by_order = [best_of(late, higher[0]), *higher[1:], *by_order[1:]]
    best, integrating = best_of(poles := finish(by_order), taps), None
    for count in (1, 2):
        if not has_slow_pole([best_of(*attempts), *attempts[:2]]):
            break
        attempts = _climb(stretches, sizes | {"integrators": count}, most, taps, budget)
        if not _integrates(other := finish(attempts)):
            break
        if not integrating or other.score < integrating.score - _EVIDENCE:
            integrating = other
    if integrating and integrating.score < best.score - _EVIDENCE:
        best = integrating
    return LinearModels(best, taps, poles, integrating, by_order)


def has_slow_pole(attempts: list[Attempt]) -> bool:
    poles = np.concatenate([sections.to_poles(filter_of(each).sections) for each in attempts])
    return bool(np.abs(1 - poles).min() < _SLOW / max(map(len, attempts[0].stretches)))


def _climb(
    stretches: list[Stretch], sizes: dict[str, int], most: int, rival: Attempt, budget: Budget
) -> list[Attempt]:
    """Raises the order until that fails twice, or three times while the taps do better."""
    attempts: list[Attempt] = []
    poles, residuals, failures = np.zeros((0, 2)), [stretch.y for stretch in stretches], 0
    residuals = [np.diff(each, sizes.get("integrators", 0)) for each in residuals]
    for count in (count for count in _SECTIONS if count <= most):
        start = np.vstack([poles, spread_sections(residuals, count - len(poles))])
        attempt = fit_poles(stretches, start, budget, **sizes)
        if count <= _BIASED:  # Coloured noise biases vector fitting, and most at low orders.
            attempt = train(
                attempt.cascade, stretches, budget, _BRIEF, tolerance=2 * _GAIN, damping=NEAR
            )
        if attempts and attempt.error > attempts[-1].error - _GAIN and count <= _REGROWN:
            grown = functools.reduce(
                FilterLink.with_section, start[len(poles) :], filter_of(attempts[-1])
            )
            attempt = best_of(
                attempt, train(Cascade((grown,)), stretches, budget, _BRIEF, tolerance=_GAIN)
            )
        failures = (
            failures + 1 if attempts and attempt.score > best_of(*attempts).score - _GAIN else 0
        )
        attempts.append(attempt)
        is_behind = best_of(*attempts).score > rival.score + _BEHIND
        is_larger = attempt.cascade.size > rival.cascade.size
        if failures >= 2 + is_behind or (is_behind and is_larger and count >= 3):
            break
        if attempt.error < FLOOR or not budget.left or not np.isfinite(attempt.error):
            break
        poles, residuals = filter_of(attempt).sections, attempt.residuals()
    return attempts


def _dead_time(start: Attempt, latest: int, budget: Budget) -> Attempt:
    """Two poles behind the delay that suits them best.

    A few steps do not show when their response begins, and many poles would stand in for a delay.
    """

    @functools.cache
    def fitted(delay: int) -> Attempt:
        return fit_poles(start.stretches, filter_of(start).sections, budget, delay=delay, rounds=2)

    best, delay = 0, 1
    while delay <= latest:
        best = min(best, delay, key=lambda each: fitted(each).score)
        delay = int(np.ceil(_DELAY_RATIO * delay))
    for step in 1 << np.arange((best // 2).bit_length())[::-1]:
        best = int(min(best, best - step, best + step, key=lambda each: fitted(int(each)).score))
    options: dict[str, Any] = {"tolerance": 2 * _GAIN, "damping": NEAR}
    return train(fitted(best).cascade, start.stretches, budget, _BRIEF, **options)


def _vary_taps(
    best: Attempt, first: int, earliest: int, affordable: int, budget: Budget
) -> Attempt:
    """Tries other taps beside the same number of poles."""
    link = filter_of(best)
    last = link.lags[1]
    spans = {(first, first), (first + 1, first + 1), (first - 1, first), (first - 3, last + 1)}
    spans |= {(link.delay, end) for end in (link.delay, last + _FEW_MORE, last + _MANY_MORE)}
    spans |= {(first - _AROUND_A_LEAD, last + _AROUND_A_LEAD)} if first < 0 else set()
    for delay, last in sorted(
        {(max(delay, earliest), last) for delay, last in spans} - {link.lags}
    ):
        if 0 <= last - delay < affordable and budget.left:
            sizes = {"delay": delay, "num_taps": last - delay + 1, "integrators": link.integrators}
            best = best_of(
                best, fit_poles(best.stretches, link.sections, budget, rounds=2, **sizes)
            )
    return best


def _integrates(attempt: Attempt) -> bool:
    """Whether the last integrator makes much of the output from the input's swings.

    An idle one would only add a ramp, with which to follow a drift.
    """
    link = filter_of(attempt)
    gains = link.gains * (np.arange(link.gains.shape[2]) == link.gains.shape[2] - 1)
    alone = link.replace(weights=0 * link.weights).with_gains(gains, starts={})
    swings = (each.x - each.x.mean(axis=1, keepdims=True) for each in attempt.stretches)
    made = sum(alone.run(x, (0, 0)).var(axis=1) for x in swings)
    return bool(np.any(made > _IDLE * sum(stretch.y.var(axis=1) for stretch in attempt.stretches)))
