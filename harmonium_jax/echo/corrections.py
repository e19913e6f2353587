"""What a correction of the playback queue does to the canceller's state."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import zero_invalid
from harmonium_jax.echo.linear import LinearStage
from harmonium_jax.echo.realignment import ADVANCE, JUMP
from harmonium_jax.echo.state import EchoState, start_state
from harmonium_jax.features import running


def correct(
    canceller: Any,
    state: EchoState,
    action: Float[Array, ""],
    lag: Float[Array, ""],
    early: Float[Array, "hop references"],
) -> EchoState:
    """Follows a `realignment.Decision`. `early` is the hop that an advance takes from the queue."""
    state = jax.lax.cond(action == ADVANCE, lambda: _advance(canceller, state, early), lambda: state)
    return jax.lax.cond(action == JUMP, lambda: _restart(canceller, state, lag), lambda: state)


def status(state: EchoState, xp: Any = jnp) -> tuple[Any, Any]:
    """The lag and the confidence of the microphone that hears the echo best."""
    tracker = state.microphones.linear.tracker
    peak, confidence = xp.ravel(tracker.peak), xp.ravel(tracker.confidence)
    return peak[confidence.argmax()], confidence.max()


def _advance(canceller: Any, state: EchoState, early: Array) -> EchoState:
    """Takes a hop of the reference alone. The delay grows by one, so the filter sees no change."""
    features, x, _ = running.extend(canceller.features, state.features, zero_invalid(early)[0])
    played, heard = jnp.split(state.analysis, [x.shape[1]], axis=1)
    played, spectra = canceller.filterbank.analyze_step(played, x)
    linear, stage = state.microphones.linear, canceller.linear
    tracker = stage.tracker.advance(linear.tracker, spectra[0, : early.shape[1]])
    if isinstance(stage, LinearStage):
        newest = stage.prepare(spectra)[0]
    else:
        newest, linear = x, linear._replace(delay=linear.delay + 1)
    past = jax.tree.map(lambda ring, new: ring.at[state.frame].set(new), linear.past, newest)
    return state._replace(
        features=features,
        analysis=jnp.hstack([played, heard]),
        microphones=state.microphones._replace(linear=linear._replace(past=past, tracker=tracker)),
        frame=(state.frame + 1) % stage.period,
    )


def _restart(canceller: Any, state: EchoState, lag: Array) -> EchoState:
    """Forgets what was learned from the wrong reference. The clocks' drift is still right."""
    old = state.microphones
    channels = old.linear.tracker.reference_power.shape[-2], old.linear.tracker.peak.size
    fresh = start_state(canceller, *channels).microphones
    tracker = canceller.linear.tracker.restart(old.linear.tracker, lag.astype(jnp.int32))
    linear = fresh.linear._replace(past=old.linear.past, tracker=tracker)
    if isinstance(canceller.linear, LinearStage):
        linear = linear._replace(drift=old.linear.drift)
    microphones = old._replace(linear=linear, suppressor=fresh.suppressor)
    return state._replace(microphones=microphones)
