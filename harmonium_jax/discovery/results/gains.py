"""How well the data fix each path's steady gain."""

from typing import Any

import numpy as np
from jaxtyping import Float

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.records import PADDING, Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import covariance
from harmonium_jax.discovery.structures.base import Context

_QUANTILE = 1.645  # Of a normal variable, for 90%.
_STEP = 0.01  # Of an input's spread.
_HOLD, _LONGEST_HOLD = 10, 16_384  # In time constants or records, and in samples.
_HUGE = 1e15


def steady_gains(
    fit: Fit, alike: list[Fit], context: Context
) -> Float[np.ndarray, "3 outputs inputs"]:
    """Each gain's size, and half the width of its 90% interval: by the delta method, and in all.

    The structure is in doubt too. `alike` are the candidate, and then those that validate as well.
    """
    level = np.hstack([each.x[:, :-PADDING] for each in context.records.whole]).mean(axis=1)
    with np.errstate(all="ignore"):
        gains, slopes = _gains(fit, level)
        variance = np.sum(slopes @ covariance(fit, context.budget) * slopes, axis=2)
        own, *others = [_gains(each, level)[0] for each in alike] if alike[1:] else [gains] * 2
        widths = _QUANTILE * np.sqrt([variance, variance + np.mean((others - own) ** 2, axis=0)])
        return np.nan_to_num([np.abs(gains), *widths], nan=_HUGE)


def _gains(fit: Fit, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gains about a constant input, and their derivatives by the parameters."""
    cascade = fit.cascade
    if cascade.predicts:
        block: Any = cascade.blocks[0]
        moved = block.parameters + 1e-7 * np.eye(cascade.size)
        gains = np.stack([block.with_parameters(each).steady_gains() for each in moved], axis=2)
        return block.steady_gains(), (gains - block.steady_gains()[..., None]) / 1e-7
    memory = len(fit.segments[0]) if cascade.has_network else cascade.time_constant
    length = cascade.settling + int(min(_HOLD * (memory + PADDING), _LONGEST_HOLD))
    steps = _STEP * np.eye(len(level))
    ends = [_end(cascade, level + s, length) - _end(cascade, level - s, length) for s in steps]
    changes = np.stack(ends, axis=1) / (2 * _STEP)
    return changes[..., -1], changes[..., :-1]


def _end(cascade: Cascade, level: np.ndarray, length: int) -> np.ndarray:
    """For each output after a constant input, its derivatives by the parameters, and its value."""
    x = np.tile(level[:, None], length + PADDING)
    output, rows = cascade.differentiate(Segment((-1, 0), x, x, np.isfinite(x), np.isnan(x)))
    ends = np.zeros((len(output), cascade.size + 1))
    for end, value, (indices, values) in zip(ends, output, rows, strict=True):
        own = indices < cascade.size
        end[-1], end[indices[own]] = value[length], values[own, length]
    return ends
