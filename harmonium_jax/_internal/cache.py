"""Keeping compiled code between processes: JAX's own cache, kept whole and within a size."""

import contextlib
import importlib
import os
import time
from pathlib import Path

import jax

from harmonium_jax._internal.paths import PathLike

_MAX_BYTES = 2**30  # Some hundreds of models.
_ENTRY = f"*-{'[0-9a-f]' * 64}"  # How JAX names an entry, and how earlier releases named a program.
_STAMP = "harmonium-checked"  # Entries that are older than this file are known to be whole.
_CLOCK_STEP = 2.0  # In seconds: the coarsest file times.


def enable_cache(folder: PathLike | None = None, *, max_bytes: int | None = None) -> Path:
    """Keeps compiled code on disk, so that a later process need not wait for it again.

    It sets JAX's own compilation cache, removes any entry that was cut short, and then those that
    were used longest ago, down to `max_bytes`. The folder holds code that will be run, so let no
    one else write to it. Processes may share it, and it may be deleted at any time.

    Args:
        folder: By default JAX's cache folder if one is set, and otherwise the user's own.
        max_bytes: By default 1 GiB, or no limit for a folder that was set through JAX.

    Returns:
        The folder in use.

    Raises:
        OSError: If the folder cannot be made or written to.
    """
    import platformdirs

    if max_bytes is not None and not max_bytes >= 0:
        raise ValueError(f"max_bytes={max_bytes!r} is no size: pass zero or more.")
    given = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and given and "://" in given:  # Remote storage, which only JAX can reach.
        return Path(given)
    usual = platformdirs.user_cache_path("harmonium-jax", appauthor=False)
    path = Path(folder or given or usual).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"{path} cannot be written to: pass another folder.")
    if max_bytes is None and (folder or not given):
        max_bytes = _MAX_BYTES
    _tidy(path, max_bytes)
    if str(path) != given:
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.set_cache_dir(str(path))
        compilation_cache.reset_cache()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # The dozens of small programs that build a state add up to seconds.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


def _tidy(folder: Path, max_bytes: int | None) -> None:
    """JAX writes an entry in place and never again, so one that a full disk cut short would stay.

    Its own size limit needs a lock, and counts only the entries that were written under it.
    """
    stamp, now, entries = folder / _STAMP, time.time(), []
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    for path in (*folder.glob(f"{_ENTRY}-cache"), *folder.glob(f"{_ENTRY}.program")):
        with contextlib.suppress(OSError):  # Another process may be tidying too.
            status = path.stat()
            if status.st_mtime >= checked and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if max_bytes is not None and total > max_bytes:
            with contextlib.suppress(OSError):
                path.unlink()
    with contextlib.suppress(OSError):
        stamp.touch()
        os.utime(stamp, (now, now - _CLOCK_STEP))


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    for name in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):  # Each library has errors of its own, or is missing.
            return bool(importlib.import_module(name).decompress(entry))
    return False
