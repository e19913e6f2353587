"""What a correction of the playback queue does to the canceller's state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import zero_invalid
from harmonium_jax.echo.linear import LinearStage
from harmonium_jax.echo.realignment import ADVANCE, JUMP
from harmonium_jax.echo.state import ChannelState, EchoState, map_microphones, start_state
from harmonium_jax.features import running


def correct(
    canceller: Any,
    state: EchoState,
    action: Float[Array, ""],
    lag: Float[Array, ""],
    early: Float[Array, "hop references"],
) -> EchoState:
    """Follows a `realignment.Decision`. `early` is the hop that an advance takes from the queue."""
    state = jax.lax.cond(
        action == ADVANCE, lambda: _advance(canceller, state, early), lambda: state
    )
    return jax.lax.cond(
        action == JUMP, lambda: _restart(canceller, state, lag, early.shape[1]), lambda: state
    )


def status(peak: Any, confidence: Any) -> tuple[Any, Any]:
    """Of the microphones' delay trackers, the peak and the confidence of the surest."""
    return peak[confidence.argmax()], confidence.max()


def _advance(canceller: Any, state: EchoState, early: Array) -> EchoState:
    """Takes a hop of the reference alone. The delay grows by one, so the filter sees no change."""
    features, x, _ = running.extend(canceller.features, state.features, zero_invalid(early)[0])
    played, heard = jnp.split(state.analysis, [x.shape[1]], axis=1)
    played, spectra = canceller.filterbank.analyze_step(played, x)
    stage = canceller.linear

    def change(own: ChannelState) -> ChannelState:
        linear = own.linear
        if isinstance(stage, LinearStage):
            newest: Any = stage.prepare(spectra)[0]
        else:
            newest, linear = x, linear._replace(delay=linear.delay + 1)
        past = jax.tree.map(lambda ring, new: ring.at[state.frame].set(new), linear.past, newest)
        tracker = stage.tracker.advance(linear.tracker, spectra[0, : early.shape[1]])
        return own._replace(linear=linear._replace(past=past, tracker=tracker))

    frame, analysis = (state.frame + 1) % stage.period, jnp.hstack([played, heard])
    return _each(change, state._replace(features=features, analysis=analysis, frame=frame))


def _restart(canceller: Any, state: EchoState, lag: Array, num_references: int) -> EchoState:
    """Forgets what was learned from the wrong reference. The clocks' drift is still right."""
    fresh = start_state(canceller, num_references, 1).microphones

    def change(own: ChannelState) -> ChannelState:
        tracker = canceller.linear.tracker.restart(own.linear.tracker, lag.astype(jnp.int32))
        linear = fresh.linear._replace(past=own.linear.past, tracker=tracker)
        if isinstance(canceller.linear, LinearStage):
            linear = linear._replace(drift=own.linear.drift)
        return own._replace(linear=linear, suppressor=fresh.suppressor)

    return _each(change, state)


def _each(change: Callable[[ChannelState], ChannelState], state: EchoState) -> EchoState:
    states = state.microphones
    if isinstance(states, list) or jnp.ndim(states.synthesis) > 1:
        return state._replace(microphones=map_microphones(lambda s: (change(s), 0), states)[0])
    return state._replace(microphones=change(states))
