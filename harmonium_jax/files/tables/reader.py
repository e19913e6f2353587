"""Telling audio from measurements by content, and reading either."""

import re
from pathlib import Path

from harmonium_jax._internal.paths import PathLike, open_input
from harmonium_jax.files.audio.sound import NotAudioError, open_audio
from harmonium_jax.files.tables import labview, octave
from harmonium_jax.files.tables.arrays import read_arrays
from harmonium_jax.files.tables.channels import Channels
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect, read_delimited
from harmonium_jax.files.tables.matlab import is_hdf5
from harmonium_jax.files.tables.sheets import read_sheet
from harmonium_jax.files.tables.tags import pivot
from harmonium_jax.files.tables.text import BYTE_ORDER_MARKS

_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK": ".npz", b"MATLAB ": ".mat"}
_SIGNATURES |= {b"PAR1": "Parquet", b"ARROW1": "Feather", b"\xd0\xcf\x11\xe0": "sheet"}
_SHEET_MEMBERS = b"xl/workbook.", b"opendocument.spreadsheet"
_EXPORT, _UNPACK = "export it as CSV", "unpack it first"
_UNREAD = {
    rb"Octave-1-": "in Octave's binary format: save it with save -v7",
    rb"\x1f\x8b": f"compressed with gzip: {_UNPACK}",
    rb"BZh\d1AY": f"compressed with bzip2: {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz: {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard: {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7-Zip archive: {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive: {_UNPACK}",
    rb"(?s).{257}ustar": f"a tar archive: {_UNPACK}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which is never loaded: {_EXPORT}",
    rb"SQLite format": f"an SQLite database: {_EXPORT}",
    rb"TDSm": f"a LabVIEW TDMS file: {_EXPORT}",
    rb"MDF     |UnFinMF ": f"an ASAM MDF file: {_EXPORT}",
    rb"CDF[\x01\x02\x05]": f"a classic NetCDF file: {_EXPORT}",
    rb"#ROSBAG|\x89MCAP": f"a ROS bag or an MCAP file: {_EXPORT}",
    rb"%PDF-": "a PDF document: copy its table into a CSV file",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image (PNG, JPEG or GIF): name a table or a recording",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))": f"XML or HTML: {_EXPORT}",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"[^"]*"\s*:|\[\s*[{\[]|\[\s*-?[\d.]+\s*,)': f"JSON: {_EXPORT}",
}


def read_table(path: PathLike, dialect: Dialect | None = None) -> Table:
    """Opens a table, or an audio file as its `Channels`."""
    table = _read(path, dialect := dialect or Dialect())
    if isinstance(table, Channels):
        return table
    table.time_column = dialect.time_column
    return pivot(table)


def _read(path: PathLike, dialect: Dialect) -> Table:
    with open_input(path) as file:
        has_hdf5 = is_hdf5(file)
        start = file.read(4096)
        if start.startswith(labview.SIGNATURE):
            return read_delimited(path, labview.as_table(start + file.read()), dialect)
        if kind := _array_kind(start, path) or ("HDF5" if has_hdf5 else None):
            data = start + file.read()
            if kind == "sheet" or (kind == ".npz" and any(m in data for m in _SHEET_MEMBERS)):
                return read_sheet(data, path, dialect)
            return read_arrays(data, path, kind)
    for signature, what in _UNREAD.items():
        if re.match(signature, start):
            raise ValueError(f"{path} is {what}.")
    if not start.startswith(tuple(BYTE_ORDER_MARKS)):  # That of UTF-16 could start MPEG audio.
        try:
            return Channels.of(open_audio(path))
        except NotAudioError:
            pass
    return read_delimited(path, path, dialect)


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
