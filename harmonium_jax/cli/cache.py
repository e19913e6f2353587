"""Compiling, as the command does it: kept between runs, and announced when it takes long."""

import functools
import sys
import threading
from typing import Any

_COMPILATION = "/jax/core/compile/backend_compile_duration"
_PATIENCE = 2.0  # In seconds. A program from the cache loads sooner.


def enable_compilation_cache() -> None:
    """The command runs without a cache if its folder is not writable."""
    from harmonium_jax._internal.cache import enable_cache

    try:
        enable_cache()
        _announce_waits("Compiling. Later runs with these settings start sooner.")
    except OSError:
        _announce_waits("Compiling. Set XDG_CACHE_HOME to a writable folder to keep the result.")


@functools.cache
def _announce_waits(text: str) -> None:
    """Prints `text` once, during the first compilation that outlasts `_PATIENCE`."""
    import jax.monitoring

    timers, said = list[threading.Timer](), threading.Lock()

    def say() -> None:
        if said.acquire(blocking=False):
            print(text, file=sys.stderr, flush=True)

    def begin(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILATION and not said.locked():
            timers.append(timer := threading.Timer(_PATIENCE, say))
            timer.daemon = True
            timer.start()

    def end(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILATION and timers:
            timers.pop().cancel()

    jax.monitoring.register_scalar_listener(begin)
    jax.monitoring.register_event_duration_secs_listener(end)
