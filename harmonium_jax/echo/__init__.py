"""Acoustic echo cancellation: delay tracking, an adaptive filter and a residual suppressor.

The names load on first use, so that the command can use `alignment` without the network.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harmonium_jax.echo.canceller import EchoCanceller, EchoResult, cancel_echo
    from harmonium_jax.echo.stream import EchoStream

__all__ = ["EchoCanceller", "EchoResult", "EchoStream", "cancel_echo"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "stream" if name == "EchoStream" else "canceller"
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)
