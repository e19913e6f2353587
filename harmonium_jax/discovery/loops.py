"""Where training starts for feedback: the linear model, in balanced states of unit variance."""

from collections.abc import Iterator

import numpy as np

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.base import shift
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.blocks.loop import Loop
from harmonium_jax.discovery.budget import ELEMENT
from harmonium_jax.discovery.cascade import Cascade, best_of
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.linear import Linear, block_of
from harmonium_jax.discovery.poles import fit_poles
from harmonium_jax.discovery.records import Window

_NEAR = 3.5  # In dB. A lower order that is this near the best linear model may be the true one.
_UNITS = 8
_MOST_STATES = 40
_SHORT = 4_000  # Samples. With fewer, training is cheap and chancy, so it starts more often.


def loops(linear: Linear, context: Context) -> Iterator[Cascade]:
    for loop in linear_loops(linear, context):
        for _ in range(2 if context.records.size < _SHORT else 1):
            yield Cascade((loop.with_units(_UNITS, context.random),))


def linear_loops(linear: Linear, context: Context) -> Iterator[Loop]:
    """Low orders first, since a nonlinearity passes for extra poles in a linear model."""
    best = best_of(*linear.by_order, *[linear.best] * bool(block_of(linear.best).order))
    near = [trial for trial in linear.by_order if trial.error < best.error + _NEAR] or [best]
    outputs = len(context.windows[0].y)
    options = [(block_of(near[0]), 0)]
    if block_of(best).integrators:
        options = [(block_of(best), 0)]
    elif block_of(near[0]).order == 2 and len(linear.by_order) > 1:
        options += [(block_of(linear.by_order[1]), 3 * outputs)]
    if (block_of(best).order > 4 or len(options) == 1) and block_of(best) is not options[0][0]:
        options += [(block_of(best), 0)]
    for block, order in options:
        yield as_loop(block, order, context)


def as_loop(block: Filter, order: int, context: Context) -> Loop:
    """The filter with its taps folded into poles, and cut to `order` states unless that is 0."""
    windows, outputs = context.windows, len(block.weights)
    if block.num_taps > 1:
        sizes = {"delay": block.delay, "integrators": block.integrators}
        trial = fit_poles(windows, block.sections, context.budget, rounds=0, **sizes)
        block = block_of(context.train(trial.cascade, 5))
    dynamics, weights, readout, drift, _ = block.realize(windows[0].key)
    change, observe = np.kron(np.eye(outputs), dynamics), np.kron(np.eye(outputs), readout)
    drive = np.column_stack([weights.reshape(len(change), -1), drift.ravel()])
    direct = np.column_stack([block.gains[..., 0], block.offsets[:, 0]])
    starts = {window.key: block.realize(window.key)[4].ravel() for window in windows}
    states = np.concatenate([_states(block, window) for window in windows], axis=1)
    context.budget.spend(10 * ELEMENT * states.size)
    order = order or block.order * min(outputs, block.num_inputs, 1 + (block.order < 12))
    into, back = _balance(change, observe, states, min(order, _MOST_STATES), len(windows[0]))
    mean = states.mean(axis=1)
    drive[:, -1] += change @ mean
    direct[:, -1] += observe @ mean
    steps = np.median(np.abs(np.diff(into @ states)), axis=1) * 1.5
    return Loop(
        linear=np.block([[into @ change @ back, into @ drive], [observe @ back, direct]]),
        hidden=np.zeros((0, len(into) + drive.shape[1])),
        readout=np.zeros((len(into) + outputs, 0)),
        pace=np.r_[steps + 1e-6, np.full(outputs, 0.5)],
        order=len(into),
        starts={key: into @ (start - mean) for key, start in starts.items()},
        delay=block.delay,
    )


def _states(block: Filter, window: Window) -> np.ndarray:
    """The states of `Filter.realize` over a window."""
    _, weights, _, drift, start = block.realize(window.key)
    drives = weights @ shift(window.x, block.delay) + drift[..., None]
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
    return states[..., 1:].reshape(-1, len(window))


def _balance(
    change: np.ndarray, observe: np.ndarray, states: np.ndarray, order: int, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Maps to and from the states that both vary the most and show the most in the output."""
    transition, visibility = np.eye(len(change)) + change, observe.T @ observe
    for _ in range(min(horizon, 1024).bit_length() - 1):
        visibility, transition = (
            visibility + transition.T @ visibility @ transition,
            transition @ transition,
        )
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(states)))
    root = directions * np.sqrt(np.maximum(variances, 1e-10 * variances.max() + 1e-30))
    kept = np.linalg.eigh(root.T @ visibility @ root)[1][:, ::-1][:, :order]
    return kept.T @ np.linalg.inv(root), root @ kept
