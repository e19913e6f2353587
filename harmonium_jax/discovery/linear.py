"""The best linear model: its delay, its integrators, and poles or taps."""

import functools
from typing import NamedTuple

import numpy as np

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.budget import Budget
from harmonium_jax.discovery.cascade import FLOOR, Cascade, Trial, best_of
from harmonium_jax.discovery.delays import find_onsets
from harmonium_jax.discovery.poles import fit_poles, spread_sections
from harmonium_jax.discovery.records import PADDING, Window
from harmonium_jax.discovery.taps import fit_taps
from harmonium_jax.discovery.training import train

_SECTIONS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 32)
_SAMPLES_PER_WEIGHT = 8
_NEAR = 16  # A response that begins within this many samples may also be read as undelayed.
_SLOW = 30  # A pole whose time constant is above this part of a window may be an integrator.
_INTEGRATOR_BONUS = 0.5  # In dB. A slow pole fits as well in a record, but not beyond its end.


class Limits(NamedTuple):
    """How far a search goes: the most sections and taps, and the earliest first tap."""

    sections: int
    taps: int
    earliest: int


class Linear(NamedTuple):
    """The best filter, and the best recursive one at each order that was tried."""

    best: Trial
    by_order: list[Trial]


def block_of(trial: Trial) -> Filter:
    (block,) = trial.cascade.blocks
    assert isinstance(block, Filter)
    return block


def find_linear(windows: list[Window], limits: Limits, budget: Budget) -> Linear:
    length = int(np.median([len(window) for window in windows])) - PADDING
    onsets = [each for each in find_onsets(windows, limits.earliest, length // 4) if each]
    first = min((onset.first for onset in onsets), default=0)
    peak = min((onset.peak for onset in onsets), default=0)
    if first >= 0:  # Looking ahead needs evidence.
        limits = limits._replace(earliest=max(limits.earliest, 0))
    early = max(first - 3, limits.earliest)
    inputs = len(windows[0].x)
    affordable = sum(int(w.training[0].sum()) for w in windows) // (_SAMPLES_PER_WEIGHT * inputs)

    longest = max(2, min(limits.taps // inputs, length // 4, 3 * affordable))
    delays = {early, first} | ({0} if first < max(_NEAR, longest // 2) else set())
    taps = fit_taps(windows, min(delays), longest, budget)
    shorter = min(longest, block_of(taps).num_taps * 5 // 4 + 4)
    taps = best_of(taps, *(fit_taps(windows, d, shorter, budget) for d in sorted(delays)[1:]))

    # Orders are compared with enough taps to hide a doubt about the delay.
    delay = max(first, 0) if peak >= 0 else first
    delay = 0 if 0 < delay < 4 else delay
    most = max(1, min(limits.sections, affordable // 2))
    sizes = {"delay": delay, "num_taps": min(max(peak - delay, 0), 8) + 1}
    by_order = _with_integrators(windows, sizes, most, taps, budget)
    best = _vary_taps(best_of(*by_order), first, limits.earliest, affordable, budget)
    if best.score < taps.score + 3:
        best = train(best.cascade, windows, budget, 10, damping=1e-5)
    return Linear(best_of(best, taps), by_order)


def _with_integrators(
    windows: list[Window], sizes: dict[str, int], most: int, rival: Trial, budget: Budget
) -> list[Trial]:
    """Takes one integrator, and then two, while a pole is too slow to tell from one."""
    trials = _climb(windows, sizes, most, rival, budget)
    for count in (1, 2):
        poles = [
            sections.to_poles(block_of(each).sections) for each in (best_of(*trials), *trials[:2])
        ]
        if np.abs(1 - np.concatenate(poles)).min() > _SLOW / max(map(len, windows)):
            break
        others = _climb(windows, sizes | {"integrators": count}, most, rival, budget)
        best = best_of(*others)
        if best.score > best_of(*trials).score + _INTEGRATOR_BONUS or not _integrates(best):
            break
        trials = others
    return trials


def _climb(
    windows: list[Window], sizes: dict[str, int], most: int, rival: Trial, budget: Budget
) -> list[Trial]:
    """Raises the order until that fails twice, or three times while the taps do better."""
    trials: list[Trial] = []
    poles, residuals, failures = np.zeros((0, 2)), [window.y for window in windows], 0
    residuals = [np.diff(each, sizes.get("integrators", 0)) for each in residuals]
    for count in (count for count in _SECTIONS if count <= most):
        start = np.vstack([poles, spread_sections(residuals, count - len(poles))])
        trial = fit_poles(windows, start, budget, **sizes)
        if count <= 4:  # Coloured noise biases vector fitting, and most at low orders.
            trial = train(trial.cascade, windows, budget, 6, tolerance=0.1, damping=1e-5)
        if trials and trial.error > trials[-1].error - 0.05 and count <= 8:
            grown = functools.reduce(Filter.with_section, start[len(poles) :], block_of(trials[-1]))
            trial = best_of(trial, train(Cascade((grown,)), windows, budget, 6, tolerance=0.05))
        failures = failures + 1 if trials and trial.score > best_of(*trials).score - 0.05 else 0
        trials.append(trial)
        is_behind = best_of(*trials).score > rival.score + 0.3
        is_larger = trial.cascade.size > rival.cascade.size
        if failures >= 2 + is_behind or (is_behind and is_larger and count >= 3):
            break
        if trial.error < FLOOR or not budget.left or not np.isfinite(trial.error):
            break
        poles, residuals = block_of(trial).sections, trial.residuals()
    return trials


def _vary_taps(best: Trial, first: int, earliest: int, affordable: int, budget: Budget) -> Trial:
    """Tries other taps beside the same number of poles."""
    block = block_of(best)
    last = block.lags[1]
    spans = {(first, first), (first + 1, first + 1), (first - 1, first), (first - 3, last + 1)}
    spans |= {(block.delay, block.delay), (block.delay, last + 3), (block.delay, last + 16)}
    spans |= {(first - 12, last + 12)} if first < 0 else set()
    for delay, last in sorted(
        {(max(delay, earliest), last) for delay, last in spans} - {block.lags}
    ):
        if 0 <= last - delay < affordable and budget.left:
            sizes = {"delay": delay, "num_taps": last - delay + 1, "integrators": block.integrators}
            best = best_of(best, fit_poles(best.windows, block.sections, budget, rounds=2, **sizes))
    return best


def _integrates(trial: Trial) -> bool:
    """Whether the last integrator makes much of the output. An idle one would only add drift."""
    block = block_of(trial)
    gains = block.gains * (np.arange(block.gains.shape[2]) == block.gains.shape[2] - 1)
    alone = block.with_gains(gains, starts={})
    made = sum(alone.run(window.x, window.key).var(axis=1) for window in trial.windows)
    return bool(np.any(made > 0.1 * sum(window.y.var(axis=1) for window in trial.windows)))
