"""Everything that may be chosen: each linear family and each structure, under two losses.

The plain loss is best where a model is only near the truth, and the whitened one where there is a
disturbance. Validation tells which.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.disturbance import (
    fit_whitening,
    mean_power,
    noise_level,
    prediction_errors,
)
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import PLAIN, Segment, with_whitening
from harmonium_jax.discovery.estimation.fit import FLOOR, Fit, best_of
from harmonium_jax.discovery.estimation.training import NEAR, disturbances, train
from harmonium_jax.discovery.linear import simple
from harmonium_jax.discovery.linear.alignment import SAMPLE
from harmonium_jax.discovery.linear.orders import filter_of, find_linear
from harmonium_jax.discovery.search.cleaning import Log
from harmonium_jax.discovery.search.exploration import complexity, search
from harmonium_jax.discovery.search.growth import grow
from harmonium_jax.discovery.search.selection import TOLERANCE, Evidence, Finalist, choose
from harmonium_jax.discovery.structures import module
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.features import FrontEnd

_MANY = 1_000  # Independent samples of a residual. With more, the plain loss is as good.
_FEW = 100  # With fewer, the plain loss is too rough to search under.
_NEAR, _MOST_RETRAINED = 3.0, 3  # Structures within this many dB also get the other loss.
_LINEAR, _OWN_SHARE, _SEARCH, _OTHER_LOSS = 0.25, 0.5, 0.75, 0.4  # Of the budget that is left.
_REFIT_STEPS = 12, 40  # On the same segments with more of their samples, and on others.
# Less complex than any built-in nonlinearity, which is at least 1. A user's own equations are the
# simplest model of all but the constant.
_CONSTANT, _OWN, _OWN_AND_FILTER = 0.0, 0.05, 0.9
_FAMILIES = {
    "one lag": 0.1,
    "two lags": 0.2,
    "two poles": 0.25,
    "poles": 0.3,
    "ARX": 0.4,
    "FIR": 0.5,
    "slow poles": 0.55,
    "integrator": 0.6,
}
_FILTERS = "two poles", "poles", "FIR", "slow poles", "integrator"
_CONVERGED = 0.01  # In dB over three steps.
# A network converges slowly, so its last fit goes on: for these steps, or steps times samples.
_NETWORK_STEPS, _NETWORK_WORK, _NETWORK_CONVERGED = 100, 500_000, 0.002
_BLIND = -1.0  # In dB. If no model does better under whitening, it lifts distortion, not the input.


def compete(log: Log, context: Context, own: Sequence[FrontEnd]) -> list[Evidence]:
    """The structures are searched under the loss that the best linear model had."""
    budget, is_closed = context.budget, log.control == "closed"
    with budget.share(_LINEAR):
        table = weigh([_constant(context), *_families(context)], context)
        contexts = [context]
        # A model with many poles would take up the drift that the whitening is meant to find.
        stiff = (e.finalist.fit for e in table if e.finalist.name in ("one lag", "two lags", "ARX"))
        if _needs_whitening(residuals := disturbances(best_of(*stiff), budget)) or is_closed:
            contexts = [*contexts[is_closed:], _whitened(residuals, context)]
            whitened = _families(contexts[-1], [each.finalist for each in table])
            # Under control the plain loss is biased, and the input is known to act.
            table = ([] if is_closed else table) + weigh(whitened, context)
    for number, front_end in enumerate(own):
        budget.note = type(front_end).__name__
        with budget.share(_OWN_SHARE / (len(own) - number)):
            table += weigh(_own(front_end, contexts, log), context)
    linear = choose([each for each in table if not each.structure], is_closed)
    is_disturbed = linear.is_whitened and _needs_whitening(residuals, _FEW)
    is_whitened = is_closed or (is_disturbed and linear.finalist.fit.error < _BLIND)
    context = _on_best_filter(contexts[-1 if is_whitened else 0], table, is_closed)
    with budget.share(_SEARCH):
        found = search(context)
    fits = [fit for fit in found.ranked() if fit.cascade.structure]
    if (best := found.ranked()[0]).error < found[()].error - TOLERANCE / 2:
        near = sorted((each for each in fits if each.error < best.error + _NEAR), key=complexity)
        residuals = disturbances(best, budget)
        losses = [fit_whitening(residuals)] * (is_closed or _needs_whitening(residuals))
        for whitening in losses + [PLAIN] * (is_whitened and not is_closed):
            with budget.share(_OTHER_LOSS):
                fits += _retrain(near[:_MOST_RETRAINED], whitening, context)
    return table + weigh([Finalist(each, _fit, complexity(each)) for each in fits], context)


def weigh(finalists: list[Finalist], context: Context) -> list[Evidence]:
    """On a short log, each is also fitted to the last split, whatever the budget."""
    table = []
    for finalist in finalists:
        fits = [finalist.fit]
        if context.records.is_short:
            whitening = finalist.fit.segments[0].whitening
            segments = with_whitening(context.records.pieces(SAMPLE, split=1), whitening)
            with context.budget.at_least():
                fits.append(finalist.fit(finalist.fit, segments, context))
        table.append(Evidence.of(finalist, fits))
    return table


def _on_best_filter(context: Context, table: list[Evidence], is_closed: bool) -> Context:
    """Structures start from the filter that validates, which may not be the one that fits best."""
    filters = [
        each
        for each in table
        if each.finalist.name in _FILTERS and each.finalist.fit.segments is context.segments
    ]
    best = choose(filters, is_closed).finalist.fit
    has_poles = len(filter_of(best).sections) and not best.cascade.integrates
    linear = context.linear._replace(best=best, poles=best if has_poles else context.linear.poles)
    return dataclasses.replace(context, linear=linear)


def _fit(fit: Fit, segments: list[Segment], context: Context) -> Fit:
    steps = _REFIT_STEPS[[s.key for s in segments] != [s.key for s in fit.segments]]
    options: dict[str, Any] = {"tolerance": _CONVERGED, "damping": NEAR, "stops_early": False}
    if fit.cascade.has_network and not any(each.validation.any() for each in segments):
        steps = int(np.clip(_NETWORK_WORK // context.records.size, steps, _NETWORK_STEPS))
        options["tolerance"] = _NETWORK_CONVERGED
    return train(fit.cascade, segments, context.budget, steps, **options)


def _needs_whitening(residuals: list[Signal], most: int = _MANY) -> bool:
    if mean_power(residuals) <= 10 ** (FLOOR / 10):
        return False
    energy = sum(np.sum(each**2) for each in residuals)
    is_slow = energy < most * len(residuals[0]) * noise_level(residuals)
    return bool(is_slow) and len(fit_whitening(residuals)) > 1


def _whitened(residuals: list[Signal], context: Context) -> Context:
    """Twice, since the first whitening comes from a model that followed the disturbance."""
    for sections in (2, context.limits.sections):
        segments = with_whitening(context.segments, fit_whitening(residuals))
        linear = find_linear(segments, context.limits._replace(sections=sections), context.budget)
        stable = best_of(linear.poles, linear.taps)
        residuals = min(residuals, disturbances(stable, context.budget), key=_unpredictable)
    return dataclasses.replace(context, linear=linear, segments=segments)


def _unpredictable(residuals: list[Signal]) -> float:
    """A model that follows a drift leaves less, but not less that its own past cannot tell."""
    return mean_power(prediction_errors(residuals, fit_whitening(residuals)))


def _retrain(fits: list[Fit], whitening: np.ndarray, context: Context) -> list[Fit]:
    context = dataclasses.replace(context, segments=with_whitening(context.segments, whitening))
    fits = [context.train(fit.cascade) for fit in fits]
    limit = min(fit.error for fit in fits) + _NEAR
    simplest = next((fit for fit in fits if fit.error < limit), None)
    return [grow(each, context, 2) if each is simplest else each for each in fits]


def _own(front_end: FrontEnd, contexts: list[Context], log: Log) -> list[Finalist]:
    """From the user's values and from others near them, and then under the other loss."""
    finalists, context = [], contexts[0]
    for starts in module.starts(front_end, context, log.scalings):
        with context.budget.at_least():
            fits = [context.train(starts[0])]
        fits += [context.train(start) for start in starts[1:] if context.budget.left]
        if len((best := best_of(*fits)).cascade.blocks) > 1:
            best = grow(best, context, 1)
        rank = _OWN if len(best.cascade.blocks) == 1 else _OWN_AND_FILTER
        others = [other.train(best.cascade) for other in contexts[1:]]
        finalists += [Finalist(fit, _fit, rank) for fit in (best, *others)]
    return finalists


def _families(context: Context, plain: Sequence[Finalist] = ()) -> list[Finalist]:
    """A whitened loss has poor minima, so the lags also start from the `plain` ones."""
    linear, segments, budget = context.linear, context.segments, context.budget
    fits = dict(zip(_FAMILIES, simple.fit_lags(linear.by_order[0], budget), strict=False))
    for name, start in ((each.name, each.fit) for each in plain if each.name in fits):
        fits[name] = best_of(fits[name], simple.settle(start.cascade, segments, budget))
    two = linear.by_order[0]
    if "two lags" in fits:
        two = best_of(two, simple.with_zeros(fits["two lags"], budget))
    poles = best_of(linear.poles, two)
    fits |= {"poles": poles, "FIR": linear.taps}
    if poles.slowness > 1:
        fits["slow poles"] = fits.pop("poles")
        quicker = [each for each in (two, *linear.by_order) if each.slowness <= 1]
        fits |= {"poles": best_of(*quicker)} if quicker else {}
    if filter_of(poles).order > 2 and fits.get("poles") is not two:
        fits["two poles"] = two
    fits |= {"integrator": linear.integrating} if linear.integrating else {}
    finalists = [Finalist(each, _fit, _FAMILIES[name], name) for name, each in fits.items()]
    if len(segments[0].whitening) > 1:  # ARX brings its own.
        return finalists
    delay = filter_of(poles).delay
    order, arx = simple.best_arx(segments, delay, budget)

    def refit(_: Fit, segments: list[Segment], context: Context) -> Fit:
        return simple.fit_arx(segments, order, delay, budget)

    return [*finalists, Finalist(arx, refit, _FAMILIES["ARX"], "ARX")]


def _constant(context: Context) -> Finalist:
    """The model that ignores the input."""
    inputs, outputs = len(context.segments[0].x), len(context.segments[0].y)
    block = FilterBlock.identity(inputs).replace(weights=np.zeros((outputs, inputs + 1)))

    def refit(_: Fit | None, segments: list[Segment], context: Context) -> Fit:
        return Fit.of(Cascade((block,)), segments, context.budget)

    return Finalist(refit(None, context.segments, context), refit, _CONSTANT, "constant")
