"""The search: the linear model, each structure alone, the best ones' sizes, and combinations."""

import itertools
import logging
from collections.abc import Iterable

import numpy as np
import scipy.stats

from harmonium_jax.discovery.estimation.fit import FLOOR, Fit, best_of
from harmonium_jax.discovery.search import neighbours
from harmonium_jax.discovery.search.growth import grow
from harmonium_jax.discovery.search.selection import TOLERANCE
from harmonium_jax.discovery.structures import BUILT_IN
from harmonium_jax.discovery.structures.base import Context, Structure

_PROMISING = 0.2  # In dB below the linear model.
_FAR_BEHIND = 8.0  # In dB. A candidate this far from the best is not grown further.
_HOPELESS = 20.0  # In dB. A structure this far behind after two starts gets no more.
_SMALL = -20.0  # In dB. A larger residual may look like noise, and be a distortion.
_ROUND_SHARES = (0.6, 0.2, 0.25, 0.5, 0.45)  # Of the budget that is left, for each round.
_EXPLORING, _GROWING = 0.9, 0.5  # Likewise for all that adds, and for growing the best in the end.
# Likewise for one of each. None gets all, so that a slow one leaves time for those after it.
_ONE_START, _ONE_LEADER, _ONE_EXTENSION, _ONE_REDUCTION = 0.6, 0.7, 0.2, 0.4
_STALLED = 0.05  # In dB over three steps. It is enough to rank fits.
# The most squared correlation over eight lags, and excess kurtosis, of noise: what does not matter,
# and what chance adds for each unit of sampling doubt.
_WHITE, _NORMAL = (0.01, 20), (0.1, 15)
_COMPLEXITY = {structure.name: structure.complexity for structure in BUILT_IN}
_LAGS = 8
_FIRST_ROUNDS, _LAST_ROUNDS = 3, 6  # Of growth, for each structure and for the best in the end.
_CLOSE = 3.0  # In dB. A candidate that is further from the best grows for only one round.
_EXTENDING, _REDUCING = (20, 5), (12, 4)  # The most steps of training, and the most that fail.
_log = logging.getLogger("harmonium_jax.discover")


class Table(dict[tuple[str, ...], Fit]):
    """The best fit for each series of nonlinearities.

    `grown` are those that grew no more.
    """

    def __init__(self) -> None:
        self.grown: set[Fit] = set()

    def add(self, fit: Fit) -> Fit:
        key = fit.cascade.nonlinearities + ("integrator",) * _is_split(fit)
        self[key] = best_of(self.get(key, fit), fit)
        _log.info("%7.2f dB  %s", fit.error, fit.cascade.describe())
        return fit

    def ranked(self) -> list[Fit]:
        return sorted(self.values(), key=lambda fit: fit.error)

    def choose(self) -> Fit:
        limit = max(self.ranked()[0].error, FLOOR) + TOLERANCE
        near = [fit for fit in self.values() if fit.error <= limit]
        return min(near, key=complexity)


def complexity(fit: Fit) -> float:
    return sum(_COMPLEXITY[name] for name in fit.cascade.nonlinearities) - _is_split(fit) / 2


def _is_split(fit: Fit) -> bool:
    """Whether an integrator is outside a network, which is simpler than a network that has one."""
    return fit.cascade.integrates and fit.cascade.has_network


def search(context: Context) -> Table:
    table = Table()
    table.add(context.linear.best)
    with context.budget.share(_EXPLORING):
        _explore(table, context)
    while _reduce(table, context):
        pass
    return table


def _explore(table: Table, context: Context) -> None:
    """The cheap structures come first, and it ends once only noise is left."""
    wanted = [structure for structure in BUILT_IN if structure.name in context.allowed]
    for number, structures in itertools.groupby(wanted, lambda structure: structure.round):
        with context.budget.share(_ROUND_SHARES[number]):
            _try(list(structures), table, context)
        if len(table) > 1 and is_noise(table.choose()):
            return
    with context.budget.share(_GROWING):
        _grow_leaders(table, context, table.values(), _LAST_ROUNDS)
    while not is_noise(table.choose()) and _extend(table, context):
        pass


def is_noise(fit: Fit) -> bool:
    """Whether the residual is small, white and normal, so that no structure is left to find."""
    if fit.error < FLOOR or fit.error > _SMALL:
        return fit.error < FLOOR
    for row in np.concatenate(fit.innovations(), axis=1):
        values = row[row != 0]
        products = [values[lag:] @ values[:-lag] for lag in range(1, _LAGS + 1)]
        lags = np.array(products) / (values @ values)
        doubt = 1 / np.sqrt(len(values))
        if (
            lags @ lags > _WHITE[0] + _WHITE[1] * doubt**2
            or abs(scipy.stats.kurtosis(values)) > _NORMAL[0] + _NORMAL[1] * doubt
        ):
            return False
    return True


def _try(structures: list[Structure], table: Table, context: Context) -> None:
    """Trains each structure briefly from each of its starts, and then grows those that promise."""
    budget, found = context.budget, []
    for number, structure in enumerate(structures):
        budget.note, fits = structure.name, []
        with budget.share(1 / (len(structures) - number + _ONE_LEADER)):
            starts = structure.starts(context, table.ranked()[0]) if budget.left else ()
            for start in filter(context.allows, starts):
                with budget.share(_ONE_START):
                    fits.append(table.add(context.train(start, tolerance=_STALLED)))
                needed = min(table.ranked()[0].error + _HOPELESS, table[()].error - _PROMISING)
                is_hopeless = best_of(*fits).error > needed
                if not budget.left or is_noise(fits[-1]) or (is_hopeless and len(fits) > 1):
                    break
        found += [best_of(*fits)] if fits else []
    _grow_leaders(table, context, found, _FIRST_ROUNDS)


def _grow_leaders(table: Table, context: Context, fits: Iterable[Fit], rounds: int) -> None:
    for fit in sorted(fits, key=lambda fit: fit.error):
        best = table.ranked()[0]
        if fit in table.grown or (fit is not table.choose() and is_noise(table.choose())):
            continue
        if fit.error < min(table[()].error - _PROMISING, best.error + _FAR_BEHIND):
            context.budget.note = ", ".join(fit.cascade.structure)
            with context.budget.share(_ONE_LEADER):
                grown = table.add(
                    grow(fit, context, rounds if fit.error < best.error + _CLOSE else 1)
                )
                if grown.score > fit.score - _PROMISING and context.budget.left:
                    table.grown.add(grown)


def _extend(table: Table, context: Context) -> bool:
    """Adds one thing to the best cascade. Returns whether that paid."""
    base, budget, fits = table.ranked()[0], context.budget, []
    if not base.cascade.structure or base.error > table[()].error - TOLERANCE / 2:
        return False
    if base.cascade.has_network:  # It can be any of them itself, so it only grows.
        return table.add(grow(base, context, _FIRST_ROUNDS)).error < base.error - TOLERANCE / 2
    for cascade in filter(context.allows, neighbours.extensions(base, context)):
        if not budget.left:
            break
        budget.note = ", ".join(cascade.structure)
        with budget.share(_ONE_EXTENSION):
            fits.append(table.add(context.train(cascade, *_EXTENDING, tolerance=_STALLED)))
    if not fits or best_of(*fits).error > base.error - _PROMISING:
        return False
    with budget.share(_ONE_START):
        grown = table.add(grow(best_of(*fits), context, _FIRST_ROUNDS))
    return grown.error < base.error - TOLERANCE / 2


def _reduce(table: Table, context: Context) -> bool:
    """A larger structure may only have been the way to a smaller one. Returns whether it was."""
    base = table.choose()
    smaller = neighbours.reductions(base, context) if context.budget.left else ()
    for cascade in filter(context.allows, smaller):
        with context.budget.share(_ONE_REDUCTION):
            fit = table.add(context.train(cascade, *_REDUCING, tolerance=_STALLED))
            if base.error + TOLERANCE / 2 < fit.error < base.error + _FAR_BEHIND:
                table.add(grow(fit, context, 1))
        if table.choose().cascade.nonlinearities != base.cascade.nonlinearities:
            return True
    return False
