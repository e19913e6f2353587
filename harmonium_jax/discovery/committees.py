"""Averaging several feedback models, where a short record leaves each one to chance."""

import numpy as np
import scipy.linalg

from harmonium_jax.discovery.blocks.loop import Loop
from harmonium_jax.discovery.cascade import Cascade, Trial
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.growth import steps_for

_OVERFIT = 3.0  # In dB, from the training error to the validation error.
_DRAWS = 16
_MEMBERS = 6
_MOST_STATES = 32
_UNITS = 10


def is_overfitted(trial: Trial) -> bool:
    return trial.error > trial.training_error + _OVERFIT


def choose_members(best: Trial, starts: list[Loop], context: Context) -> list[Trial]:
    """Trains new networks on the linear `starts` in turn, and keeps those that validate best."""
    trials = [best] if len(best.cascade.blocks) == 1 else []
    for draw in range(_DRAWS):
        if context.budget.left:
            start = Cascade((starts[draw % len(starts)].with_units(_UNITS, context.random),))
            trials.append(context.train(start, **steps_for(start)))
    trials.sort(key=lambda trial: trial.error)
    alike = [each for each in trials if each.cascade.delay == trials[0].cascade.delay][:_MEMBERS]
    states = np.cumsum([each.cascade.blocks[0].start_size for each in alike])
    return [each for each, total in zip(alike, states, strict=True) if total <= _MOST_STATES]


def average(members: list[Trial], context: Context) -> Trial:
    """One loop that holds the members side by side, and gives the mean of their outputs."""
    loops = [block for each in members for block in each.cascade.blocks if isinstance(block, Loop)]

    def rows(matrices: list[np.ndarray]) -> np.ndarray:
        states, outputs = zip(
            *(np.split(m, [b.order]) for m, b in zip(matrices, loops, strict=True)), strict=True
        )
        return np.vstack([scipy.linalg.block_diag(*states), np.hstack(outputs) / len(loops)])

    # Each member's columns, from all the states and then the shared input and constant.
    order = sum(loop.order for loop in loops)
    columns = np.eye(order + loops[0].hidden.shape[1] - loops[0].order)
    own = np.split(columns[:order], np.cumsum([loop.order for loop in loops])[:-1])
    spread = np.vstack([part for states in own for part in (states, columns[order:])])
    keys = set.intersection(*(set(loop.starts) for loop in loops))
    linear = rows([loop.linear for loop in loops]) @ spread
    merged = Loop(
        linear=linear,
        hidden=scipy.linalg.block_diag(*(loop.hidden for loop in loops)) @ spread,
        readout=rows([loop.readout for loop in loops]),
        pace=np.ones(len(linear)),
        order=order,
        delay=loops[0].delay,
        starts={key: np.concatenate([loop.starts[key] for loop in loops]) for key in keys},
    )
    return Trial.of(Cascade((merged,)), members[0].windows, context.budget)
