"""Changes to a cascade's filters, and cascades with one part less."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.records import with_signals
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.linear.orders import filter_of, find_linear
from harmonium_jax.discovery.linear.poles import fit_poles, spread_sections
from harmonium_jax.discovery.structures.base import Context

_MANY_TAPS = 8
_BLUR, _DEEPEST_BLUR = 0.6, -50.0  # A simpler filter must match to this part of the error in dB.
_LOST = 0.02  # Of the error's power. Taps at either end that make less are dropped.
_PLACES = 5  # A new section goes to one of this many, where the residual's power is.

Edit = Callable[[Fit, int, Context], Cascade | None]


def edits(cascade: Cascade) -> Iterator[tuple[int, Edit]]:
    """Each block's ways to grow. Curves are first: a filter shows its order once they are right."""
    blocks = cascade.blocks
    for index in sorted(range(len(blocks)), key=lambda i: (not blocks[i].is_static, -i)):
        own = list(blocks[index].moves())
        if blocks[index].is_linear and not cascade.integrates_network:
            own += [_search_again] * (index >= len(blocks) - 2)
            own += [_simplify, _lengthen, _add_section] * (index < len(blocks) - 1)
            own += [_trim] * (len(blocks) > 2)
        yield from ((index, edit) for edit in own)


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
            earliest=min(block.delay, 0),
            taps=block.num_taps * block.num_inputs * 2 // 3,
            integrator=None,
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


def reductions(context: Context, base: Fit) -> Iterator[Cascade]:
    """Without one of several nonlinearities, or with a mere gain for a filter beside a curve."""
    cascade, blocks = base.cascade, base.cascade.blocks
    block: Any
    for index, block in enumerate(blocks):
        if (block.is_static or block.is_first) and len(cascade.nonlinearities) > 1:
            if len(block.run(x := cascade.run(context.segments[0], index), (-1, 0))) == len(x):
                yield _without(cascade, index, context)
        elif block.is_linear and len(blocks) == 3 and index != 1 and block.has_memory:
            power = (block.main_response() ** 2).sum(axis=(0, 1))
            if blocks[1].is_static and power.max() > 0.5 * power.sum():
                gain = FilterBlock.identity(1).replace(delay=block.delay + int(power.argmax()))
                yield _merge(cascade, index, index + 1, gain, context)


def _without(cascade: Cascade, index: int, context: Context) -> Cascade:
    """The filters on either side of a block take over its linear part."""
    filters: dict[int, Any] = {
        i: b for i, b in enumerate(cascade.blocks) if b.is_linear and abs(i - index) == 1
    }
    if len(filters) == 2:
        targets = cascade.signals(context.segments, index + 2)
        front = context.with_best_filter(*cascade.blocks[: index - 1], targets=targets)
        return cascade.splice(0, index + 2, *front.blocks)
    other, like = next(iter(filters.items()), (index, FilterBlock.identity(1)))
    return _merge(cascade, min(index, other), max(index, other) + 1, like, context)


def _merge(cascade: Cascade, start: int, stop: int, like: FilterBlock, context: Context) -> Cascade:
    """In place of some blocks, the nearest filter with the poles and the lags of `like`."""
    xs, ys = (cascade.signals(context.segments, end) for end in (start, stop))
    sizes = {"delay": like.delay, "num_taps": like.num_taps, "integrators": like.integrators}
    segments = with_signals(context.segments, xs, ys)
    nearest = fit_poles(segments, like.sections, context.budget, rounds=0, **sizes)
    return cascade.splice(start, stop, filter_of(nearest))
