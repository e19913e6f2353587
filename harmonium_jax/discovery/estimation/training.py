"""Levenberg-Marquardt on a cascade's free-run error, with early stopping.

Each segment's initial state is an unknown too. Those are eliminated one by one, so that many
records cost no more than one long one.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from harmonium_jax._internal.marquardt import damped_step
from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.records import PADDING, Segment
from harmonium_jax.discovery.estimation.budget import CALL, ELEMENT, PRODUCT, Budget
from harmonium_jax.discovery.estimation.fit import FLOOR, Fit

_SINGULAR = 1e-12  # Of a unit diagonal. Directions with less curvature are not determined.
# Dampings, as shares of the curvature: for a start near its optimum, for a problem that is nearly
# linear, and the least that a factorisation needs for the initial states and for the parameters.
NEAR, _LINEAR, _LEAST_FOR_STARTS, _LEAST = 1e-5, 1e-7, 1e-10, 1e-13


class _Equations(NamedTuple):
    """`JᵀJ` and `Jᵀe` for the parameters, and each segment's rows of both for its start."""

    curvature: np.ndarray
    descent: np.ndarray
    segments: list[tuple[Segment, np.ndarray, np.ndarray]]
    noise: float


def train(
    cascade: Cascade,
    segments: list[Segment],
    budget: Budget,
    steps: int,
    *,
    tolerance: float = 0.02,
    patience: int = 8,
    damping: float = 1e-3,
    hold: bool = False,
    stops_early: bool = True,
) -> Fit:
    """The step with the lowest error.

    It stops when three steps gain less than `tolerance` dB, or `patience` steps do not lower the
    error. With `hold`, only the initial states are trained, whatever the budget.
    """
    best = fit = Fit.of(cascade, segments, budget)
    if not hold and any(
        w.key not in b.starts for w in segments for b in cascade.blocks if b.start_size
    ):
        best = fit = restart(cascade, segments, budget)
    gains, stale = [], 0
    for _ in range(steps):
        if not np.isfinite(fit.training_energy) or not (hold or budget.left):
            break
        with np.errstate(all="ignore"):
            equations = _linearize(fit, budget, hold)
            stepped, damping, gain = _step(fit, equations, damping, budget, hold)
        if stepped is None:
            break
        fit, stale = stepped, stale + 1
        gains.append(gain)
        if hold or not stops_early or fit.error < best.error:
            best, stale = fit, 0
        has_converged = sum(gains[-3:]) < tolerance and (len(gains) > 2 or damping < NEAR)
        if has_converged or stale >= patience or fit.error < FLOOR - 10:
            break
    return best


def restart(cascade: Cascade, segments: list[Segment], budget: Budget) -> Fit:
    """The cascade on other segments, whose initial states are found first."""
    is_linear = cascade.is_pure
    steps = 0 if not any(block.start_size for block in cascade.blocks) else 1 if is_linear else 4
    return train(cascade, segments, budget, steps, damping=_LINEAR, hold=True)


def covariance(fit: Fit, budget: Budget) -> np.ndarray:
    """Of the parameters, by Gauss-Newton, with the initial states unknown too."""
    with np.errstate(all="ignore"):
        equations = _linearize(fit, budget, hold=False)
        prior = _prior(fit.cascade.blocks, equations.noise)
        matrix = np.nan_to_num(_eliminate(equations, prior, np.zeros(len(prior)), 0.0)[0])
    sizes = np.sqrt(np.abs(matrix.diagonal()) + 1e-30)
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return (vectors / np.maximum(values, _SINGULAR)) @ vectors.T * equations.noise


def _prior(blocks: tuple[Block, ...], noise: float) -> np.ndarray:
    return noise * scipy.linalg.block_diag(np.zeros((0, 0)), *(block.prior() for block in blocks))


def _start_prior(cascade: Cascade, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
    """The precision with which each number of its initial state is expected at zero, and those.

    Lags need it only under a whitened loss. Under a plain one it would bias a plant's cold start.
    """
    is_whitened = len(segment.whitening) > 1
    starts = [block.start(segment.key) for block in cascade.blocks]
    precisions = [b.start_precision * (is_whitened or b.is_network) for b in cascade.blocks]
    return np.repeat(precisions, list(map(len, starts))), np.concatenate(starts)


def _linearize(fit: Fit, budget: Budget, hold: bool) -> _Equations:
    cascade, segments = fit.cascade, fit.segments
    size = 0 if hold else cascade.size
    curvature, descent = np.zeros((size, size)), np.zeros(size)
    each_segment = []
    for segment in segments:
        mask = segment.counted(segment.settled(cascade.settling))
        end = min(len(segment), len(segment) - int(np.flip(mask.any(axis=0)).argmax()) + PADDING)
        mask, part = mask[:, :end], segment.replace(x=segment.x[:, :end])
        output, derivatives = cascade.differentiate(part, hold)
        residuals = segment.whiten(segment.y[:, :end] - output) * mask
        precision, start = (np.pad(each, (size, 0)) for each in _start_prior(cascade, segment))
        gram, products = fit.noise * np.diag(precision), -fit.noise * precision * start
        for (indices, values), residual, counted in zip(derivatives, residuals, mask, strict=True):
            values = segment.whiten(values)
            values *= counted
            gram[np.ix_(indices, indices)] += values @ values.T
            products[indices] += values @ residual
            passes = len(indices) * (0.5 + len(cascade.blocks) / 3)
            budget.spend(end * (PRODUCT * len(indices) ** 2 / 2 + ELEMENT * passes))
        budget.spend(sum(4 * CALL + ELEMENT * end * b.derivative_work for b in cascade.blocks))
        if segment.burn_in is None:
            curvature += gram[:size, :size]
            descent += products[:size]
        each_segment.append((segment, gram[size:].copy(), products[size:]))
    return _Equations(curvature, descent, each_segment, fit.noise)


def _step(
    fit: Fit, equations: _Equations, damping: float, budget: Budget, hold: bool
) -> tuple[Fit | None, float, float]:
    """The first step that lowers the cost, the next damping, and the gain in dB."""
    blocks = () if hold else fit.cascade.blocks
    prior = _prior(blocks, equations.noise)
    places = zip(blocks, fit.cascade.places(hold), strict=False)
    diagonal = equations.curvature.diagonal()
    scales = np.concatenate([[], *(b.damping(diagonal[p.parameters]) for b, p in places)])

    def parameters(fit: Fit) -> np.ndarray:
        return np.concatenate([block.parameters for block in fit.cascade.blocks])[: len(prior)]

    def cost(fit: Fit) -> float:
        rest = fit.burn_in_energy if hold else parameters(fit) @ prior @ parameters(fit)
        priors = (_start_prior(fit.cascade, each) for each in fit.segments)
        rest += equations.noise * sum(precision @ start**2 for precision, start in priors)
        return fit.training_energy + rest

    def propose(damping: float) -> tuple[Fit, float]:
        budget.spend(PRODUCT * len(prior) ** 3)
        stiffness = prior + np.diag(damping * scales + 1e-30)
        matrix, vector, solved = _eliminate(equations, stiffness, prior @ parameters(fit), damping)
        change = solve(matrix, vector)
        starts = [each[:, -1] - each[:, :-1] @ change for each in solved]
        moved = _move(fit.cascade, fit.segments, change, starts, hold)
        return (stepped := Fit.of(moved, fit.segments, budget)), cost(stepped)

    stepped, lower, damping = damped_step(propose, cost(fit), damping, least=_LEAST)
    return stepped, damping, 10 * np.log10((cost(fit) + 1e-300) / (lower + 1e-300))


def _eliminate(
    equations: _Equations, stiffness: np.ndarray, pull: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The equations for the parameters alone, and how each segment's start follows them."""
    size = len(stiffness)
    matrix, vector, solved = equations.curvature + stiffness, equations.descent - pull, []
    for segment, rows, products in equations.segments:
        cross, own = rows[:, :size], rows[:, size:]
        prior = segment.stiffness * equations.noise + 1e-30
        ridge = max(damping, _LEAST_FOR_STARTS) * own.diagonal() + prior
        solved.append(solve(own + np.diag(ridge), np.column_stack([cross, products])))
        if segment.burn_in is None:
            matrix -= cross.T @ solved[-1][:, :-1]
            vector -= cross.T @ solved[-1][:, -1]
    return matrix, vector, solved


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive definite matrix, which may be empty."""
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right) if len(matrix) else right


def _move(
    cascade: Cascade,
    segments: list[Segment],
    change: np.ndarray,
    starts: list[np.ndarray],
    hold: bool,
) -> Cascade:
    blocks = []
    for block, places in zip(cascade.blocks, cascade.places(hold), strict=True):
        moved = {
            segment.key: block.start(segment.key) + start[places.start - len(change)]
            for segment, start in zip(segments, starts, strict=True)
        }
        block = block.replace(starts=block.starts | moved)
        blocks.append(
            block if hold else block.with_parameters(block.parameters + change[places.parameters])
        )
    return Cascade(tuple(blocks))
