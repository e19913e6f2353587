"""A cascade's neighbours: with one thing more, or one thing less."""

from collections.abc import Iterator
from typing import Any

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.records import with_signals
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.linear.orders import filter_of
from harmonium_jax.discovery.linear.poles import fit_poles
from harmonium_jax.discovery.structures import BUILT_IN
from harmonium_jax.discovery.structures.base import Context


def extensions(base: Fit, context: Context) -> Iterator[Cascade]:
    for structure in reversed(BUILT_IN):
        yield from structure.extensions(context, base)


def reductions(base: Fit, context: Context) -> Iterator[Cascade]:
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
