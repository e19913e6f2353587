"""The search: one best-first loop, which spends one budget on the moves that are offered."""

import collections
import logging
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.stats

from harmonium_jax.discovery.estimation.fit import FLOOR, Fit
from harmonium_jax.discovery.search.moves import complexity, offers
from harmonium_jax.discovery.search.selection import Scored, choose
from harmonium_jax.discovery.structures.base import Context

_HOPELESS = 6.0  # In dB, for a move's handicap and fatigue together.
_RESTORING = 1.0  # In dB. A gain of this much takes 63% off the fatigue of its group's moves.
_ONE_MOVE = 0.35  # Of the budget that is left, so that a slow move leaves time for the others.
_SMALL = -20.0  # In dB. A larger residual may look like noise, and be a distortion.
_LAGS = 8
_log = logging.getLogger("harmonium_jax.discover")


def search(first: Iterable[Scored], context: Context) -> list[Scored]:
    """The best candidate of each family, from the linear models and the user's own on.

    The next move is the one with the least sum of how far its parent is behind the best, how
    little it has gained lately, and its own cost.
    """
    table = {each.family: each for each in first}
    fatigue: dict[tuple, dict[str, float]] = collections.defaultdict(dict)
    tries: dict[tuple, Iterator[Fit] | None] = {}  # What each move has left to try on each parent.
    while context.budget.left:
        winner, queue = choose(table.values()), []
        for move in offers(list(table.values()), winner, is_noise(winner.fits[0]), context):
            doubt = move.behind + fatigue[move.group].get(move.name, 0)
            if doubt < _HOPELESS and tries.get((move.parent, move.name), True):
                queue.append((doubt + move.cost, move))
        if not queue:
            break
        _, move = min(queue, key=lambda entry: entry[0])
        parent, context.budget.note = move.parent, ", ".join(move.parent.structure) or move.name

        with context.budget.share(_ONE_MOVE):
            left = tries[parent, move.name] = tries.get((parent, move.name)) or move.fits(context)
            if (fit := next(left, None)) is None:
                tries[parent, move.name] = None
                continue
        found = Scored.of(fit, complexity(fit.cascade), context)
        _log.info("%7.2f dB  %s: %s", found.error, move.name, fit.describe())

        gain = 0.0
        if not fit.runs_away:
            rival = table.setdefault(found.family, found)
            gain = max(_charged(parent if rival is found else rival) - _charged(found), 0)
            table[found.family] = min(rival, found, key=_charged)
        fatigue[move.group][move.name] = fatigue[move.group].get(move.name, 0) + move.tiring
        for tired in (fatigue[group] for group in {move.group, found.family}):
            tired |= {name: each * np.exp(-gain / _RESTORING) for name, each in tired.items()}
    return [each.completed for each in table.values()]


def _charged(candidate: Scored) -> float:
    """The score, plus Akaike's charge for its size: of many tries, one validates well by luck."""
    samples = sum(int(each.known.sum()) for each in candidate.fits[0].segments)
    return candidate.error + 20 / np.log(10) * candidate.fits[0].cascade.size / samples


def is_noise(fit: Fit) -> bool:
    """Whether the residual is small, white and normal, so that no structure is left to find."""
    if not FLOOR < fit.error < _SMALL:
        return fit.error <= FLOOR
    for row in np.concatenate(fit.innovations, axis=1):
        values = row[row != 0]
        lags = np.array([values[lag:] @ values[:-lag] for lag in range(1, _LAGS + 1)])
        # Each bound is what does not matter, plus what chance adds.
        is_white = np.sum((lags / (values @ values)) ** 2) < 0.01 + 20 / len(values)
        if not (is_white and abs(scipy.stats.kurtosis(values)) < 0.1 + 15 / len(values) ** 0.5):
            return False
    return True
