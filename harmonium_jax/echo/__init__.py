"""Acoustic echo cancellation: delay tracking, an adaptive filter and a residual suppressor.

The names load on first use, so that the command can use `alignment` without the network.
"""

from typing import TYPE_CHECKING

from harmonium_jax._internal.lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from harmonium_jax.echo.canceller import EchoCanceller, EchoResult, cancel_echo
    from harmonium_jax.echo.stream import EchoStream

__all__ = ["EchoCanceller", "EchoResult", "EchoStream", "cancel_echo"]
__getattr__ = _lazy_names(
    __name__, dict.fromkeys(__all__, "echo.canceller") | {"EchoStream": "echo.stream"}
)
