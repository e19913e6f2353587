"""Levenberg-Marquardt on a cascade's free-run error, with early stopping.

Each window's initial state is an unknown too. Those are eliminated window by window, so that many
records cost no more than one long one.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from harmonium_jax.discovery.budget import CALL, ELEMENT, PRODUCT, Budget
from harmonium_jax.discovery.cascade import FLOOR, Cascade, Trial
from harmonium_jax.discovery.records import Window

_TRIES = 8  # Of ever more damping, before a step is given up.
_BAD_START = 3.0  # In dB above the validation error. Only wrong initial states do that.
_START_RIDGE = 1e-3  # Keeps a state that the window's outputs do not show where it is.


class _Equations(NamedTuple):
    """`JᵀJ` and `Jᵀe` for the parameters, and each window's rows of both for its start."""

    curvature: np.ndarray
    descent: np.ndarray
    windows: list[tuple[np.ndarray, np.ndarray]]
    noise: float


def train(
    cascade: Cascade,
    windows: list[Window],
    budget: Budget,
    steps: int,
    *,
    tolerance: float = 0.02,
    patience: int = 8,
    damping: float = 1e-3,
    hold: bool = False,
) -> Trial:
    """The step with the lowest validation error.

    It stops when three steps gain less than `tolerance` dB, or `patience` steps do not lower the
    validation error. With `hold`, only the initial states are trained, whatever the budget.
    """
    best = trial = Trial.of(cascade, windows, budget)
    if not hold and trial.training_error > trial.error + _BAD_START:
        best = trial = restart(cascade, windows, budget)
    gains, stale = [], 0
    for _ in range(steps):
        if not np.isfinite(trial.training_energy) or not (hold or budget.left):
            break
        with np.errstate(all="ignore"):
            equations = _linearize(trial, budget, hold)
            stepped, damping, gain = _step(trial, equations, damping, budget, hold)
        if stepped is None:
            break
        trial, stale = stepped, stale + 1
        gains.append(gain)
        if hold or trial.error < best.error:
            best, stale = trial, 0
        has_converged = sum(gains[-3:]) < tolerance and (len(gains) > 2 or damping < 1e-5)
        if has_converged or stale >= patience or trial.error < FLOOR - 10:
            break
    return best


def restart(cascade: Cascade, windows: list[Window], budget: Budget) -> Trial:
    """The cascade on other windows, whose initial states are found first."""
    is_linear = len(cascade.blocks) == 1 and not cascade.structure
    steps = 0 if not any(block.start_size for block in cascade.blocks) else 1 if is_linear else 4
    return train(cascade, windows, budget, steps, damping=1e-7, hold=True)


def _linearize(trial: Trial, budget: Budget, hold: bool) -> _Equations:
    cascade, windows = trial.cascade, trial.windows
    size = 0 if hold else cascade.size
    total = size + sum(block.start_size for block in cascade.blocks)
    curvature, descent = np.zeros((size, size)), np.zeros(size)
    each_window = []
    for window in windows:
        output, derivatives = cascade.differentiate(window, hold)
        mask = window.settled(cascade.settling)
        residuals = (window.y - output) * mask
        gram, products = np.zeros((total, total)), np.zeros(total)
        for (indices, values), residual, counted in zip(derivatives, residuals, mask, strict=True):
            values *= counted
            gram[np.ix_(indices, indices)] += values @ values.T
            products[indices] += values @ residual
            passes = len(indices) * (0.5 + len(cascade.blocks) / 3)
            budget.spend(len(window) * (PRODUCT * len(indices) ** 2 / 2 + ELEMENT * passes))
        budget.spend(
            sum(4 * CALL + ELEMENT * len(window) * b.derivative_work for b in cascade.blocks)
        )
        curvature += gram[:size, :size]
        descent += products[:size]
        if window.is_pinned:
            gram[size:], products[size:] = 0, 0
        each_window.append((gram[size:].copy(), products[size:]))
    return _Equations(curvature, descent, each_window, trial.noise)


def _step(
    trial: Trial, equations: _Equations, damping: float, budget: Budget, hold: bool
) -> tuple[Trial | None, float, float]:
    """The first step that lowers the cost, the next damping, and the gain in dB."""
    blocks = () if hold else trial.cascade.blocks
    prior = equations.noise * scipy.linalg.block_diag(
        np.zeros((0, 0)), *(b.prior() for b in blocks)
    )
    places = zip(blocks, trial.cascade.places(hold), strict=False)
    diagonal = equations.curvature.diagonal()
    scales = np.concatenate([[], *(b.damping(diagonal[p.parameters]) for b, p in places)])

    def parameters(trial: Trial) -> np.ndarray:
        return np.concatenate([block.parameters for block in trial.cascade.blocks])[: len(prior)]

    def cost(trial: Trial) -> float:
        return trial.training_energy + parameters(trial) @ prior @ parameters(trial)

    for attempt in range(_TRIES):
        stiffness = prior + np.diag(damping * scales + 1e-30)
        budget.spend(PRODUCT * len(prior) ** 3)
        try:
            change, starts = _solve(equations, stiffness, prior @ parameters(trial), damping)
        except (np.linalg.LinAlgError, ValueError):  # Too little damping, or an overflow.
            damping *= 30
            continue
        moved = _move(trial.cascade, trial.windows, change, starts, hold)
        stepped = Trial.of(moved, trial.windows, budget)
        if cost(stepped) < cost(trial):
            gain = 10 * np.log10(cost(trial) / max(cost(stepped), 1e-300))
            return stepped, max(damping / (2 if attempt else 5), 1e-13), gain
        damping *= 4 * 2**attempt
    return None, damping, 0.0


def _solve(
    equations: _Equations, stiffness: np.ndarray, pull: np.ndarray, damping: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    size = len(stiffness)
    matrix, vector, solved = equations.curvature + stiffness, equations.descent - pull, []
    for rows, products in equations.windows:
        cross, own = rows[:, :size], rows[:, size:]
        ridge = max(damping, 1e-10) * own.diagonal() + _START_RIDGE * equations.noise + 1e-30
        solved.append(solve(own + np.diag(ridge), np.column_stack([cross, products])))
        matrix -= cross.T @ solved[-1][:, :-1]
        vector -= cross.T @ solved[-1][:, -1]
    change = solve(matrix, vector)
    return change, [each[:, -1] - each[:, :-1] @ change for each in solved]


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive definite matrix, which may be empty."""
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right) if len(matrix) else right


def _move(
    cascade: Cascade,
    windows: list[Window],
    change: np.ndarray,
    starts: list[np.ndarray],
    hold: bool,
) -> Cascade:
    blocks = []
    for block, places in zip(cascade.blocks, cascade.places(hold), strict=True):
        moved = {
            window.key: block.start(window.key) + start[places.start - len(change)]
            for window, start in zip(windows, starts, strict=True)
        }
        block = block.replace(starts=block.starts | moved)
        blocks.append(
            block if hold else block.with_parameters(block.parameters + change[places.parameters])
        )
    return Cascade(tuple(blocks))
