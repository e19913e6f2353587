"""From a cascade to a chain of JAX front ends, in the user's units."""

import equinox as eqx
import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.disturbance import WARM_UP, find_warm_up
from harmonium_jax.discovery.data.records import Records, Scaling, Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.features import Chain
from harmonium_jax.features.linear import Linear
from harmonium_jax.features.shapes import as_array

_RESTING, _BURN_IN = 2_048, 200  # Samples of rest, and of the record after it, that tell the rest.


def export(
    fit: Fit, records: Records, x_scaling: Scaling, y_scaling: Scaling, is_constant: bool
) -> Chain:
    """A chain cannot look ahead, so it runs late by as much as the cascade does that.

    All the blocks' delays are gathered in its first part.
    """
    cascade, first = fit.cascade, fit.segments[0]
    delays = records.shifts[x_scaling.sources] + cascade.delay
    lead = max(0, -int(delays.min()))
    mixing, spreading = x_scaling.from_units, y_scaling.to_units
    zero = -mixing @ x_scaling.centre
    rest = _rest(cascade, records.whole[0], zero, fit.offset)
    level = x_scaling.centre + x_scaling.to_units @ rest
    parts: list = [Linear(mixing[..., None], zero, delays=(delays + lead).tolist(), rest=level)]
    lateness = lead + cascade.delay
    for block in cascade.blocks:
        part, rest = block.export(rest, first, lateness)
        if (
            block.is_network and cascade.integrates_network
        ):  # The integrator never forgets its start.
            part = eqx.tree_at(lambda m: m.start, part, as_array(block.start(first.key), "start"))
        parts += part.parts if isinstance(part, Chain) else [part]
        lateness -= block.lags[0]
    offset, modes = fit.offset, {}
    if is_constant:
        offset = 0 * offset  # A model that ignores the input gives the output's mean.
    elif len(fit.segments) == 1 and cascade.blocks[-1].takes_offset:
        sizes, levels = np.transpose([find_warm_up(row) for row in fit.residuals()[0]])
        if sizes.any():
            offset, start = np.where(sizes != 0, levels, offset), (spreading @ sizes)[:, None]
            modes = {"dynamics": [[-1 / (WARM_UP * len(first))]], "readout": [1.0], "start": start}
    last = Linear(spreading[..., None], y_scaling.centre + spreading @ offset, **modes)  # type: ignore[arg-type]
    return Chain(*parts, last)


def _rest(cascade: Cascade, record: Segment, zero: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The input's centre, unless the first record clearly began after an input of zero."""
    if not zero.any():
        return zero
    burn_in, errors = record.cut(0, _BURN_IN), []
    for level in (0 * zero, zero):
        x = np.hstack([np.tile(level[:, None], _RESTING), burn_in.x])
        output = cascade.at_rest().run(burn_in.replace(x=x, key=(0, record.key[1] - _RESTING)))[
            :, _RESTING:
        ]
        errors.append(
            np.sum((burn_in.y - output - offset[:, None])[record.known[:, : len(burn_in)]] ** 2)
        )
    return zero if errors[1] < errors[0] / 4 else 0 * zero
