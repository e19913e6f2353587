"""A cascade's neighbours: with one thing more, or one thing less."""

from collections.abc import Iterator

from harmonium_jax.discovery.blocks.curve import Curve
from harmonium_jax.discovery.blocks.drives import Carrier, Hysteresis
from harmonium_jax.discovery.blocks.envelope import Gain
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.cascade import Cascade, Trial
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.curves import straight
from harmonium_jax.discovery.linear import block_of
from harmonium_jax.discovery.poles import fit_poles, spread_sections
from harmonium_jax.discovery.records import with_signals

_PLAYS = 8


def with_hysteresis(cascade: Cascade, context: Context) -> Cascade:
    settling = min(64, len(context.windows[0]) // 30)
    return cascade.splice(0, 0, Hysteresis.over(context.inputs, _PLAYS, settling))


def extensions(base: Trial, context: Context) -> Iterator[Cascade]:
    """The same function, with one more curve, filter, stage of both, or hysteresis."""
    cascade, blocks = base.cascade, base.cascade.blocks
    if "hysteresis" not in cascade.structure:
        yield with_hysteresis(cascade, context)
    for is_end in (True, False):
        index = len(blocks) if is_end else int(isinstance(blocks[0], Hysteresis))
        xs, neighbour = cascade.signals(context.windows, index), blocks[-1 if is_end else index]
        curve = straight(xs, context)
        if not isinstance(neighbour, Curve | Gain):
            yield cascade.splice(index, index, curve)
        plain = Filter.identity(len(xs[0])).with_taps(min(context.records.margin, 2), 2)
        plain = plain.with_section(spread_sections(base.residuals(), 1)[0])
        if isinstance(neighbour, Filter):
            yield cascade.splice(index, index, *((curve, plain) if is_end else (plain, curve)))
        elif not isinstance(neighbour, Carrier):
            yield cascade.splice(index, index, plain)


def reductions(base: Trial, context: Context) -> Iterator[Cascade]:
    """Without one of several curves, or with a mere gain for a filter beside an inner curve."""
    cascade, blocks = base.cascade, base.cascade.blocks
    for index, block in enumerate(blocks):
        if isinstance(block, Curve | Gain | Hysteresis) and len(cascade.nonlinearities) > 1:
            yield _without(cascade, index, context)
        elif isinstance(block, Filter) and len(blocks) == 3 and index != 1 and block.has_memory:
            power = (block.response(block.num_taps + 64) ** 2).sum(axis=(0, 1))
            if "inner curve" in cascade.structure and power.max() > 0.5 * power.sum():
                delay = block.delay + int(power.argmax())
                gain = Filter.identity(1).replace(delay=delay)
                yield _merge(cascade, index, index + 1, gain, context)


def _without(cascade: Cascade, index: int, context: Context) -> Cascade:
    """The filters on either side of a block take over its linear part."""
    filters = {
        i: b for i, b in enumerate(cascade.blocks) if isinstance(b, Filter) and abs(i - index) == 1
    }
    if len(filters) == 2:
        targets = cascade.signals(context.windows, index + 2)
        front = context.with_best_filter(*cascade.blocks[: index - 1], targets=targets)
        return cascade.splice(0, index + 2, *front.blocks)
    other, like = next(iter(filters.items()), (index, Filter.identity(1)))
    return _merge(cascade, min(index, other), max(index, other) + 1, like, context)


def _merge(cascade: Cascade, start: int, stop: int, like: Filter, context: Context) -> Cascade:
    """In place of some blocks, the nearest filter with the poles and the lags of `like`."""
    xs, ys = (cascade.signals(context.windows, end) for end in (start, stop))
    sizes = {"delay": like.delay, "num_taps": like.num_taps, "integrators": like.integrators}
    windows = with_signals(context.windows, xs, ys)
    nearest = fit_poles(windows, like.sections, context.budget, rounds=0, **sizes)
    return cascade.splice(start, stop, block_of(nearest))
