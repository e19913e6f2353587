"""After the search: telling a finding from chance, and refitting on all the data."""

import numpy as np
import scipy.signal

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.cascade import Cascade, Trial
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.linear import find_linear
from harmonium_jax.discovery.records import PADDING, with_all_for_training, with_signals
from harmonium_jax.discovery.training import restart, train

_LEAST_GAIN = 0.05  # In dB, over a constant.
_BEYOND_DOUBT = -25.0  # In dB.
_WEAK = 1e-3  # Of the mean power.
_LOW = 0.1  # Radians a sample. Slower poles hold offsets and drifts, which inputs do excite.
_MARGIN = 0.05
_PIECE, _LONG_PIECE = 8_192, 65_536


def constant(context: Context) -> Trial:
    """The model that ignores the input."""
    inputs, outputs = len(context.windows[0].x), len(context.windows[0].y)
    block = Filter.identity(inputs).replace(weights=np.zeros((outputs, inputs + 1)))
    return Trial.of(Cascade((block,)), context.windows, context.budget)


def is_chance(chosen: Trial, responds: bool, context: Context) -> bool:
    """An output that drifts can be followed a little from any input. So unless a response stood
    out, or the model follows the output's changes too, it must beat one that is given the input
    backwards."""
    level = constant(context).error
    if chosen.error > min(level, 0) - _LEAST_GAIN:
        return True
    if responds or chosen.error < _BEYOND_DOUBT or _follows_changes(chosen):
        return False
    backwards = with_signals(context.windows, [x[:, ::-1] for x in context.inputs])
    rival = find_linear(backwards, context.limits, context.budget).best
    return chosen.error > 2 * min(rival.error, 0) - 1


def _follows_changes(trial: Trial) -> bool:
    energy = np.zeros(2)
    for window in trial.windows:
        held = window.validation[:, 1:] & window.validation[:, :-1]
        changes = np.diff([window.y - trial.cascade.run(window), window.y])
        energy += (changes[:, held] ** 2).sum(axis=1)
    return bool(energy[0] < energy[1] / 2)


def refit(trial: Trial, context: Context) -> Trial:
    """Trains on everything. The result is kept if it is no worse where the trial was validated."""
    cascade, budget = _calm(trial), context.budget
    if not budget.left:
        return trial
    is_slow = any(isinstance(block, Filter) and block.integrators for block in cascade.blocks)
    longest = (
        _LONG_PIECE if is_slow else max(_PIECE, 10 * cascade.settling, *map(len, trial.windows))
    )
    windows = with_all_for_training(context.records.pieces(longest))
    if is_new := {w.key for w in windows} != {w.key for w in trial.windows}:
        cascade = restart(cascade, windows, budget).cascade
    final = train(cascade, windows, budget, 40 if is_new else 12, tolerance=0.01, damping=1e-5)
    check = restart(final.cascade, trial.windows, budget)
    return final if check.error < trial.error + 1 else trial


def _calm(trial: Trial) -> Cascade:
    """Damps the poles that ring where their input has no power.

    The data cannot show such ringing, but a new record's abrupt start sets it off.
    """
    cascade = trial.cascade
    for index, block in enumerate(cascade.blocks):
        if not isinstance(block, Filter) or not block.sections.size:
            continue
        x = np.concatenate(
            [s[:, :-PADDING] for s in trial.cascade.signals(trial.windows[:2], index)], 1
        )
        size = min(256, min(map(len, trial.windows[:2])) - PADDING)
        frequencies, power = scipy.signal.welch(
            x, 2 * np.pi, "blackmanharris", size, average="median"
        )
        poles, power = sections.to_poles(block.sections), power.sum(axis=0)
        angles = np.abs(np.angle(poles))
        is_idle = (np.interp(angles, frequencies, power) < _WEAK * power.mean()) & (angles > _LOW)
        is_idle = (is_idle & (np.abs(poles) > 1 - _MARGIN / 4)).any(axis=1)
        if is_idle.any():
            damped = block.replace(margins=_MARGIN * is_idle).with_parameters(block.parameters)
            cascade = cascade.splice(index, index + 1, damped)
    return cascade
