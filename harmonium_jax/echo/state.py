"""The canceller's memory: how it starts, and which ones a canceller can go on from."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.pieces import compile_brief, shapes_of
from harmonium_jax.echo.kalman import EchoKalmanState
from harmonium_jax.echo.linear import LinearState
from harmonium_jax.features import running
from harmonium_jax.filters.diagonal import DiagonalKalmanState


class ChannelState(NamedTuple):
    """What the canceller keeps for one microphone."""

    linear: Any
    suppressor: Any
    synthesis: Float[Array, " latency"]


class EchoState(NamedTuple):
    """The canceller's memory. With several microphones, arrays in `microphones` have a row each."""

    features: Any
    analysis: Float[Array, "latency sources+microphones"]
    microphones: ChannelState
    frame: Int[Array, ""]
    invalid_samples: Int[Array, ""]


@functools.partial(compile_brief, effort="least")
def start_state(canceller: Any, num_references: int, num_microphones: int) -> EchoState:
    """The state before the first sample."""
    bank, suppressor = canceller.filterbank, canceller.suppressor
    num_sources = running.count_channels(canceller.features, num_references)
    channel = ChannelState(
        canceller.linear.init(num_references, num_sources),
        None if suppressor is None else suppressor.init(bank.num_bands),
        bank.init(),
    )
    if num_microphones > 1:
        channel = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_microphones, *x.shape)), channel)
    features, zero = running.init(canceller.features, num_references), jnp.zeros((), jnp.int32)
    return EchoState(features, bank.init(num_sources + num_microphones), channel, zero, zero)


def accept_state(
    canceller: Any, state: EchoState, num_references: int, num_microphones: int
) -> EchoState:
    """Refuses a state that is not this canceller's, except that a classic one is taken over."""
    if not isinstance(state, EchoState):
        raise TypeError(f"state is a {type(state).__name__}: pass what the canceller's init gave.")
    linear, channels = state.microphones.linear, (num_references, num_microphones)
    made_for = linear.tracker.reference_power.shape[-2], linear.tracker.peak.size
    if channels != made_for:
        raise ValueError(
            f"reference and microphone have {num_references} and {num_microphones} channels, and "
            f"the state is for {made_for[0]} and {made_for[1]}: keep the channels, or start afresh."
        )
    if canceller.preset == "default" and isinstance(linear, LinearState) and linear.trim is None:
        state = _take_over(state, start_state(canceller, *channels).microphones)
    checks.check_state(state, shapes_of(start_state, canceller, *channels), "canceller")
    return state


def _take_over(classic: EchoState, fresh: ChannelState) -> EchoState:
    """Keeps the delay, the drift and the taps, which fit the other window well enough."""
    linear, new = classic.microphones.linear._replace(trim=fresh.linear.trim), fresh.linear.filter
    if isinstance(linear.filter, DiagonalKalmanState) and isinstance(new, EchoKalmanState):
        linear = linear._replace(filter=new._replace(**linear.filter._asdict()))
    channel = classic.microphones._replace(linear=linear, suppressor=fresh.suppressor)
    return classic._replace(microphones=channel)
