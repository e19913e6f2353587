"""Levenberg-Marquardt on a cascade's free-run error, with early stopping.

Each stretch's initial state is an unknown too. Those are eliminated one by one, so that many
records cost no more than one long one.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from harmonium_jax._internal.marquardt import damped_step
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import PADDING, PLAIN, Stretch
from harmonium_jax.discovery.estimation.attempt import FLOOR, Attempt
from harmonium_jax.discovery.estimation.budget import CALL, ELEMENT, PRODUCT, Budget
from harmonium_jax.discovery.links.base import Link
from harmonium_jax.discovery.links.cascade import Cascade

_SINGULAR = 1e-12  # Of a unit diagonal. Directions with less curvature are not determined.
# Dampings, as shares of the curvature: for a start near its optimum, for a problem that is nearly
# linear, and the least that a factorisation needs for the initial states and for the parameters.
NEAR, _LINEAR, _LEAST_FOR_STARTS, _LEAST = 1e-5, 1e-7, 1e-10, 1e-13
PATIENCE = 8  # Steps in a row that may lower the cost and not the error.


class _Equations(NamedTuple):
    """`JᵀJ` and `Jᵀe` for the parameters, and each stretch's rows of both for its start."""

    curvature: np.ndarray
    descent: np.ndarray
    stretches: list[tuple[Stretch, np.ndarray, np.ndarray]]
    noise: float


def train(
    cascade: Cascade,
    stretches: list[Stretch],
    budget: Budget,
    steps: int,
    *,
    tolerance: float = 0.02,
    patience: int = PATIENCE,
    damping: float = 1e-3,
    hold: bool = False,
    stops_early: bool = True,
) -> Attempt:
    """The step with the lowest error.

    It stops when three steps gain less than `tolerance` dB, or `patience` steps do not lower the
    error, or one begins to follow a drift. With `hold`, only the initial states are trained,
    whatever the budget.
    """
    best = attempt = Attempt.of(cascade, stretches, budget)
    if not hold and any(
        w.key not in b.starts for w in stretches for b in cascade.links if b.start_size
    ):
        best = attempt = restart(cascade, stretches, budget)
    gains, stale = [], 0
    for _ in range(steps):
        if not np.isfinite(attempt.training_energy) or not (hold or budget.left):
            break
        with np.errstate(all="ignore"):
            equations = _linearize(attempt, budget, hold)
            stepped, damping, gain = _step(attempt, equations, damping, budget, hold)
        if stepped is None:
            break
        if not hold and stepped.follows_drift and not attempt.follows_drift:
            break
        attempt, stale = stepped, stale + 1
        gains.append(gain)
        if hold or not stops_early or attempt.error < best.error:
            best, stale = attempt, 0
        has_converged = sum(gains[-3:]) < tolerance and (len(gains) > 2 or damping < NEAR)
        if has_converged or stale >= patience or attempt.error < FLOOR - 10:
            break
    return best


def restart(cascade: Cascade, stretches: list[Stretch], budget: Budget) -> Attempt:
    """The cascade on other stretches, whose initial states are found first."""
    is_linear = cascade.is_pure
    steps = 0 if not any(link.start_size for link in cascade.links) else 1 if is_linear else 4
    return train(cascade, stretches, budget, steps, damping=_LINEAR, hold=True)


def disturbances(attempt: Attempt, budget: Budget) -> list[Signal]:
    """The training residuals about their mean, with each initial state set by an opening alone.

    A state that was fitted to the whole stretch would have taken up some of a drift. That matters
    little for a few lags, whose slow states an opening cannot set.
    """
    if attempt.cascade.is_pure and attempt.cascade.links[0].is_first:
        return _about_mean(attempt.residuals())
    held = [
        each.replace(
            training=each.validation & False, validation=each.training, whitening=PLAIN
        ).cut(0, len(each) - PADDING)
        for each in attempt.stretches
        if each.training.any()
    ]
    cascade = restart(attempt.cascade.at_rest(), held, budget).cascade
    late = Attempt(cascade, [each.replace(training=each.validation, opening=None) for each in held])
    with np.errstate(all="ignore"):
        return _about_mean([np.nan_to_num(each, posinf=0, neginf=0) for each in late.residuals()])


def _about_mean(residuals: list[Signal]) -> list[Signal]:
    whole = np.hstack(residuals)
    mean = whole.sum(axis=1) / np.maximum(np.count_nonzero(whole, axis=1), 1)
    return [(each - mean[:, None]) * (each != 0) for each in residuals]


def covariance(attempt: Attempt, budget: Budget) -> np.ndarray:
    """Of the parameters, by Gauss-Newton, with the initial states unknown too."""
    with np.errstate(all="ignore"):
        equations = _linearize(attempt, budget, hold=False)
        prior = _prior(attempt.cascade.links, equations.noise)
        matrix = np.nan_to_num(_eliminate(equations, prior, np.zeros(len(prior)), 0.0)[0])
    sizes = np.sqrt(np.abs(matrix.diagonal()) + 1e-30)
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return (vectors / np.maximum(values, _SINGULAR)) @ vectors.T * equations.noise


def _prior(links: tuple[Link, ...], noise: float) -> np.ndarray:
    return noise * scipy.linalg.block_diag(np.zeros((0, 0)), *(link.prior() for link in links))


def _start_prior(cascade: Cascade, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """The precision with which each number of its initial state is expected at zero, and those.

    Only a whitened loss needs it: that hardly minds a start far from the first outputs.
    """
    starts = [link.start(stretch.key) for link in cascade.links]
    precisions = [link.start_precision * (len(stretch.whitening) > 1) for link in cascade.links]
    return np.repeat(precisions, list(map(len, starts))), np.concatenate(starts)


def _linearize(attempt: Attempt, budget: Budget, hold: bool) -> _Equations:
    cascade, stretches = attempt.cascade, attempt.stretches
    size = 0 if hold else cascade.size
    curvature, descent = np.zeros((size, size)), np.zeros(size)
    each_stretch = []
    for stretch in stretches:
        mask = stretch.counted(stretch.settled(cascade.settling))
        end = min(len(stretch), len(stretch) - int(np.flip(mask.any(axis=0)).argmax()) + PADDING)
        mask, part = mask[:, :end], stretch.replace(x=stretch.x[:, :end])
        output, derivatives = cascade.differentiate(part, hold)
        residuals = stretch.whiten(stretch.y[:, :end] - output) * mask
        precision, start = (np.pad(each, (size, 0)) for each in _start_prior(cascade, stretch))
        gram, products = attempt.noise * np.diag(precision), -attempt.noise * precision * start
        for (indices, values), residual, counted in zip(derivatives, residuals, mask, strict=True):
            values = stretch.whiten(values)
            values *= counted
            gram[np.ix_(indices, indices)] += values @ values.T
            products[indices] += values @ residual
            passes = len(indices) * (0.5 + len(cascade.links) / 3)
            budget.spend(end * (PRODUCT * len(indices) ** 2 / 2 + ELEMENT * passes))
        budget.spend(sum(4 * CALL + ELEMENT * end * b.derivative_work for b in cascade.links))
        if stretch.opening is None:
            curvature += gram[:size, :size]
            descent += products[:size]
        each_stretch.append((stretch, gram[size:].copy(), products[size:]))
    return _Equations(curvature, descent, each_stretch, attempt.noise)


def _step(
    attempt: Attempt, equations: _Equations, damping: float, budget: Budget, hold: bool
) -> tuple[Attempt | None, float, float]:
    """The first step that lowers the cost, the next damping, and the gain in dB."""
    links = () if hold else attempt.cascade.links
    prior = _prior(links, equations.noise)
    places = zip(links, attempt.cascade.places(hold), strict=False)
    diagonal = equations.curvature.diagonal()
    scales = np.concatenate([[], *(b.damping(diagonal[p.parameters]) for b, p in places)])

    def parameters(attempt: Attempt) -> np.ndarray:
        return np.concatenate([link.parameters for link in attempt.cascade.links])[: len(prior)]

    def cost(attempt: Attempt) -> float:
        rest = attempt.opening_energy if hold else parameters(attempt) @ prior @ parameters(attempt)
        priors = (_start_prior(attempt.cascade, each) for each in attempt.stretches)
        rest += equations.noise * sum(precision @ start**2 for precision, start in priors)
        return attempt.training_energy + rest

    def propose(damping: float) -> tuple[Attempt, float]:
        budget.spend(PRODUCT * len(prior) ** 3)
        stiffness = prior + np.diag(damping * scales + 1e-30)
        matrix, vector, solved = _eliminate(
            equations, stiffness, prior @ parameters(attempt), damping
        )
        change = solve(matrix, vector)
        starts = [each[:, -1] - each[:, :-1] @ change for each in solved]
        moved = _move(attempt.cascade, attempt.stretches, change, starts, hold)
        return (stepped := Attempt.of(moved, attempt.stretches, budget)), cost(stepped)

    stepped, lower, damping = damped_step(propose, cost(attempt), damping, least=_LEAST)
    return stepped, damping, 10 * np.log10((cost(attempt) + 1e-300) / (lower + 1e-300))


def _eliminate(
    equations: _Equations, stiffness: np.ndarray, pull: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The equations for the parameters alone, and how each stretch's start follows them."""
    size = len(stiffness)
    matrix, vector, solved = equations.curvature + stiffness, equations.descent - pull, []
    for stretch, rows, products in equations.stretches:
        cross, own = rows[:, :size], rows[:, size:]
        prior = stretch.stiffness * equations.noise + 1e-30
        ridge = max(damping, _LEAST_FOR_STARTS) * own.diagonal() + prior
        solved.append(solve(own + np.diag(ridge), np.column_stack([cross, products])))
        if stretch.opening is None:
            matrix -= cross.T @ solved[-1][:, :-1]
            vector -= cross.T @ solved[-1][:, -1]
    return matrix, vector, solved


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive definite matrix, which may be empty."""
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right) if len(matrix) else right


def _move(
    cascade: Cascade,
    stretches: list[Stretch],
    change: np.ndarray,
    starts: list[np.ndarray],
    hold: bool,
) -> Cascade:
    links = []
    for link, places in zip(cascade.links, cascade.places(hold), strict=True):
        moved = {
            stretch.key: link.start(stretch.key) + start[places.start - len(change)]
            for stretch, start in zip(stretches, starts, strict=True)
        }
        link = link.replace(starts=link.starts | moved)
        links.append(
            link if hold else link.with_parameters(link.parameters + change[places.parameters])
        )
    return Cascade(tuple(links))
