"""The canceller's memory: how it starts, and which ones a canceller can go on from."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.pieces import compile_brief, shapes_of
from harmonium_jax.echo import allowance
from harmonium_jax.echo.allowance import AllowanceState
from harmonium_jax.echo.kalman import EchoKalmanState, EchoNeuralKalman, EchoNeuralKalmanState
from harmonium_jax.echo.linear import LinearState
from harmonium_jax.features import running
from harmonium_jax.filters.diagonal import DiagonalKalmanState


class ChannelState(NamedTuple):
    """What the canceller keeps for one microphone."""

    linear: Any
    suppressor: Any
    synthesis: Float[Array, " latency"]
    allowance: AllowanceState | None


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
        None if suppressor is None or suppressor.classic else allowance.init(),
    )
    if num_microphones > 1:
        channel = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_microphones, *x.shape)), channel)
    features, zero = running.init(canceller.features, num_references), jnp.zeros((), jnp.int32)
    return EchoState(features, bank.init(num_sources + num_microphones), channel, zero, zero)


def check_channels(state: EchoState, num_references: int, num_microphones: int) -> None:
    """Refuses what is no state, or is one for other channels."""
    if not isinstance(state, EchoState):
        raise TypeError(f"state is a {type(state).__name__}: pass what the canceller's init gave.")
    tracker = state.microphones.linear.tracker
    made_for = tracker.reference_power.shape[-2], tracker.peak.size
    if (num_references, num_microphones) != made_for:
        raise ValueError(
            f"reference and microphone have {num_references} and {num_microphones} channels, and "
            f"the state is for {made_for[0]} and {made_for[1]}: keep the channels, or start afresh."
        )


def check_fit(canceller: Any, state: EchoState, *channels: int) -> None:
    """Refuses a state that is not this canceller's."""
    checks.check_state(state, shapes_of(start_state, canceller, *channels), "canceller")


def is_classic(canceller: Any, state: EchoState) -> bool:
    """Whether a default canceller has been given a classic state."""
    linear = state.microphones.linear
    return canceller.preset == "default" and isinstance(linear, LinearState) and linear.trim is None


def is_hand_tuned(canceller: Any, state: EchoState) -> bool:
    """Whether the learned filter has been given the state of a hand-tuned one."""
    memory = getattr(state.microphones.linear, "filter", None)
    hand_tuned = isinstance(memory, DiagonalKalmanState | EchoKalmanState)
    return hand_tuned and isinstance(canceller.filter, EchoNeuralKalman)


def take_over(canceller: Any, state: EchoState, *channels: int) -> EchoState:
    """This canceller's state, from its own or from that of an earlier release's default.

    The delay, the drift and the taps are kept. Those fit the classic window well enough.
    """
    check_channels(state, *channels)
    classic = is_classic(canceller, state)
    if classic or is_hand_tuned(canceller, state):
        old, fresh = state.microphones, start_state(canceller, *channels).microphones
        linear = old.linear._replace(filter=_keep_taps(old.linear.filter, fresh.linear.filter))
        if classic:
            linear = linear._replace(trim=fresh.linear.trim)
            old = old._replace(suppressor=fresh.suppressor, allowance=_resumed(fresh.allowance))
        state = state._replace(microphones=old._replace(linear=linear))
    check_fit(canceller, state, *channels)
    return state


def _resumed(fresh: AllowanceState | None) -> AllowanceState | None:
    """In the middle of a call, something may just have been played."""
    return jax.tree.map(jnp.zeros_like, fresh)


def _keep_taps(old: Any, fresh: Any) -> Any:
    diagonal = DiagonalKalmanState | EchoKalmanState | EchoNeuralKalmanState
    if not (isinstance(old, diagonal) and isinstance(fresh, diagonal)):
        return old
    kept = {name: getattr(old, name) for name in DiagonalKalmanState._fields}
    if isinstance(old, EchoKalmanState) and isinstance(fresh, EchoNeuralKalmanState):
        kept["echo_level"] = jnp.broadcast_to(old.echo_level[..., None], fresh.echo_level.shape)
    return fresh._replace(**kept)
