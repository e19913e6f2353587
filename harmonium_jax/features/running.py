"""The one way to run a front end: its channels after the input's, and a restart if it fails."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer
from harmonium_jax._internal.numerics import select, zero_invalid
from harmonium_jax._internal.scan import scan_hops
from harmonium_jax.features.base import FrontEnd


def init(front_end: FrontEnd | None, num_inputs: int) -> PyTree:
    """The memory before the first sample."""
    return None if front_end is None else front_end.init(num_inputs)


def count_channels(front_end: FrontEnd | None, num_inputs: int) -> int:
    """The input's channels and the front end's together."""
    channels = eqx.filter_eval_shape(from_rest, front_end, jnp.zeros((2, num_inputs))).shape[1]
    return check_integer(channels, "channels (with those of features)", 1, MAX_CHANNELS)


def extend(
    front_end: FrontEnd | None, memory: PyTree, x: Float[Array, "samples inputs"]
) -> tuple[PyTree, Float[Array, "samples channels"], Int[Array, ""]]:
    """Appends the front end's channels, and counts the samples at which they were invalid.

    Those count as silence, and the front end then starts afresh.
    """
    if front_end is None:
        return None, x, jnp.zeros((), jnp.int32)
    memory, extra = _step(front_end, memory, x)
    extra, invalid = zero_invalid(extra)
    memory = select(invalid.any(), front_end.init(x.shape[1]), memory)
    return memory, jnp.concatenate([x, extra], axis=1), invalid.any(axis=1).sum(dtype=jnp.int32)


def extend_hops(
    front_end: FrontEnd | None,
    memory: PyTree,
    hops: Float[Array, "hops hop inputs"],
    count: Int[Array, ""] | int | None = None,
) -> tuple[PyTree, Float[Array, "hops hop channels"], Int[Array, ""]]:
    """`extend` on each of the first `count` hops, so that a restart falls at a hop's end."""
    if front_end is None:
        return None, hops, jnp.zeros((), jnp.int32)
    memory, (channels, failed) = scan_hops(functools.partial(_hop, front_end), memory, hops, count)
    return memory, channels, failed.sum(dtype=jnp.int32)


def from_rest(
    front_end: FrontEnd | None, x: Float[Array, "samples inputs"]
) -> Float[Array, "samples channels"]:
    """All channels of a whole signal. Invalid values are left in, for training to see."""
    if front_end is None:
        return x
    return jnp.concatenate([x, _step(front_end, front_end.init(x.shape[1]), x)[1]], axis=1)


def _hop(front_end: FrontEnd, memory: PyTree, x: Array) -> tuple[PyTree, tuple[Array, Array]]:
    memory, channels, failed = extend(front_end, memory, x)
    return memory, (channels, failed)


def _step(front_end: FrontEnd, memory: PyTree, x: Array) -> tuple[PyTree, Array]:
    memory, extra = front_end.step(memory, x)
    if jnp.ndim(extra) != 2 or len(extra) != len(x):
        raise ValueError(
            f"features.step returned shape {jnp.shape(extra)} for an input of shape {x.shape}: "
            "make it return (samples, extra channels)."
        )
    return memory, extra
