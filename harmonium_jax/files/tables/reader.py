"""Telling audio from measurements by content, and reading either."""

from pathlib import Path

from harmonium_jax._internal.paths import PathLike, open_input
from harmonium_jax.files.audio.sound import AudioFile, NotAudioError, open_audio
from harmonium_jax.files.tables import octave
from harmonium_jax.files.tables.arrays import read_arrays
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect, read_delimited
from harmonium_jax.files.tables.text import BYTE_ORDER_MARKS

_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK": ".npz", b"MATLAB ": ".mat", b"\x89HDF": ".mat"}


def read_signals(path: PathLike, dialect: Dialect | None = None) -> AudioFile | Table:
    """Opens an audio file, or a table."""
    with open_input(path) as file:
        start = file.read(4096)
        kind = _array_kind(start, path)
        # The mark of UTF-16 is also a valid start for MPEG audio.
        if kind is None and not start.startswith(tuple(BYTE_ORDER_MARKS)):
            try:
                return open_audio(path)
            except NotAudioError:
                pass
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is a spreadsheet or a document: export it as CSV.")
        if start.startswith(b"Octave-1-"):
            raise ValueError(f"{path} is in Octave's binary format: save it with save -v7.")
        if start.startswith(b"\x1f\x8b"):
            raise ValueError(f"{path} is compressed with gzip: unpack it first.")
        if kind:
            return read_arrays(start + file.read(), path, kind)
    return read_delimited(path, start, dialect or Dialect())


def _array_kind(start: bytes, path: PathLike) -> str | None:
    if octave.SIGNATURE.match(start):
        return "Octave"
    if b"\0" not in start and b"MAT-file" not in start:
        return None  # Text, whatever word it begins with.
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    # Version 4 of MATLAB's format has no signature, but begins with a small 32-bit number.
    return ".mat" if Path(path).suffix.lower() == ".mat" and b"\0\0" in start[:4] else None
