"""Keeping compiled code between runs of the command."""

import contextlib

from harmonium_jax._internal.garbage import collected_later


@collected_later()
def enable_compilation_cache() -> None:
    """The command runs without a cache if its folder is not writable."""
    from harmonium_jax._internal.cache import enable_cache

    with contextlib.suppress(OSError):
        enable_cache()
