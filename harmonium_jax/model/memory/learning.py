"""The state of a front end that is learned online, and the segment that it learns from."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from harmonium_jax.features import FrontEnd, adapting, running
from harmonium_jax.model.memory import accumulating
from harmonium_jax.model.settings import Settings

NUM_BLOCKS = 4  # In a segment. The parameters are updated after each block.
FIRST_DAMPING = 1e-3  # Marquardt's usual start.
# The cost of changing the estimate at all, which picks the least change among equal fits. Noise and
# a steady error raise it, up to 1, for what earlier segments have measured.
LEAST_HOLD = 1e-3
ON_PROBATION = 1.01  # The evidence of a channel that is in use only until it is tested.
MAX_PARAMETERS = 2_048  # An update costs their square for each sample.
_LEAST_BLOCK = 2_048  # Samples. A shorter one would cost more than the band filters do.
_LEAST_HOPS = 64  # So that a segment has enough frames to rebuild the band filters from.


class Segment(NamedTuple):
    """The latest inputs and targets, oldest first. `memory` is the front end's before them."""

    samples: Float[Array, "hops hop given"]
    invalid: Bool[Array, "hops hop given"]
    num_hops: Int[Array, ""]
    memory: Any
    has_slid: Bool[Array, ""]


class Learner(NamedTuple):
    """Powers are for one sample, in the target's unit.

    Attributes:
        arrays: All those of the front end.
        taps: The FIR filters that went with them on the last segment.
        information: The running mean of the Gauss-Newton matrix.
        damping: Levenberg and Marquardt's.
        hold: The weight of `information` against a segment's own.
        residual: The power that `taps` left.
        level: The input's peak when scales were measured. Zero asks for a fresh start.
        staleness: The power of what updates have changed since the band filters were rebuilt.
        band_error: The energy of the band filters' error in the current block.
        usual_share: The least share of a block's target that this error has lately been.
        muted: The channels that the band filters leave out.
        evidence: For each channel, its gain over the least that is real. Above 1, it is in use.
        num_updates: Those that had a signal to learn from.
        plain: The `Statistics` of the inputs and the target alone, which outlast every rebuild.
    """

    excerpt: Segment  # The name is a key of saved files.
    arrays: tuple[Array, ...]
    taps: Float[Array, "channels taps"]
    information: Float[Array, "parameters parameters"]
    damping: Float[Array, ""]
    hold: Float[Array, ""]
    residual: Float[Array, ""]
    level: Float[Array, ""]
    staleness: Float[Array, ""]
    band_error: Float[Array, ""]
    usual_share: Float[Array, ""]
    muted: Bool[Array, " channels"]
    evidence: Float[Array, " channels"]
    num_updates: Int[Array, ""]
    plain: Any


def check_front_end(front_end: FrontEnd | None) -> None:
    count = 0 if front_end is None else len(adapting.groups(front_end))
    if count == 0:
        raise ValueError(
            "adapt=True learns the float arrays of features, and there are none: pass a front end "
            "such as features=hj.features.Curve(), or leave adapt out."
        )
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"features has {count} parameters, and adapt=True learns at most {MAX_PARAMETERS}: "
            "make it smaller, or train it with hj.fit."
        )


def init(model: Settings, num_inputs: int, statistics: accumulating.Statistics) -> Learner:
    front_end, hop = starting_front_end(model, num_inputs), model.filterbank.hop_size
    channels, taps = running.count_channels(front_end, num_inputs), model.num_stages * hop
    # The first block alone has two samples for each tap.
    hops = max(_LEAST_HOPS, -(-max(_LEAST_BLOCK, 2 * channels * taps) // hop))
    shape = NUM_BLOCKS << (hops - 1).bit_length(), hop, num_inputs + 1
    count, zero = len(adapting.groups(front_end)), jnp.zeros(())
    none = jnp.zeros((), jnp.int32)
    memory = front_end.init(num_inputs)
    return Learner(
        excerpt=Segment(
            jnp.zeros(shape), jnp.zeros(shape, bool), none, memory, jnp.zeros((), bool)
        ),
        arrays=adapting.arrays_of(front_end),
        taps=jnp.zeros((channels, taps)),
        information=jnp.zeros((count, count)),
        damping=zero + FIRST_DAMPING,
        hold=zero + LEAST_HOLD,
        residual=zero,
        level=zero,
        staleness=zero,
        band_error=zero,
        usual_share=zero + 1,
        muted=jnp.zeros(channels, bool),
        evidence=jnp.full(channels, ON_PROBATION, float),
        num_updates=none,
        plain=statistics,
    )


def starting_front_end(
    model: Settings, num_inputs: int, x: Float[Array, "samples inputs"] | None = None
) -> Any:
    """The model's front end in its final shapes, with any missing scale measured on `x`."""
    silence = jnp.zeros((2, num_inputs))
    front_end = adapting.map_parts(
        "begin_update",
        lambda part, memory, x: part.begin_update(memory, x),
        model.features,
        running.init(model.features, num_inputs),
        silence,
    )
    measured = adapting.measure_scale(front_end, (silence if x is None else x)[None])
    # Each update covers its own range. Only a field that was None cannot wait for that.
    return measured if lacks_scale(model, measured) else front_end


def lacks_scale(model: Settings, measured: FrontEnd) -> bool:
    """Whether the model's own front end has None where the `measured` one has an array."""
    return len(jax.tree.leaves(measured)) > len(jax.tree.leaves(model.features))


def front_end_of(model: Settings, learner: Learner) -> Any:
    """The front end as it runs now."""
    num_inputs = learner.excerpt.samples.shape[-1] - 1
    outline = eqx.filter_eval_shape(starting_front_end, model, num_inputs)
    return adapting.with_arrays(outline, learner.arrays)


def running_model(model: Any, learner: Learner | None) -> Any:
    """The model with the front end that goes on from a state."""
    return model if learner is None else with_front_end(model, front_end_of(model, learner))


def with_front_end(model: Any, front_end: FrontEnd) -> Any:
    return eqx.tree_at(lambda m: m.features, model, front_end)


def block_hops(segment: Segment) -> int:
    return len(segment.samples) // NUM_BLOCKS


def block_size(learner: Learner) -> int:
    """The samples between updates."""
    return block_hops(learner.excerpt) * learner.excerpt.samples.shape[1]


def write(
    segment: Segment,
    samples: Float[Array, "hops hop given"],
    invalid: Bool[Array, "hops hop given"],
    count: Int[Array, ""],
) -> Segment:
    """Appends the first `count` hops, which must fit."""
    place = jnp.arange(len(segment.samples), dtype=count.dtype) - segment.num_hops
    new = ((place >= 0) & (place < count))[:, None, None]
    samples, invalid = (
        jnp.where(new, given[jnp.clip(place, 0, len(given) - 1)], old)
        for given, old in ((samples, segment.samples), (invalid, segment.invalid))
    )
    return segment._replace(samples=samples, invalid=invalid, num_hops=segment.num_hops + count)


def slide(segment: Segment, memory: Any) -> Segment:
    """Drops the oldest block of a full segment. `memory` is the front end's after that block."""
    size, full = block_hops(segment), segment.num_hops == len(segment.samples)
    samples, invalid = (jnp.pad(part[size:], [(0, size), (0, 0), (0, 0)]) for part in segment[:2])
    later = Segment(samples, invalid, segment.num_hops - size, memory, full)
    return jax.tree.map(lambda new, old: jnp.where(full, new, old), later, segment)
