"""The saved types of the echo canceller, and their migrations."""

import jax.numpy as jnp

from harmonium_jax.files.saved.areas import Area, Parts


def _canceller_from_1(settings: Parts) -> Parts:
    return settings | {"preset": "classic"} if settings.get("preset") == "default" else settings


def _renamed(fields: Parts, old: str, new: str) -> Parts:
    return {new if name == old else name: value for name, value in fields.items()}


def _add_allowance(fields: Parts) -> Parts:
    """Zeros say that something has just been played, and nothing else is known."""
    from harmonium_jax.echo.allowance import AllowanceState  # Only an echo state needs the folder.

    suppressor = fields.get("suppressor")
    if suppressor is None or suppressor.trends is None:  # The classic one has no allowance.
        return fields | {"allowance": None}
    names = "played", "usual", "peak", "idle", "error", "ceiling", "loudest"
    zeros = dict.fromkeys(names, jnp.zeros_like(suppressor.gain.openness))
    return fields | {"allowance": AllowanceState(**zeros)}


AREA = Area(
    modules={
        "EchoCanceller": "echo.canceller.EchoCanceller",
        "echo.Kalman": "echo.kalman.EchoKalman",
        "echo.NeuralKalman": "echo.kalman.EchoNeuralKalman",
    },
    records={
        "echo.AllowanceState": "echo.allowance.AllowanceState",
        "echo.ChannelState": "echo.state.ChannelState",
        "echo.DelayState": "echo.delay.DelayState",
        "echo.DriftState": "echo.drift.DriftState",
        "echo.GainState": "echo.gain.GainState",
        "echo.KalmanState": "echo.kalman.EchoKalmanState",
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
        "EchoCanceller": {"max_delay": 1.0},
        "echo.LinearState": {"trim": None},
        "echo.SuppressorState": {"trends": None},
    },
    converters={
        1: {
            "EchoCanceller": _canceller_from_1,
            "echo.GainState": lambda fields: _renamed(fields, "company", "attendance"),
            "echo.SuppressorState": lambda fields: _renamed(fields, "levels", "powers"),
        },
        2: {"echo.ChannelState": _add_allowance},
    },
)
