"""The saved types of the echo canceller, and their migrations."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={
        "EchoCanceller": "echo.canceller.EchoCanceller",
    },
    records={
        "echo.ChannelState": "echo.canceller.ChannelState",
        "echo.DelayState": "echo.delay.DelayState",
        "echo.DriftState": "echo.drift.DriftState",
        "echo.GainState": "echo.gain.GainState",
        "echo.Levels": "echo.observation.Levels",
        "echo.LinearState": "echo.linear.LinearState",
        "echo.PaperState": "echo.paper.PaperState",
        "echo.Result": "echo.canceller.EchoResult",
        "echo.State": "echo.canceller.EchoState",
        "echo.StreamState": "echo.stream.StreamState",
        "echo.SuppressorState": "echo.suppressor.SuppressorState",
    },
)
