"""Keeping compiled code between runs of the command."""

import contextlib


def enable_compilation_cache() -> None:
    """The command runs without a cache if its folder is not writable."""
    from harmonium_jax._internal.cache import enable_cache

    with contextlib.suppress(OSError):
        enable_cache()
