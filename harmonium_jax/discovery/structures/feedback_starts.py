"""Where training starts for feedback: a NARX model, whose state is the recent signals.

That state is measured, so least squares fits the one-step error with no recurrence, and finds what
a descent from the linear model seldom does. The units are picked from a random pool by orthogonal
least squares.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.disturbance import regress
from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.estimation.budget import ELEMENT
from harmonium_jax.discovery.estimation.differencing import changes, integrated
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.linear.orders import has_slow_pole
from harmonium_jax.discovery.structures.base import Context, Line, Structure, show
from harmonium_jax.discovery.structures.feedback import FeedbackBlock, draw_units
from harmonium_jax.features.feedback import Feedback, unroll

_NEAR = 3.5  # In dB. A lower order that is this near the best linear model may be the true one.
_MORE_LAGS = 0, -1, 1, 2, 4, 7  # Than that order, in turn.
_UNITS, _POOL = 8, 128
_MOST_STATES = 40
_RIDGE = 1e-3  # For each sample. It keeps nearly straight units from getting huge weights.
_UNEXCITED = 1e-6  # It keeps a state that never moves invertible.


def _loops(context: Context, leader: Fit) -> Iterator[Cascade]:
    """Low orders first, since a nonlinearity passes for extra poles in a linear model."""
    linear, outputs = context.linear, len(context.segments[0].y)
    near = next((e for e in linear.by_order if e.error < linear.best.error + _NEAR), linear.poles)
    delay = near.cascade.delay
    is_slow = linear.best.cascade.integrates or has_slow_pole([linear.poles])
    integrates = is_slow if context.limits.integrator is None else context.limits.integrator
    usual = -(-near.cascade.blocks[0].start_size // outputs**2)
    for turn, lags in enumerate(usual + more for more in _MORE_LAGS):
        if integrates and turn < 2:
            yield _before_integrator(delay, context)
        if lags > 0 and lags * (outputs + len(context.inputs[0])) <= _MOST_STATES:
            yield _start(lags, delay, context)


def _before_integrator(delay: int, context: Context) -> Cascade:
    """A network for the output's changes. It cannot then depend on where the output is."""
    segments, spread = changes(context.segments)
    inner = dataclasses.replace(context, segments=segments)
    return integrated(inner.train(_start(1, delay, inner)).cascade, spread, context.segments)


def _start(lags: int, delay: int, context: Context) -> Cascade:
    """Friction can pass for a dead time, so it also reads the input earlier, and at once."""
    delays = delay, delay - (delay > 0), min(delay, 0)
    starts = (Cascade((narx(lags, each, context),)) for each in delays)
    return min(starts, key=lambda each: Fit.of(each, context.segments, context.budget).error)


def narx(lags: int, delay: int, context: Context) -> FeedbackBlock:
    """Its state is `lags` outputs and one input fewer, made uncorrelated and of unit variance."""

    def past(signal: Signal, count: int) -> Signal:
        padded = np.pad(signal, [(0, 0), (count, 0)], "edge")
        return np.vstack([signal[:0], *(padded[:, count - k : -k] for k in range(1, count + 1))])

    segments, inputs = context.segments, [shift(x, delay) for x in context.inputs]
    pairs = zip(segments, inputs, strict=True)
    states = [np.vstack([past(each.y, lags), past(x, lags - 1)]) for each, x in pairs]
    known = np.hstack(
        [(each.training & each.settled(lags + delay)).any(axis=0) for each in segments]
    )
    seen, order = np.hstack(states)[:, known], len(states[0])
    root = np.linalg.cholesky(np.cov(seen) + _UNEXCITED * np.eye(order))
    states = [np.linalg.solve(root, each - seen.mean(axis=1, keepdims=True)) for each in states]
    steps, outputs = np.diff(np.hstack(states), append=0), np.hstack([each.y for each in segments])
    v = np.vstack([np.hstack(states), np.hstack(inputs), np.ones(len(known))])[:, known]
    results = np.vstack([steps, outputs])[:, known]

    pool = draw_units(_POOL, len(v), context.random)
    hidden = pool[_select(*(regress(each, v)[1] for each in (np.tanh(pool @ v), results[order:])))]
    context.budget.spend(ELEMENT * _POOL * _UNITS * v.shape[1] / 2)
    basis = np.vstack([v, np.tanh(hidden @ v)])
    ridge = np.r_[np.full(len(v), _UNEXCITED**2), np.full(_UNITS, _RIDGE)] * v.shape[1]
    weights = np.linalg.solve(basis @ basis.T + np.diag(ridge), basis @ results.T).T
    return FeedbackBlock(
        linear=weights[:, : len(v)],
        hidden=hidden,
        readout=weights[:, len(v) :],
        pace=np.r_[results[:order].std(axis=1) + _UNEXCITED, np.full(len(outputs), 0.5)],
        order=order,
        starts={each.key: state[:, 0] for each, state in zip(segments, states, strict=True)},
        delay=delay,
    )


def _select(units: Signal, errors: Signal) -> list[int]:
    """In turn, the unit that explains the most of what the earlier ones leave."""
    chosen = []
    for _ in range(_UNITS):
        energies = np.einsum("un,un->u", units, units) + _RIDGE * units.shape[1]
        chosen.append(int(np.argmax(((errors @ units.T) ** 2).sum(axis=0) / energies)))
        units = regress(units, units[chosen[-1:]])[1]
    return chosen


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
