"""From a cascade to a chain of JAX front ends, in the user's units."""

import numpy as np

from harmonium_jax.discovery.cascade import Cascade
from harmonium_jax.discovery.records import Records, Scaling, Window
from harmonium_jax.features import Chain
from harmonium_jax.features.linear import Linear

_WARM_UP, _OPENING = 2_048, 200  # Samples of rest, and of the record after it, that tell the rest.


def export(
    cascade: Cascade, records: Records, first: Window, x_scaling: Scaling, y_scaling: Scaling
) -> Chain:
    """A chain cannot look ahead, so it runs late by as much as the cascade does that.

    All the blocks' delays are gathered in its first part. `first` is the earliest trained window.
    """
    delays = records.shifts[x_scaling.sources] + cascade.delay
    lead = max(0, -int(delays.min()))
    is_copy = np.eye(len(records.shifts))[:, x_scaling.sources]
    mixing = is_copy / is_copy.sum(axis=1, keepdims=True) / x_scaling.scale
    zero = -mixing @ x_scaling.centre
    rest = _rest(cascade, records.whole[0], zero)
    level = x_scaling.centre + x_scaling.scale * rest[x_scaling.sources]
    parts: list = [Linear(mixing[..., None], zero, delays=(delays + lead).tolist(), rest=level)]
    lateness = lead + cascade.delay
    for block in cascade.blocks:
        part, rest = block.export(rest, first, lateness)
        parts.append(part)
        lateness -= block.lags[0]
    spreading = np.eye(len(rest))[y_scaling.sources] * y_scaling.scale[:, None]
    return Chain(*parts, Linear(spreading[..., None], y_scaling.centre))


def _rest(cascade: Cascade, record: Window, zero: np.ndarray) -> np.ndarray:
    """The input's centre, unless the first record clearly began after an input of zero."""
    if not zero.any():
        return zero
    fresh = Cascade(tuple(block.replace(starts={}) for block in cascade.blocks))
    opening, errors = record.cut(0, _OPENING), []
    for level in (0 * zero, zero):
        x = np.hstack([np.tile(level[:, None], _WARM_UP), opening.x])
        output = fresh.run(opening.replace(x=x, key=(0, record.key[1] - _WARM_UP)))[:, _WARM_UP:]
        errors.append(np.sum((opening.y - output)[opening.training] ** 2))
    return zero if errors[1] < errors[0] / 4 else 0 * zero
