"""The saved types of the echo canceller, and their migrations."""

import jax
import jax.numpy as jnp

from harmonium_jax.files.saved.areas import Area, Parts


def _canceller_from_1(settings: Parts) -> Parts:
    return settings | {"preset": "classic"} if settings.get("preset") == "default" else settings


def _renamed(fields: Parts, old: str, new: str) -> Parts:
    return {new if name == old else name: value for name, value in fields.items()}


def _add_gain_floor(fields: Parts) -> Parts:
    """Zeros say that something has just been played, and nothing else is known."""
    from harmonium_jax.echo.gain_floor import GainFloorState  # Only an echo state needs it.

    suppressor = fields.get("suppressor")
    if suppressor is None or suppressor.trends is None:  # The classic one has no floor.
        return fields | {"allowance": None}
    names = "played", "usual", "peak", "idle", "error", "ceiling", "loudest"
    zeros = dict.fromkeys(names, jnp.zeros_like(suppressor.gain.openness))
    return fields | {"allowance": GainFloorState(**zeros)}


def _add_keypad(fields: Parts) -> Parts:
    from harmonium_jax.echo.keypad import KeypadState

    if (floor := fields.get("allowance")) is None:
        return fields | {"keypad": None}
    zeros = jnp.zeros((*jnp.shape(floor.idle), 2, 4), floor.idle.dtype)
    return fields | {"keypad": KeypadState(zeros, zeros)}


def _share_past(fields: Parts) -> Parts:
    """Each microphone had its own copy of the reference's past."""
    from harmonium_jax.echo.state import with_past

    microphones, axis = fields["microphones"], jnp.ndim(fields["frame"])
    if jnp.ndim(microphones.linear.tracker.peak) == axis:
        return fields
    past = jax.tree.map(lambda rows: rows.take(0, axis), microphones.linear.past)
    return fields | {"microphones": with_past(microphones, past)}


AREA = Area(
    modules={
        "EchoCanceller": "echo.canceller.EchoCanceller",
        "echo.Kalman": "echo.kalman.EchoKalman",
        "echo.NeuralKalman": "echo.kalman.EchoNeuralKalman",
    },
    records={
        "echo.AllowanceState": "echo.gain_floor.GainFloorState",
        "echo.ChannelState": "echo.state.ChannelState",
        "echo.ComfortState": "echo.comfort.ComfortState",
        "echo.DelayState": "echo.delay.DelayState",
        "echo.DriftState": "echo.drift.DriftState",
        "echo.GainState": "echo.gain.GainState",
        "echo.KalmanState": "echo.kalman.EchoKalmanState",
        "echo.KeypadState": "echo.keypad.KeypadState",
        "echo.Levels": "echo.observation.Powers",
        "echo.LinearState": "echo.linear.LinearState",
        "echo.NeuralKalmanState": "echo.kalman.EchoNeuralKalmanState",
        "echo.PaperState": "echo.paper.PaperState",
        "echo.Result": "echo.canceller.EchoResult",
        "echo.State": "echo.state.EchoState",
        "echo.StreamState": "echo.dispatch.StreamState",
        "echo.SuppressorState": "echo.suppressor.SuppressorState",
        "echo.Trends": "echo.resemblance.Trends",
        "echo.TrimState": "echo.trim.TrimState",
    },
    added={
        "EchoCanceller": {"max_delay": 1.0, "comfort_noise": False},
        "echo.ChannelState": {"comfort": None},
        "echo.LinearState": {"trim": None},
        "echo.SuppressorState": {"trends": None},
    },
    converters={
        1: {
            "EchoCanceller": _canceller_from_1,
            "echo.GainState": lambda fields: _renamed(fields, "company", "attendance"),
            "echo.SuppressorState": lambda fields: _renamed(fields, "levels", "powers"),
        },
        2: {"echo.ChannelState": _add_gain_floor},
        3: {"echo.ChannelState": _add_keypad, "echo.State": _share_past},
    },
)
