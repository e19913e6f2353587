"""Averaging several feedback models, where a short record leaves each one to chance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from harmonium_jax.discovery.blocks.loop import Loop
from harmonium_jax.discovery.cascade import Cascade, Trial
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.growth import steps_for
from harmonium_jax.discovery.records import PADDING, Window, with_all_for_training
from harmonium_jax.discovery.training import train

_OVERFIT = 3.0  # In dB, from the training error to the validation error.
_DRAWS = 14
_MEMBERS = 6
_MOST_STATES = 32
_UNITS = 10
_REFIT_STEPS = 20
_LATE_STARTS, _FORGETTING = (0.02, 0.2, 0.5), 0.1  # Fractions of a record.


def is_overfitted(trial: Trial) -> bool:
    return trial.error > trial.training_error + _OVERFIT


def choose_members(best: Trial, starts: list[Loop], context: Context) -> list[Trial]:
    """Trains new networks on the linear `starts` in turn, and keeps those that validate best."""
    windows, trials = [*context.windows, *_late_starts(context.windows)], []
    for draw in range(_DRAWS):
        if context.budget.left:
            start = Cascade((starts[draw % len(starts)].with_units(_UNITS, context.random),))
            start = start if draw else best.cascade
            steps: dict[str, Any] = steps_for(start)
            trials.append(train(start, windows, context.budget, **steps))
    trials = [each for each in trials if len(each.cascade.blocks) == 1 and np.isfinite(each.error)]
    trials.sort(key=lambda trial: trial.error)
    alike = [each for each in trials if each.cascade.delay == trials[0].cascade.delay][:_MEMBERS]
    states = np.cumsum([each.cascade.blocks[0].start_size for each in alike])
    return [each for each, total in zip(alike, states, strict=True) if total <= _MOST_STATES]


def _late_starts(windows: list[Window]) -> Iterator[Window]:
    """Copies that begin late from a wrong state, and are scored once that should be forgotten.

    On one short record a network can use a slow state as a clock, and then fails from any other.
    """
    for window in windows:
        length = len(window) - PADDING
        for fraction in _LATE_STARTS:
            late = window.cut(int(fraction * length), length)
            scored = np.arange(len(late)) >= _FORGETTING * length
            yield late.replace(
                training=late.training & scored, validation=late.validation & scored, is_pinned=True
            )


def refit(members: list[Trial], context: Context) -> Trial:
    """The average, after each member has gone on with all the data."""
    windows = with_all_for_training(members[0].windows)
    return average(
        [train(each.cascade, windows, context.budget, _REFIT_STEPS) for each in members], context
    )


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
    return Trial.of(Cascade((merged,)), context.windows, context.budget)
