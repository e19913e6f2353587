"""The canceller's memory: how it starts, and which ones a canceller can go on from."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.pieces import compile_brief, shapes_of
from harmonium_jax.echo import comfort, gain_floor, keypad
from harmonium_jax.echo.gain_floor import GainFloorState
from harmonium_jax.echo.kalman import EchoKalmanState, EchoNeuralKalman, EchoNeuralKalmanState
from harmonium_jax.echo.linear import LinearState
from harmonium_jax.features import running
from harmonium_jax.filters.diagonal import DiagonalKalmanState


class ChannelState(NamedTuple):
    """What the canceller keeps for one microphone."""

    linear: Any
    suppressor: Any
    synthesis: Float[Array, " latency"]
    allowance: GainFloorState | None  # Saved files know it by this name.
    keypad: keypad.KeypadState | None
    comfort: comfort.ComfortState | None


class EchoState(NamedTuple):
    """The canceller's memory.

    With several microphones, the arrays in `microphones` have a row for each, except `linear.past`.
    """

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
    modern = suppressor is not None and not suppressor.classic
    channel = ChannelState(
        canceller.linear.init(num_references, num_sources),
        None if suppressor is None else suppressor.init(bank.num_bands),
        bank.init(),
        gain_floor.init() if modern else None,
        keypad.init() if modern else None,
        comfort.init(bank.num_bands) if canceller.comfort_noise and canceller.suppress else None,
    )
    if num_microphones > 1:
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_microphones, *x.shape)), channel)
        channel = with_past(rows, channel.linear.past)
        channel = channel._replace(comfort=channel.comfort and comfort.apart(channel.comfort))
    features, zero = running.init(canceller.features, num_references), jnp.zeros((), jnp.int32)
    return EchoState(features, bank.init(num_sources + num_microphones), channel, zero, zero)


def with_past(state: ChannelState, past: Any) -> ChannelState:
    """Sets the reference's recent past, which all microphones share."""
    return state._replace(linear=state.linear._replace(past=past))


def map_microphones(
    function: Callable[..., tuple[ChannelState, Any]], states: Any, *arguments: Array
) -> tuple[Any, Any]:
    """`lax.map` over the microphones, each of which writes the same frames into one `past`.

    A loop copies each one's state in and out. So C has them as a list (`unstack`), and no loop.
    """

    def one(past: Any, own: tuple[ChannelState, Any]) -> tuple[Any, Any]:
        state, output = function(with_past(own[0], past), *own[1])
        return state.linear.past, (with_past(state, None), output)

    if not isinstance(states, list):
        rows = with_past(states, None), arguments
        past, (states, outputs) = jax.lax.scan(one, states.linear.past, rows)
        return with_past(states, past), outputs
    past, results = states[0].linear.past, []
    for state, *own in zip(states, *arguments, strict=True):
        past, result = one(past, (state, own))
        results.append(result)
    (first, *others), outputs = zip(*results, strict=True)
    return [with_past(first, past), *others], jnp.stack(outputs)


def unstack(states: ChannelState) -> list[ChannelState]:
    """A state for each microphone. The first has `past`."""
    if not jnp.ndim(peak := states.linear.tracker.peak):
        return [states]
    rows = (jax.tree.map(operator.itemgetter(n), with_past(states, None)) for n in range(len(peak)))
    return [with_past(next(rows), states.linear.past), *rows]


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
    Comfort noise may be switched on or off.
    """
    check_channels(state, *channels)
    classic = is_classic(canceller, state)
    if classic or is_hand_tuned(canceller, state):
        old, fresh = state.microphones, start_state(canceller, *channels).microphones
        linear = old.linear._replace(filter=_keep_taps(old.linear.filter, fresh.linear.filter))
        if classic:
            linear = linear._replace(trim=fresh.linear.trim)
            floor = _resumed(fresh.allowance)
            old = old._replace(suppressor=fresh.suppressor, allowance=floor, keypad=fresh.keypad)
        state = state._replace(microphones=old._replace(linear=linear))
    if canceller.comfort_noise != (state.microphones.comfort is not None):
        noise = start_state(canceller, *channels).microphones.comfort
        state = state._replace(microphones=state.microphones._replace(comfort=noise))
    check_fit(canceller, state, *channels)
    return state


def _resumed(fresh: GainFloorState | None) -> GainFloorState | None:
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
