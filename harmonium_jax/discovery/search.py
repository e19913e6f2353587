"""The search: the linear model, each structure alone, the best ones' sizes, and combinations."""

import logging
from collections.abc import Callable, Iterator

import numpy as np
import scipy.stats

from harmonium_jax.discovery import committees, curves, stages, variants
from harmonium_jax.discovery.alignment import SAMPLE
from harmonium_jax.discovery.carriers import carriers
from harmonium_jax.discovery.cascade import FLOOR, Cascade, Trial, best_of
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.growth import grow, steps_for
from harmonium_jax.discovery.linear import Linear
from harmonium_jax.discovery.loops import linear_loops, loops

TOLERANCE = 1.0  # In dB. The simplest candidate that is this near the best is kept.
_PROMISING = 0.2  # In dB below the linear model.
_FAR_BEHIND = 8.0  # In dB. A candidate this far from the best is not grown further.
_LUCK = 37.0  # In dB: three standard deviations of a validation error, for one independent sample.
_HOPELESS = 20.0  # In dB. A structure this far behind after two starts gets no more.
_ROUGH = -25.0  # In dB. One inner curve that does no better may stand for several.
_COMPLEXITY = {
    "input curve": 1.0,
    "output curve": 1.1,
    "carrier": 1.2,
    "hysteresis": 1.5,
    "inner curve": 1.8,
    "feedback": 3.0,
}
_log = logging.getLogger("harmonium_jax.discover")

_Starts = Callable[[Linear, Context], Iterator[Cascade]]


class Table(dict[tuple[str, ...], Trial]):
    """The best trial for each series of nonlinearities.

    `grown` are those that grew no more. `members` are those that a trial is the average of.
    """

    def __init__(self) -> None:
        self.grown: set[Trial] = set()
        self.members: dict[Trial, list[Trial]] = {}

    def add(self, trial: Trial) -> Trial:
        key = trial.cascade.nonlinearities
        self[key] = best_of(self.get(key, trial), trial)
        _log.info("%7.2f dB  %s", trial.error, trial.cascade.describe())
        return trial

    def ranked(self) -> list[Trial]:
        return sorted(self.values(), key=lambda trial: trial.error)

    def choose(self) -> Trial:
        limit = max(self.ranked()[0].error, FLOOR) + TOLERANCE
        near = [trial for trial in self.values() if trial.error <= limit]
        return min(near, key=lambda t: sum(_COMPLEXITY[name] for name in t.cascade.nonlinearities))


def search(linear: Linear, context: Context) -> Table:
    table = Table()
    table.add(linear.best)
    with context.budget.share(0.9):
        _explore(table, linear, context)
    while _reduce(table, context):
        pass
    return table


def _explore(table: Table, linear: Linear, context: Context) -> None:
    """The cheap structures come first, and it ends once only noise is left."""
    budget = context.budget
    simple: dict[str, _Starts] = {
        "input curve": curves.input_curves,
        "output curve": curves.output_curves,
        "carrier": carriers,
        "hysteresis": _hystereses,
    }
    with budget.share(0.2):
        _try(simple, table, linear, context)
    if is_noise(table.choose()):
        return
    with budget.share(0.25):
        _try({"inner curve": _inner_curves}, table, linear, context)
    if table.ranked()[0].cascade.structure == ("inner curve",) and table.choose().error > _ROUGH:
        with budget.share(0.5):
            _try({"stages": stages.three_stages}, table, linear, context)
    if is_noise(table.choose()):
        return
    with budget.share(0.45):
        _try({"feedback": loops}, table, linear, context)
    with budget.share(0.5):
        _grow_leaders(table, context, list(table.values()), rounds=6)
    if _average(table, linear, context):
        return
    while not is_noise(table.choose()) and _extend(table, context):
        pass


def is_noise(trial: Trial) -> bool:
    """Whether the residual is small, white and normal, so that no structure is left to find."""
    if trial.error < FLOOR or trial.error > -20:
        return trial.error < FLOOR
    for row in np.concatenate(trial.residuals(), axis=1):
        values = row[row != 0]
        lags = np.array([values[lag:] @ values[:-lag] for lag in range(1, 9)]) / (values @ values)
        doubt = 1 / np.sqrt(len(values))
        if (
            lags @ lags > 0.01 + 20 * doubt**2
            or abs(scipy.stats.kurtosis(values)) > 0.1 + 15 * doubt
        ):
            return False
    return True


def _try(structures: dict[str, _Starts], table: Table, linear: Linear, context: Context) -> None:
    """Trains each structure briefly from each of its starts, and then grows those that promise."""
    budget, found = context.budget, []
    for number, (name, starts) in enumerate(structures.items()):
        budget.note, trials = name, []
        with budget.share(1 / (len(structures) - number + 0.7)):
            for start in starts(linear, context) if budget.left else ():
                with budget.share(0.6):
                    trials.append(
                        table.add(context.train(start, **steps_for(start), tolerance=0.05))
                    )
                is_hopeless = best_of(*trials).error > table.ranked()[0].error + _HOPELESS
                if not budget.left or is_noise(trials[-1]) or (is_hopeless and len(trials) > 1):
                    break
        found += [best_of(*trials)] if trials else []
    _grow_leaders(table, context, found, rounds=3)


def _grow_leaders(table: Table, context: Context, trials: list[Trial], rounds: int) -> None:
    for trial in sorted(trials, key=lambda trial: trial.error):
        best = table.ranked()[0]
        if trial in table.grown or (trial is not table.choose() and is_noise(table.choose())):
            continue
        if trial.error < min(table[()].error - _PROMISING, best.error + _FAR_BEHIND):
            context.budget.note = ", ".join(trial.cascade.structure)
            with context.budget.share(0.7):
                grown = table.add(
                    grow(trial, context, rounds if trial.error < best.error + 3 else 1)
                )
                if grown.score > trial.score - _PROMISING and context.budget.left:
                    table.grown.add(grown)


def _inner_curves(linear: Linear, context: Context) -> Iterator[Cascade]:
    yield from curves.inner_curves(linear, context)
    yield from stages.one_stage(linear, context)


def _hystereses(linear: Linear, context: Context) -> Iterator[Cascade]:
    yield variants.with_hysteresis(linear.best.cascade, context)


def _extend(table: Table, context: Context) -> bool:
    """Adds one thing to the best cascade. Returns whether that paid."""
    base, budget, trials = table.ranked()[0], context.budget, []
    if not base.cascade.structure or base.error > table[()].error - TOLERANCE / 2:
        return False
    for cascade in variants.extensions(base, context):
        if not budget.left:
            break
        budget.note = ", ".join(cascade.structure)
        with budget.share(0.2):
            trials.append(table.add(context.train(cascade, 20, tolerance=0.05, patience=5)))
    if not trials or best_of(*trials).error > base.error - _PROMISING:
        return False
    with budget.share(0.6):
        grown = table.add(grow(best_of(*trials), context, 3))
    return grown.error < base.error - TOLERANCE / 2


def _reduce(table: Table, context: Context) -> bool:
    """A larger structure may only have been the way to a smaller one. Returns whether it was."""
    base = table.choose()
    for cascade in variants.reductions(base, context) if context.budget.left else ():
        with context.budget.share(0.4):
            trial = table.add(context.train(cascade, 12, tolerance=0.05, patience=4))
            if base.error + TOLERANCE / 2 < trial.error < base.error + _FAR_BEHIND:
                table.add(grow(trial, context, 1))
        if table.choose().cascade.nonlinearities != base.cascade.nonlinearities:
            return True
    return False


def _average(table: Table, linear: Linear, context: Context) -> bool:
    """The best of many overfitted models owes its place to luck, so their average takes that place
    even if it validates a little worse. Returns whether it did: more searching would find luck."""
    best = table.ranked()[0]
    if best.cascade.structure != ("feedback",) or not committees.is_overfitted(best):
        return False
    is_whole = context.records.size <= SAMPLE
    starts = list(linear_loops(linear, context)) if is_whole and context.budget.left else []
    if not starts or len(members := committees.choose_members(best, starts, context)) < 2:
        return False
    trial = committees.average(members, context)
    independent = linear.best.training_energy / linear.best.noise
    if trial.error > best.error + _LUCK / independent**0.5:
        return False
    del table[best.cascade.nonlinearities]
    table.members[table.add(trial)] = members
    return True
