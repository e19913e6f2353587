"""The `harmonium` command.

Its modules are imported once Ctrl-C is handled. They import JAX inside functions, after the files
are checked, so that help and errors about files come at once.
"""

import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Sequence
from types import FrameType
from typing import Any

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_SIGNALS = signal.SIGINT, signal.SIGTERM


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the command and exits: with 1 for bad input, 2 for bad usage and 130 after Ctrl-C."""
    heeded = (number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN)
    previous = {number: signal.signal(number, _stop) for number in heeded}
    if arguments is None:  # The process is ours. Looking for cycles as JAX loads wastes a tenth.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        sys.unraisablehook = _stop_later
    try:
        __getattr__("_app")(arguments, prog_name="harmonium")
    except _Stopped as stopped:
        if arguments is None:  # XLA's threads may be at work, and would crash a tidy shutdown.
            os._exit(128 + stopped.args[0])
        sys.exit(128 + stopped.args[0])
    except (ValueError, OSError, MemoryError) as error:
        from harmonium_jax.cli.report import printable

        print(f"error: {printable(_describe(error))}", file=sys.stderr)
        sys.exit(1)
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if arguments is None else handler)
        if arguments is None:  # The process ends, and need not look for cycles among JAX's objects.
            gc.freeze()


def __getattr__(name: str) -> Any:
    if name != "_app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("harmonium_jax.cli.app").app


class _Stopped(SystemExit):
    """Unwinds the command after a signal, which removes half-written files."""


def _stop(number: int, frame: FrameType | None) -> None:
    while frame and frame.f_code is not main.__code__:
        if "importlib._bootstrap" in frame.f_code.co_filename:
            return _resend(number)  # A compiled module that is stopped as it loads may crash.
        frame = frame.f_back
    raise _Stopped(number)


def _stop_later(unraisable: Any) -> None:
    """Python drops an exception inside a finalizer, or a callback of the garbage collector."""
    if isinstance(unraisable.exc_value, _Stopped):
        _resend(unraisable.exc_value.args[0])
    else:
        sys.__unraisablehook__(unraisable)


def _resend(number: int) -> None:
    timer = threading.Timer(0.01, signal.raise_signal, [number])
    timer.daemon = True
    timer.start()


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return "There is not enough memory." if isinstance(error, MemoryError) else str(error)
