"""The search: the linear model, each structure alone, the best ones' sizes, and combinations."""

import logging
from collections.abc import Callable, Iterator

import numpy as np
import scipy.stats

from harmonium_jax.discovery import curves
from harmonium_jax.discovery.blocks.curve import Curve
from harmonium_jax.discovery.blocks.drives import Carrier, Hysteresis
from harmonium_jax.discovery.blocks.envelope import Gain
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.carriers import carriers
from harmonium_jax.discovery.cascade import FLOOR, Cascade, Trial, best_of
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.growth import grow, steps_for
from harmonium_jax.discovery.linear import Linear
from harmonium_jax.discovery.loops import loops
from harmonium_jax.discovery.poles import spread_sections

TOLERANCE = 1.0  # In dB. The simplest candidate that is this near the best is kept.
_PROMISING = 0.2  # In dB below the linear model.
_FAR_BEHIND = 8.0  # In dB. A candidate this far from the best is not grown further.
_PLAYS = 8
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
    """The best trial for each series of nonlinearities."""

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
    table, budget = Table(), context.budget
    table.add(linear.best)
    simple = {
        "input curve": curves.input_curves,
        "output curve": curves.output_curves,
        "carrier": carriers,
        "hysteresis": _hystereses,
    }
    for structures, share in (
        (simple, 0.3),
        ({"inner curve": curves.inner_curves}, 0.3),
        ({"feedback": loops}, 0.45),
    ):
        with budget.share(share):
            _try(structures, table, linear, context)
        if is_noise(table.choose()):
            return table
    with budget.share(0.5):
        _grow_leaders(table, context, list(table.values()), rounds=6)
    while not is_noise(table.choose()) and _combine(table, context):
        pass
    return table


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
                if not budget.left or is_noise(trials[-1]):
                    break
        found += [best_of(*trials)] if trials else []
    _grow_leaders(table, context, found, rounds=3)


def _grow_leaders(table: Table, context: Context, trials: list[Trial], rounds: int) -> None:
    for trial in sorted(trials, key=lambda trial: trial.error):
        best = table.ranked()[0]
        if trial.error < min(table[()].error - _PROMISING, best.error + _FAR_BEHIND):
            context.budget.note = ", ".join(trial.cascade.structure)
            with context.budget.share(0.7):
                table.add(grow(trial, context, rounds if trial.error < best.error + 3 else 1))


def _hystereses(linear: Linear, context: Context) -> Iterator[Cascade]:
    yield linear.best.cascade.splice(0, 0, _no_hysteresis(context))


def _no_hysteresis(context: Context) -> Hysteresis:
    return Hysteresis.over(context.inputs, _PLAYS, min(64, len(context.windows[0]) // 30))


def _combine(table: Table, context: Context) -> bool:
    """Adds one thing to the best cascade. Returns whether that paid."""
    base, trials = table.ranked()[0], []
    for cascade in _extensions(base, context):
        context.budget.note = ", ".join(cascade.structure)
        with context.budget.share(0.2):
            trials.append(table.add(context.train(cascade, 20, tolerance=0.05)))
    if not trials or best_of(*trials).error > base.error - _PROMISING:
        return False
    with context.budget.share(0.5):
        grown = table.add(grow(best_of(*trials), context, 2))
    return grown.error < base.error - TOLERANCE / 2


def _extensions(base: Trial, context: Context) -> Iterator[Cascade]:
    """The same function, with one more curve, filter, stage of both, or hysteresis."""
    cascade, blocks = base.cascade, base.cascade.blocks
    if not cascade.structure:
        return
    for index in (len(blocks), int(isinstance(blocks[0], Hysteresis))):
        if not context.budget.left:
            return
        xs, is_end = cascade.signals(context.windows, index), index > 1 or index == len(blocks)
        neighbour, curve = blocks[-1 if is_end else index], curves.straight(xs, context)
        if not isinstance(neighbour, Curve | Gain):
            yield cascade.splice(index, index, curve)
        if not isinstance(neighbour, Carrier):
            plain = Filter.identity(len(xs[0])).with_taps(min(context.records.margin, 2), 2)
            plain = plain.with_section(spread_sections(base.residuals(), 1)[0])
            if isinstance(neighbour, Filter):
                yield cascade.splice(index, index, *((curve, plain) if is_end else (plain, curve)))
            else:
                yield cascade.splice(index, index, plain)
    if "hysteresis" not in cascade.structure and context.budget.left:
        yield cascade.splice(0, 0, _no_hysteresis(context))
