"""The moves that the search may make: start a structure, grow it, extend it, or change its loss."""

import functools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.disturbance import slow_whitening
from harmonium_jax.discovery.data.records import PLAIN
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.search.edits import Edit, edits, reductions
from harmonium_jax.discovery.search.selection import Scored, choose
from harmonium_jax.discovery.structures import BUILT_IN
from harmonium_jax.discovery.structures.base import Cascades, Context
from harmonium_jax.discovery.structures.module import ModuleBlock

_PROMISING = 0.1  # In dB. A candidate that gains less over its own parts is not grown.
_ONCE, _TWICE = 8.0, 3.0  # The fatigue from a try. Starts and random moves may fail by chance.
_LATE = 3.0  # The cost of a move that is best made on a grown candidate.
_COMPLEXITY = {structure.name: structure.complexity for structure in BUILT_IN}


class Move(NamedTuple):
    """With no `cascades`, it changes its parent's loss. The numbers are in dB.

    `behind` is its parent's handicap, and `tiring` the fatigue from each try.
    """

    parent: Scored
    name: str
    cascades: Cascades | None
    behind: float
    cost: float = 0.0
    tiring: float = _ONCE

    @property
    def group(self) -> tuple:
        """A gain makes the moves of its group worth trying again. Each start is on its own."""
        return self.parent.family if self.parent.structure else (self.name,)

    def fits(self, context: Context) -> Iterator[Fit]:
        fit = self.parent.fits[0]
        if self.cascades is not None:
            context = context.under(fit.whitening)
            yield from map(context.train, filter(context.allows, self.cascades(context, fit)))
        elif self.parent.is_whitened:
            yield context.under(PLAIN).train(fit.cascade)
        elif len(whitening := slow_whitening(fit.disturbances())) > 1:
            yield context.under(whitening).train(fit.cascade)


def offers(table: list[Scored], winner: Scored, is_done: bool, context: Context) -> Iterator[Move]:
    """Once only noise is left, it tries only what is simpler, and the cheapest structures."""
    yield Move(winner, "reduce", reductions, 0, _LATE)
    root = next(each for each in table if each.fits[0] is context.linear.best)
    structures = [each for each in BUILT_IN if each.name in context.allowed]
    for each in structures:
        if not is_done or each.cost == min(other.cost for other in structures):
            name = each.starts.__name__.strip("_")
            yield Move(root, name, each.starts, _TWICE * is_done, each.cost, _TWICE)
    if is_done:
        return
    # Structures grow under the root's loss. The other one is tried on what they become.
    table = [each for each in table if each.is_whitened == root.is_whitened]
    best, winner = min(each.error + each.complexity for each in table), choose(table)
    for parent in sorted((each for each in table if each.structure), key=lambda each: each.error):
        behind = parent.error + parent.complexity - best
        behind /= 1 + parent.fits[0].cascade.has_network  # One more state can gain it much.
        if parent.error < min(e.error for e in table if _is_part(e, parent)) - _PROMISING:
            for index, edit in edits(parent.fits[0].cascade):
                name = f"{edit.__name__.strip('_')} {index}"
                tiring = _TWICE if parent.fits[0].cascade.blocks[index].is_network else _ONCE
                yield Move(parent, name, functools.partial(_edited, edit, index), behind, 0, tiring)
        yield Move(parent, "other loss", None, behind + _LATE)
    if winner.structure and not winner.fits[0].cascade.has_network:  # That can be any of them.
        for each in structures:
            yield Move(winner, each.extensions.__name__, each.extensions, 0, _LATE)


def _is_part(part: Scored, whole: Scored) -> bool:
    return Counter(part.family[1]) < Counter(whole.family[1])


def _edited(edit: Edit, index: int, context: Context, fit: Fit) -> Iterator[Cascade]:
    """A network's edits are random, so they can be tried again."""
    while cascade := edit(fit, index, context):
        yield cascade
        if not fit.cascade.blocks[index].is_network:
            return


def complexity(cascade: Cascade) -> float:
    """A linear model's grows with its size. The user's own equations are the simplest.

    An integrator after a network is simpler than a network that makes its own.
    """
    if not cascade.structure:
        size = np.log2(cascade.size) / 10
        return float(size + 0.3 * cascade.integrates + cascade.predicts)
    total = sum(_COMPLEXITY.get(name, 0.05) for name in cascade.structure)
    total += (len(cascade.nonlinearities) - len(cascade.structure)) / 2  # More of a kind.
    if isinstance(cascade.blocks[0], ModuleBlock):
        return total + 0.85 * (len(cascade.blocks) > 1)
    return float(np.round(total - cascade.integrates_network / 2, 2))
