"""Finding a cascade's sizes: each block is enlarged in turn, and what validates is kept."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.blocks.curve import Curve
from harmonium_jax.discovery.blocks.envelope import Gain
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.blocks.loop import Loop
from harmonium_jax.discovery.cascade import FLOOR, Cascade, Trial, best_of
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.linear import block_of, find_linear
from harmonium_jax.discovery.poles import spread_sections
from harmonium_jax.discovery.records import with_signals

_WORTH_A_ROUND = 0.4  # In dB.
_MOST_KNOTS = 60
_MOST_UNITS = 40
_MOST_PAIRS = 60
_LOOP_STEPS, _STEPS = 60, 12

_Move = Callable[[Trial, int, Context], Cascade | None]


def steps_for(cascade: Cascade) -> dict[str, int]:
    """A network converges slowly and unevenly. The other blocks are nearly linear in theirs."""
    is_slow = any(isinstance(block, Loop) for block in cascade.blocks)
    is_slow |= len(cascade.nonlinearities) > 1
    return {"steps": _LOOP_STEPS, "patience": 15} if is_slow else {"steps": _STEPS, "patience": 4}


def grow(trial: Trial, context: Context, rounds: int) -> Trial:
    """A move that fails twice is not tried again."""
    failures: Counter[tuple[int, _Move]] = Counter()
    for _ in range(rounds):
        before = trial.score
        for index, move in list(_moves(trial.cascade)):
            if not context.budget.left or trial.error < FLOOR:
                return trial
            if failures[index, move] < 2 and (moved := move(trial, index, context)):
                grown = context.train(moved, **steps_for(moved), tolerance=0.04)
                failures[index, move] += grown.score > trial.score - 0.1
                trial = best_of(trial, grown)
        if trial.score > before - _WORTH_A_ROUND:
            break
    return trial


def _moves(cascade: Cascade) -> Iterator[tuple[int, _Move]]:
    blocks = cascade.blocks
    curves = [index for index, block in enumerate(blocks) if isinstance(block, Curve)]
    if curves:
        yield 0, _refine_curves
    for index, block in reversed(list(enumerate(blocks))):
        if isinstance(block, Filter):
            is_last = index == len(blocks) - 1
            if is_last or (index == len(blocks) - 2 and index + 1 in curves):
                yield index, _search_again
            else:
                yield index, _simplify
            if not is_last:
                yield from ((index, move) for move in (_lengthen, _add_section))
            if len(blocks) > 2:
                yield index, _trim
        elif isinstance(block, Loop):
            yield from ((index, move) for move in (_add_units, _add_state))
        elif isinstance(block, Gain):
            yield from ((index, move) for move in (_raise_degree, _add_pairs))


def _swap(trial: Trial, index: int, block: Block) -> Cascade:
    return trial.cascade.splice(index, index + 1, block)


def _block(trial: Trial, index: int) -> Any:
    return trial.cascade.blocks[index]


def _refine_curves(trial: Trial, _: int, context: Context) -> Cascade | None:
    cascade = trial.cascade
    for index, block in enumerate(cascade.blocks):
        if isinstance(block, Curve) and block.knots.shape[1] < _MOST_KNOTS:
            finer = block.refined(cascade.signals(context.windows, index))
            cascade = cascade.splice(index, index + 1, finer)
    return None if cascade is trial.cascade else cascade


def _search_again(trial: Trial, index: int, context: Context) -> Cascade:
    """With less distortion in the way, the last filter shows more of its delay and its order."""
    front, after = trial.cascade.blocks[:index], trial.cascade.blocks[index + 1 :]
    if not after:
        return context.with_best_filter(*front)
    curve, targets = _block(trial, index + 1), []
    for window, x in zip(
        context.windows, trial.cascade.signals(context.windows, index + 1), strict=True
    ):
        value, slope = curve.evaluate(x)  # A damped Newton step takes the error back through it.
        softening = 0.1 * np.mean(slope**2, axis=1, keepdims=True) + 1e-12
        error = (window.y - value) * (window.settled(trial.cascade.settling) | window.validation)
        targets.append(x + error * slope / (slope**2 + softening))
    return Cascade((*context.with_best_filter(*front, targets=targets).blocks, curve))


def _simplify(trial: Trial, index: int, context: Context) -> Cascade | None:
    """Puts in place of many taps a smaller filter that does nearly the same.

    Noise is added to what it must match, to hide what the taps do where the input is weak.
    """
    block = _block(trial, index)
    if block.num_taps < 8:
        return None
    xs, ys = (trial.cascade.signals(context.windows, stop) for stop in (index, index + 1))
    level = np.concatenate(ys, axis=1).std() * 10 ** (max(trial.error, -50) * 0.6 / 20)
    noisy = [y + level * context.random.normal(size=y.shape) for y in ys]
    windows = [w.replace(training=w.settled(trial.cascade.settling)) for w in context.windows]
    found = find_linear(
        with_signals(windows, xs, noisy),
        context.limits._replace(
            earliest=min(block.delay, 0), taps=block.num_taps * block.num_inputs * 2 // 3
        ),
        context.budget,
    )
    return _swap(trial, index, block_of(found.best))


def _lengthen(trial: Trial, index: int, context: Context) -> Cascade | None:
    block = _block(trial, index)
    before = min(2, max(context.records.margin + trial.cascade.delay, 0))
    if block.num_taps * block.num_inputs > context.limits.taps:
        return None
    return _swap(trial, index, block.with_taps(before, max(3, block.num_taps // 3)))


def _add_section(trial: Trial, index: int, context: Context) -> Cascade:
    options = spread_sections(trial.residuals(), 5)
    omega = options[context.random.integers(len(options)), 0]
    section = np.array([omega, min(omega * (1 + omega / 2), 1 + omega**2 / 2)])
    return _swap(trial, index, _block(trial, index).with_section(section))


def _trim(trial: Trial, index: int, context: Context) -> Cascade | None:
    """Drops the taps at either end that are lost in the error."""
    block = _block(trial, index)
    power = (block.response(block.num_taps + 256) ** 2).sum(axis=(0, 1))
    limit = 0.02 * power.sum() * 10 ** (trial.error / 10)
    taps = (block.gains[..., : block.num_taps] ** 2).sum(axis=(0, 1))
    before = min(int(np.searchsorted(np.cumsum(power), limit)), block.num_taps - 1)
    after = int(np.searchsorted(np.cumsum(taps[:before:-1]), limit))
    return _swap(trial, index, block.with_taps(-before, -after)) if before + after else None


def _add_units(trial: Trial, index: int, context: Context) -> Cascade | None:
    block = _block(trial, index)
    is_full = len(block.hidden) >= _MOST_UNITS
    return None if is_full else _swap(trial, index, block.with_units(8, context.random))


def _add_state(trial: Trial, index: int, context: Context) -> Cascade:
    block = _block(trial, index)
    rate = np.median(block.pace[: block.order]) * 10 ** context.random.uniform(-1, 0.3)
    return _swap(trial, index, block.with_state(min(rate, 0.8), context.random))


def _raise_degree(trial: Trial, index: int, context: Context) -> Cascade | None:
    block = _block(trial, index)
    if len(block.pairs) > 1 or block.weights.shape[2] > 8:
        return None
    return _swap(
        trial, index, block.replace(weights=np.pad(block.weights, [(0, 0), (0, 0), (0, 2)]))
    )


def _add_pairs(trial: Trial, index: int, context: Context) -> Cascade | None:
    """Gives the gain more memory: later terms first, and then the envelope's neighbours."""
    block = _block(trial, index)
    if len(block.pairs) > _MOST_PAIRS:
        return None
    reach = 1 + len(block.pairs) // 12
    earliest = -min(reach - 1, context.records.margin)
    lags = range(earliest, 2 + 2 * reach)
    pairs = [(k, m) for k in lags for m in lags if abs(k - m) <= min(reach, 2)]
    return _swap(trial, index, block.with_pairs(pairs))
