"""A cascade's neighbours: with one thing more, or one thing less."""

from collections.abc import Iterator
from typing import Any

from harmonium_jax.discovery.data.records import with_signals
from harmonium_jax.discovery.estimation.attempt import Attempt
from harmonium_jax.discovery.linear.orders import filter_of
from harmonium_jax.discovery.linear.poles import fit_poles
from harmonium_jax.discovery.links.cascade import Cascade
from harmonium_jax.discovery.links.filter import FilterLink
from harmonium_jax.discovery.structures import BUILT_IN
from harmonium_jax.discovery.structures.base import Context


def extensions(base: Attempt, context: Context) -> Iterator[Cascade]:
    for structure in reversed(BUILT_IN):
        yield from structure.extensions(context, base)


def reductions(base: Attempt, context: Context) -> Iterator[Cascade]:
    """Without one of several nonlinearities, or with a mere gain for a filter beside a curve."""
    cascade, links = base.cascade, base.cascade.links
    link: Any
    for index, link in enumerate(links):
        if (link.is_static or link.is_first) and len(cascade.nonlinearities) > 1:
            if len(link.run(x := cascade.run(context.stretches[0], index), (-1, 0))) == len(x):
                yield _without(cascade, index, context)
        elif link.is_linear and len(links) == 3 and index != 1 and link.has_memory:
            power = (link.main_response() ** 2).sum(axis=(0, 1))
            if links[1].is_static and power.max() > 0.5 * power.sum():
                gain = FilterLink.identity(1).replace(delay=link.delay + int(power.argmax()))
                yield _merge(cascade, index, index + 1, gain, context)


def _without(cascade: Cascade, index: int, context: Context) -> Cascade:
    """The filters on either side of a link take over its linear part."""
    filters: dict[int, Any] = {
        i: b for i, b in enumerate(cascade.links) if b.is_linear and abs(i - index) == 1
    }
    if len(filters) == 2:
        targets = cascade.signals(context.stretches, index + 2)
        front = context.with_best_filter(*cascade.links[: index - 1], targets=targets)
        return cascade.splice(0, index + 2, *front.links)
    other, like = next(iter(filters.items()), (index, FilterLink.identity(1)))
    return _merge(cascade, min(index, other), max(index, other) + 1, like, context)


def _merge(cascade: Cascade, start: int, stop: int, like: FilterLink, context: Context) -> Cascade:
    """In place of some links, the nearest filter with the poles and the lags of `like`."""
    xs, ys = (cascade.signals(context.stretches, end) for end in (start, stop))
    sizes = {"delay": like.delay, "num_taps": like.num_taps, "integrators": like.integrators}
    stretches = with_signals(context.stretches, xs, ys)
    nearest = fit_poles(stretches, like.sections, context.budget, rounds=0, **sizes)
    return cascade.splice(start, stop, filter_of(nearest))
