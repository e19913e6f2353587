"""Where training starts for feedback: the linear model, in balanced states of unit variance."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.intake import shift
from harmonium_jax.discovery.data.records import PLAIN, Segment, with_signals, with_whitening
from harmonium_jax.discovery.estimation.budget import ELEMENT
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.linear.orders import (
    LinearModels,
    filter_of,
    find_linear,
    has_slow_pole,
)
from harmonium_jax.discovery.linear.poles import fit_poles
from harmonium_jax.discovery.structures.base import Context, Line, Structure, show
from harmonium_jax.discovery.structures.feedback import FeedbackBlock
from harmonium_jax.features.feedback import Feedback, unroll

_NEAR = 3.5  # In dB. A lower order that is this near the best linear model may be the true one.
_UNITS = 8
_LASTING = 0.5  # Of its peak. An integrator's speed stays above this after a step.
_MOST_STATES = 40
_SHORT = 4_000  # Samples. With fewer, training is cheap and chancy, so it starts more often.
_FOLDING_STEPS = 5  # Of training, after taps have become poles.
_MANY_POLES = 12  # With fewer, a system of several channels gets twice as many states.
# A normal variable's spread over its median size, and a floor.
_USUAL_STEP, _LEAST_STEP = 1.5, 1e-6
_HORIZON = 1_024  # The most samples over which a state's effect on the output is summed.
_UNEXCITED = 1e-10  # Of the largest variance. It keeps a state that never moves invertible.


def _loops(context: Context, leader: Fit) -> Iterator[Cascade]:
    is_slow = context.linear.best.cascade.integrates or has_slow_pole([context.linear.poles])
    is_wanted = is_slow if context.limits.integrator is None else context.limits.integrator
    integrating = (_before_integrator(context) if is_wanted else None) or iter(())
    for loop in _linear_loops(context.linear, context):
        # A nonlinearity can pass for a dead time, so a second start reads the input earlier.
        earlier = loop.replace(delay=max(loop.delay - 2, min(loop.delay, 0)))
        for each in (loop, earlier)[: 1 + (context.records.size < _SHORT)]:
            yield from itertools.islice(integrating, 1)  # In turns, since few starts may be tried.
            yield Cascade((each.with_units(_UNITS, context.random),))
    yield from integrating


def _before_integrator(context: Context) -> Iterator[Cascade] | None:
    """A network for the output's changes, if a constant input keeps it changing.

    The integrator stays outside the loop, so that the network cannot depend on where it is.
    """
    changes = [np.diff(each.y, append=each.y[:, -1:]) for each in context.segments]
    scale = np.hstack(changes).std(axis=1, keepdims=True) + 1e-30
    segments = with_signals(context.segments, context.inputs, [each / scale for each in changes])
    inner = dataclasses.replace(context, segments=with_whitening(segments, PLAIN))
    limits = context.limits._replace(sections=2, integrator=None)
    speed = find_linear(inner.segments, limits, context.budget)
    rise = filter_of(speed.poles).response(len(segments[0]) // 2).cumsum(axis=2)
    if np.linalg.norm(rise[..., -1]) < _LASTING * np.linalg.norm(rise, axis=(0, 1)).max():
        return None
    loop, after = next(_linear_loops(speed, inner)), FilterBlock.integrator(scale[:, 0])
    starts = (Cascade((loop.with_units(_UNITS, context.random),)) for _ in range(2))
    return (inner.train(start).cascade.splice(1, 1, after) for start in starts)


def _linear_loops(linear: LinearModels, context: Context) -> Iterator[FeedbackBlock]:
    """Low orders first, since a nonlinearity passes for extra poles in a linear model."""
    best = linear.best if filter_of(linear.best).order else linear.poles
    near = [fit for fit in linear.by_order if fit.error < best.error + _NEAR] or [best]
    outputs = len(context.segments[0].y)
    options = [(filter_of(near[0]), 0)]
    if filter_of(near[0]).order == 2 and len(linear.by_order) > 1:
        options += [(filter_of(linear.by_order[1]), order) for order in (3 * outputs, 0)]
    if (filter_of(best).order > 4 or len(options) == 1) and filter_of(best) is not options[0][0]:
        options += [(filter_of(best), 0)]
    for block, order in options:
        yield as_loop(block, order, context)


def as_loop(block: FilterBlock, order: int, context: Context) -> FeedbackBlock:
    """The filter with its taps folded into poles, and cut to `order` states unless that is 0."""
    segments, outputs = context.segments, len(block.weights)
    if block.num_taps > 1:
        sizes = {"delay": block.delay, "integrators": block.integrators}
        fit = fit_poles(segments, block.sections, context.budget, rounds=0, **sizes)
        block = filter_of(context.train(fit.cascade, steps=_FOLDING_STEPS))
    dynamics, weights, readout, drift, _ = block.realize(segments[0].key)
    change, observe = np.kron(np.eye(outputs), dynamics), np.kron(np.eye(outputs), readout)
    drive = np.column_stack([weights.reshape(len(change), -1), drift.ravel()])
    direct = np.column_stack([block.gains[..., 0], block.offsets[:, 0]])
    starts = {segment.key: block.realize(segment.key)[4].ravel() for segment in segments}
    states = np.concatenate([_states(block, segment) for segment in segments], axis=1)
    context.budget.spend(10 * ELEMENT * states.size)
    order = order or block.order * min(outputs, block.num_inputs, 1 + (block.order < _MANY_POLES))
    into, back = _balance(change, observe, states, min(order, _MOST_STATES), len(segments[0]))
    mean = states.mean(axis=1)
    drive[:, -1] += change @ mean
    direct[:, -1] += observe @ mean
    steps = np.median(np.abs(np.diff(into @ states)), axis=1) * _USUAL_STEP
    return FeedbackBlock(
        linear=np.block([[into @ change @ back, into @ drive], [observe @ back, direct]]),
        hidden=np.zeros((0, len(into) + drive.shape[1])),
        readout=np.zeros((len(into) + outputs, 0)),
        pace=np.r_[steps + _LEAST_STEP, np.full(outputs, 0.5)],
        order=len(into),
        starts={key: into @ (start - mean) for key, start in starts.items()},
        delay=block.delay,
    )


def _states(block: FilterBlock, segment: Segment) -> np.ndarray:
    """The states of `FilterBlock.realize` over a segment."""
    _, weights, _, drift, start = block.realize(segment.key)
    drives = weights @ shift(segment.x, block.delay) + drift[..., None]
    drives = np.concatenate([start[..., None], drives], axis=2)  # The start, as an impulse.
    states = np.zeros_like(drives)
    for index, (omega, damping) in enumerate(block.sections):
        low, band = sections.respond(block.sections[index], drives[:, 2 * index : 2 * index + 2])
        states[:, 2 * index] = (band[:, 0] + damping / omega * low[:, 0] - low[:, 1]) / omega
        states[:, 2 * index + 1] = (low[:, 0] + band[:, 1]) / omega
    carried = 0.0
    for index in range(1, block.integrators + 1):
        total = drives[:, -index] + carried
        carried = states[:, -index] = np.cumsum(total, axis=1) - total
    return states[..., 1:].reshape(-1, len(segment))


def _balance(
    change: np.ndarray, observe: np.ndarray, states: np.ndarray, order: int, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Maps to and from the states that both vary the most and show the most in the output."""
    transition, visibility = np.eye(len(change)) + change, observe.T @ observe
    for _ in range(min(horizon, _HORIZON).bit_length() - 1):
        visibility, transition = (
            visibility + transition.T @ visibility @ transition,
            transition @ transition,
        )
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(states)))
    root = directions * np.sqrt(np.maximum(variances, _UNEXCITED * variances.max() + 1e-30))
    kept = np.linalg.eigh(root.T @ visibility @ root)[1][:, ::-1][:, :order]
    return kept.T @ np.linalg.inv(root), root @ kept


@show.register
def _show(part: Feedback, x: np.ndarray, y: np.ndarray) -> list[Line]:
    """The mix of states along which the network bends the most, and its largest effect."""
    trace = unroll(part.linear, part.hidden, part.readout, part.start, x)[1]  # type: ignore[arg-type]
    states = np.asarray(trace)[:, : len(part.start)]
    v = np.column_stack([states, x, np.ones(len(x))])
    hidden, readout = np.asarray(part.hidden), np.asarray(part.readout)[: states.shape[1]]
    units = np.tanh(v @ hidden.T)
    effect = units @ readout.T
    effect -= v @ np.linalg.lstsq(v, effect)[0]
    row = np.linalg.svd(effect, full_matrices=False)[2][0]
    slopes = ((1 - units**2) * (row @ readout)) @ hidden[:, :-1]
    into = v[:, :-1] @ np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)[2][0]
    force = effect @ row / ((effect @ row).std() + 1e-30)
    return [Line("feedback, less its linear part", into, force, True)]


FEEDBACK = Structure("feedback", 3.0, _loops, cost=2.5)
