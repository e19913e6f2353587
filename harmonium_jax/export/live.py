"""The canceller as live.c calls it: its step with the queue's corrections, and the queue's rule."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from harmonium_jax._internal import checks
from harmonium_jax.echo import corrections, realignment, search
from harmonium_jax.echo.state import check_channels, check_fit, unstack

_DEFAULT_QUEUE, _LONGEST_QUEUE = 4.0, 600.0  # In seconds.


def programs(canceller: Any, state: PyTree, references: int, microphones: int) -> dict[str, Any]:
    """By the prefix of its names: a step on one row of floats, its state, and the row's shape."""
    hop = canceller.hop_size
    check_channels(state, references, microphones)
    canceller = canceller._that_made(state)
    check_fit(canceller, state, references, microphones)
    sizes = hop * (references + microphones), hop * (2 * references + microphones)

    def cancel(state: PyTree, row: Array) -> tuple[PyTree, Array]:
        signals, early, (action, lag) = jnp.split(row[0], sizes)
        state = corrections.correct(canceller, state, action, lag, early.reshape(hop, -1))
        pair = jnp.split(signals.reshape(hop, -1), [references], axis=1)
        state, output = canceller._advance(state, *pair)
        trackers = [each.linear.tracker for each in state.microphones]
        peak, confidence = (
            jnp.stack(x) for x in zip(*((t.peak, t.confidence) for t in trackers), strict=True)
        )
        status = jnp.array([peak[0], *corrections.status(peak, confidence)], output.dtype)
        return state, jnp.append(output, status)[None]

    def decide(state: PyTree, row: Array) -> tuple[PyTree, Array]:
        state, decision = realignment.step_flat(state, row[0], canceller.linear.tracker.max_delay)
        return state, decision[None]

    return {
        "": (cancel, state._replace(microphones=unstack(state.microphones)), 1, sizes[1] + 2),
        "rule_": (decide, realignment.init(), 1, realignment.REPORT_SIZE),
    }


def parts(
    canceller: Any, references: int, microphones: int, seconds: float | None
) -> dict[str, Any]:
    """What the header and live.c ask for. `seconds` is the queue's capacity."""
    seconds = _DEFAULT_QUEUE if seconds is None else seconds
    checks.check_range(seconds, "queue_seconds", 0.1, _LONGEST_QUEUE)
    hop = canceller.hop_size
    constants = {
        "HISTORY": (canceller.linear.tracker.max_delay + realignment.HISTORY) * hop,
        "PERIOD": realignment.PERIOD,
        "ADVANCE": realignment.ADVANCE,
        "JUMP": realignment.JUMP,
        "COARSE": search.COARSE,
        "WINDOW": search.WINDOW,
    }
    return {
        "block": hop,
        "inputs": references + microphones,
        "outputs": microphones,
        "references": references,
        "queue": round(seconds * canceller.sample_rate),
        "capture_latency": canceller.latency + hop - 1,
        "constants": ",\n".join(f"  {name} = {value}" for name, value in constants.items()),
        "report": ", ".join(realignment.Report._fields[:-2]),
        "decision": ", ".join(realignment.Decision._fields),
    }
