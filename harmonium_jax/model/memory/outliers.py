"""Wild target samples: a logger's error code, or a spike that nothing in the input accounts for.

A sample is wild if it stands alone, far beyond the target's range so far, while the input has kept
to its own. A system that really changes gives more than one such sample, and those all count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from harmonium_jax._internal.numerics import SILENCE

_WILD = 2.0  # Times the peak so far, and times every other sample of its hop.
_STEEPEST = 4  # The target may grow with this power of the input's peak, as a polynomial's does.
_RISE = 1.05  # A peak that grows by less is as good as steady.
_PEAK_DECAY = 0.999  # For each hop: the filters' default memory.
_LEAST_SAMPLES = 128  # Before these, the peaks say little of the range.
_DOUBT = 1.1  # Each wild sample widens the range by this, so that regular spikes come to count.


class Ranges(NamedTuple):
    """`peaks` are distances from the mean, for the inputs and last the target.

    `growth` is the logarithm of the factor by which the inputs' have lately risen, the last time
    `calm` hops ago. `beyond` says that the last hop left the target's range.
    """

    peaks: Float[Array, " given"]
    growth: Float[Array, ""]
    calm: Int[Array, ""]
    beyond: Bool[Array, ""]


def init(num_inputs: int) -> Ranges:
    return Ranges(
        jnp.zeros(num_inputs + 1), jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    )


def step(
    ranges: Ranges, deviations: Float[Array, "hop given"], num_hops: Int[Array, ""], memory: int
) -> tuple[Ranges, Bool[Array, " hop"]]:
    """Says which samples are wild, after `num_hops`, if the system remembers `memory` hops."""
    sizes, old = jnp.abs(jax.lax.stop_gradient(deviations)), ranges.peaks
    largest = sizes.max(axis=0)
    peaks = jnp.maximum(_PEAK_DECAY * old, largest)
    rise = jnp.maximum(jnp.log((peaks + SILENCE) / (old + SILENCE))[:-1].max(), 0)
    calm = jnp.where(rise > jnp.log(_RISE), 0, jnp.minimum(ranges.calm, memory) + 1)
    growth = jnp.where(calm > memory, 0, ranges.growth + rise)

    beyond = largest[-1] * jnp.exp(-_STEEPEST * growth) > _WILD * old[-1]
    high = _WILD * sizes[:, -1] > largest[-1]
    known = (num_hops * len(sizes) >= _LEAST_SAMPLES) & (old[-1] ** 2 > SILENCE)
    wild = beyond & ~ranges.beyond & (high.sum() == 1) & known
    peaks = jnp.where(wild, peaks.at[-1].set(_DOUBT * old[-1]), peaks)
    return Ranges(peaks, growth, calm, beyond), wild & high
