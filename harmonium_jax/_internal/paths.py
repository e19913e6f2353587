"""Opening a user's files for reading, and replacing them without ever leaving half a file."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
_LEAST_ROOM = 2**15  # In bytes. A disk with less is full, for any model or figure.


def open_input(path: PathLike) -> BinaryIO:
    """Opens a file that has something in it. Pipes are refused, since inputs are read twice."""
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise ValueError(f"{path} is a folder: name a file in it.")
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is a pipe or a device: save its contents to a file first.")
    if status.st_size == 0:
        raise ValueError(f"{path} is empty (0 bytes).")
    return open(path, "rb")


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuses, before any work is done, outputs that cannot be written or would destroy data."""
    sources = [path for path in inputs if path is not None and os.path.exists(path)]
    seen = set()
    for path in outputs:
        if path is None:
            continue
        target = _destination(path)
        if target.exists() and any(target.samefile(source) for source in sources):
            raise ValueError(f"{path} is also an input, and is never overwritten: choose another.")
        if target in seen:
            raise ValueError(f"{path} is named for two outputs: give each its own file.")
        seen.add(target)
        try:  # Permissions do not tell of every folder that takes no files.
            with tempfile.TemporaryFile(dir=target.parent) as probe:
                probe.write(bytes(_LEAST_ROOM))
        except OSError as error:
            cause = f"Its folder takes no new files ({error.strerror})"
            raise OSError(error.errno, cause, os.fspath(path)) from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yields a new file that takes the place of `path` only if the block ends without error."""
    target = _destination(path)
    partial = target.with_name(f".harmonium-{secrets.token_hex(6)}.partial")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        if "requested and" in str(error):  # All that NumPy says of a full disk.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), os.fspath(path)) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def _destination(path: PathLike) -> Path:
    """The file that writing to `path` would replace: a link's target, not the link."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "a pipe or a device"
        raise ValueError(f"{path} is {kind}: name a file to write.")
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist", os.fspath(path))
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    return target
