"""The candidates that need no search: a constant, the linear families, and the user's own."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.disturbance import fit_whitening, slow_whitening
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import Fit, best_of
from harmonium_jax.discovery.linear import simple, unstable
from harmonium_jax.discovery.linear.orders import filter_of, find_linear
from harmonium_jax.discovery.search.cleaning import Log
from harmonium_jax.discovery.search.moves import complexity
from harmonium_jax.discovery.search.selection import Refit, Scored, choose, retrain
from harmonium_jax.discovery.structures import module
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.features import FrontEnd

_FILTERS = "two poles", "poles", "FIR", "integrator"  # A structure can start from these.


def linear_candidates(log: Log, context: Context) -> tuple[list[Scored], Context]:
    """Each family under the plain loss, and under a whitened one if the residual is slow.

    The context that is returned starts the structures from the filter that validates. In open loop
    it has the plain loss, since whitening lifts a distortion above the signal.
    """
    is_closed = log.control == "closed"
    context = dataclasses.replace(context, is_closed=is_closed)
    budget, plain = context.budget, _families(context, {})
    table = [_scored(fit, name, context) for name, fit in plain.items()]

    if not context.limits.integrator:
        delay = filter_of(context.linear.poles).delay
        order, arx = simple.best_arx(context.segments, delay, budget)
        refit = lambda _, segments, __: simple.fit_arx(segments, order, delay, budget)  # noqa: E731
        table.append(_scored(arx, "ARX", context, refit))
    if not (is_closed or context.limits.integrator):  # Otherwise the input is known to act.
        constant = _constant(None, context.segments, context)
        table.append(Scored.of(constant, 0, context, "constant", _constant))
    if is_closed and (fit := unstable.find(context.segments, budget)):
        again = lambda fit, segments, _: unstable.refit(fit, segments, budget)  # noqa: E731
        table.append(_scored(fit, "unstable", context, again))

    # A model with many poles would take up the drift that the whitening is meant to find.
    stiff = [each.fits[0] for each in table if each.name in ("one lag", "two lags", "ARX")]
    fit = best_of(*stiff or plain.values())
    whitening = (fit_whitening if is_closed else slow_whitening)(fit.disturbances())
    if len(whitening) > 1:  # That fit followed the disturbance, so it is estimated once more.
        fit = simple.settle(fit.cascade, segments := context.under(whitening).segments, budget)
        lags = simple.fit_lags(Fit(context.linear.poles.cascade, segments), context.limits, budget)
        better = fit_whitening(min([fit, *lags], key=lambda each: each.error).disturbances())
        other = context.under(better if len(better) > 1 else whitening)
        other.linear = find_linear(other.segments, context.limits, budget)
        fits = _families(other, plain).items()
        table += [_scored(fit, name, other) for name, fit in fits]
    filters = (e for e in table if e.name in _FILTERS and (is_closed or not e.is_whitened))
    root = choose(each.completed for each in filters)
    linear = root.context.linear._replace(best=(best := root.fits[0]))
    if len(filter_of(best).sections) and not best.cascade.integrates:
        linear = linear._replace(poles=best)
    return table, dataclasses.replace(root.context, linear=linear)


def own_candidates(own: Sequence[FrontEnd], log: Log, context: Context) -> Iterator[Scored]:
    """From the user's values, whatever the budget, and then from others near them."""
    for front_end in own:
        for first, *others in module.starts(front_end, context, log.scalings):
            with context.budget.at_least():
                fits = [context.train(first)]
            fit = best_of(*fits, *(context.train(each) for each in others if context.budget.left))
            yield Scored.of(fit, complexity(fit.cascade), context)


def _scored(fit: Fit, name: str, context: Context, refit: Refit = retrain) -> Scored:
    return Scored.of(fit, complexity(fit.cascade), context, name, refit)


def _families(context: Context, plain: dict[str, Fit]) -> dict[str, Fit]:
    """A whitened loss has poor minima, so the lags also start from the `plain` ones."""
    linear, budget = context.linear, context.budget
    integrating = {"integrator": linear.integrating} if linear.integrating else {}
    if context.limits.integrator:
        return integrating
    two = linear.by_order[0]
    fits = dict(
        zip(("one lag", "two lags"), simple.fit_lags(two, context.limits, budget), strict=False)
    )
    for name in fits.keys() & plain.keys():
        fits[name] = best_of(fits[name], simple.settle(plain[name].cascade, two.segments, budget))
    if fits:
        two = best_of(two, simple.with_zeros(fits["two lags"], budget))
    poles = best_of(linear.poles, two)
    if filter_of(poles).order > 2:
        fits["two poles"] = two
    return fits | {"poles": poles, "FIR": linear.taps} | integrating


def _constant(_: Fit | None, segments: list[Segment], context: Context) -> Fit:
    """The model that ignores the input."""
    inputs, outputs = len(segments[0].x), len(segments[0].y)
    block = FilterBlock.identity(inputs).replace(weights=np.zeros((outputs, inputs + 1)))
    return Fit.of(Cascade((block,)), segments, context.budget)
