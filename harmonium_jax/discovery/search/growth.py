"""Finding a cascade's sizes: each block is enlarged in turn, and what validates is kept."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.records import with_signals
from harmonium_jax.discovery.estimation.fit import FLOOR, Fit, best_of
from harmonium_jax.discovery.linear.orders import filter_of, find_linear
from harmonium_jax.discovery.linear.poles import spread_sections
from harmonium_jax.discovery.structures.base import Context

_WORTH_A_ROUND, _WORTH_A_MOVE = 0.4, 0.1  # In dB.
_MANY_TAPS = 8
_BLUR, _DEEPEST_BLUR = 0.6, -50.0  # A simpler filter must match to this part of the error in dB.
_LOST = 0.02  # Of the error's power. Taps at either end that make less are dropped.
_STALLED = 0.04  # In dB over three steps.
_PLACES = 5  # A new section goes to one of this many, where the residual's power is.

_Move = Callable[[Fit, int, Context], Cascade | None]


def grow(fit: Fit, context: Context, rounds: int) -> Fit:
    """A move that fails twice in a row is dropped. A network's moves are random, and may fail by
    chance, so it also goes on after a round that gained little."""
    failures: Counter[tuple[int, _Move]] = Counter()
    for _ in range(rounds):
        before = fit.score
        for index, move in list(_moves(fit.cascade)):
            if not context.budget.left or fit.error < FLOOR:
                return fit
            if (
                failures[index, move] < 2
                and (moved := move(fit, index, context))
                and context.allows(moved)
            ):
                grown = context.train(moved, tolerance=_STALLED)
                has_failed = grown.score > fit.score - _WORTH_A_MOVE
                failures[index, move] = (failures[index, move] + 1) * has_failed
                fit = best_of(fit, grown)
        if fit.score > before - _WORTH_A_ROUND and not fit.cascade.has_network:
            break
    return fit


def _moves(cascade: Cascade) -> Iterator[tuple[int, _Move]]:
    """Curves come first, since a filter shows its order only once they are right."""
    blocks = cascade.blocks
    for index in sorted(
        range(len(blocks)), key=lambda index: (not blocks[index].is_static, -index)
    ):
        moves, is_last = list(blocks[index].moves()), index == len(blocks) - 1
        if blocks[index].is_linear:
            moves += [_search_again] * (index >= len(blocks) - 2)
            moves += [] if is_last else [_simplify, _lengthen, _add_section]
            moves += [_trim] * (len(blocks) > 2)
        yield from ((index, move) for move in moves)


def _search_again(fit: Fit, index: int, context: Context) -> Cascade | None:
    """With less distortion in the way, the last filter shows more of its delay and its order."""
    cascade, segments = fit.cascade, context.segments
    front, after = cascade.blocks[:index], cascade.blocks[index + 1 :]
    if not after:
        return context.with_best_filter(*front)
    targets = []
    for each, x in zip(segments, cascade.signals(segments, index + 1), strict=True):
        error = (each.y - after[0].run(x, each.key)) * (
            each.settled(cascade.settling) | each.validation
        )
        if (change := after[0].pull_back(x, error)) is None:
            return None
        targets.append(x + change)
    return Cascade((*context.with_best_filter(*front, targets=targets).blocks, *after))


def _simplify(fit: Fit, index: int, context: Context) -> Cascade | None:
    """Puts in place of many taps a smaller filter that does nearly the same.

    Noise is added to what it must match, to hide what the taps do where the input is weak.
    """
    block: Any = fit.cascade.blocks[index]
    if block.num_taps < _MANY_TAPS:
        return None
    xs, ys = (fit.cascade.signals(context.segments, stop) for stop in (index, index + 1))
    level = np.concatenate(ys, axis=1).std() * 10 ** (max(fit.error, _DEEPEST_BLUR) * _BLUR / 20)
    noisy = [y + level * context.random.normal(size=y.shape) for y in ys]
    segments = [
        w.replace(training=w.training & w.settled(fit.cascade.settling)) for w in context.segments
    ]
    found = find_linear(
        with_signals(segments, xs, noisy),
        context.limits._replace(
            earliest=min(block.delay, 0), taps=block.num_taps * block.num_inputs * 2 // 3
        ),
        context.budget,
    )
    return fit.cascade.swap(index, filter_of(found.best))


def _lengthen(fit: Fit, index: int, context: Context) -> Cascade | None:
    block: Any = fit.cascade.blocks[index]
    before = min(2, max(context.records.margin + fit.cascade.delay, 0))
    if block.num_taps * block.num_inputs > context.limits.taps:
        return None
    return fit.cascade.swap(index, block.with_taps(before, max(3, block.num_taps // 3)))


def _add_section(fit: Fit, index: int, context: Context) -> Cascade:
    options = spread_sections(fit.residuals(), _PLACES)
    omega = options[context.random.integers(len(options)), 0]
    section = np.array([omega, min(omega * (1 + omega / 2), 1 + omega**2 / 2)])
    block: Any = fit.cascade.blocks[index]
    return fit.cascade.swap(index, block.with_section(section))


def _trim(fit: Fit, index: int, context: Context) -> Cascade | None:
    """Drops the taps at either end that are lost in the error."""
    block: Any = fit.cascade.blocks[index]
    power = (block.main_response() ** 2).sum(axis=(0, 1))
    limit = _LOST * power.sum() * 10 ** (fit.error / 10)
    taps = (block.gains[..., : block.num_taps] ** 2).sum(axis=(0, 1))
    before = min(int(np.searchsorted(np.cumsum(power), limit)), block.num_taps - 1)
    after = int(np.searchsorted(np.cumsum(taps[:before:-1]), limit))
    return fit.cascade.swap(index, block.with_taps(-before, -after)) if before + after else None
