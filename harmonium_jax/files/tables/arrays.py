"""NumPy's, MATLAB's, HDF5's and Arrow's files, as tables. Nothing is ever unpickled."""

import dataclasses
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import names, stamps
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, Contents, of_cells, of_stamps
from harmonium_jax.files.tables.matlab import OBJECTS, convert_to_npz
from harmonium_jax.files.tables.octave import read_octave

MAX_ARRAY_BYTES = 2**32
_MAX_COLUMNS = 1_024
_MAX_HEADER_BYTES = 2**14  # NumPy refuses longer headers, but only once it has read them.


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that a .npy stream claims."""
    stream.seek(0)
    start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    read_header = np.lib.format.read_array_header_2_0
    if np.lib.format.read_magic(start) == (1, 0):
        read_header = np.lib.format.read_array_header_1_0
    shape, _, dtype = read_header(start)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    return shape, dtype


def read_npy(stream: IO[bytes], size: int) -> np.ndarray:
    """Reads a .npy stream of `size` bytes, and allocates no more whatever its header claims."""
    shape, dtype = read_npy_header(stream)
    claimed = math.prod(shape) * max(dtype.itemsize, 1)
    if claimed > size:
        raise ValueError(f"an array of shape {shape} is truncated")
    if claimed > MAX_ARRAY_BYTES:
        raise ValueError(f"an array takes over {MAX_ARRAY_BYTES // 2**30} GiB")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_arrays(data: bytes, path: PathLike, kind: str) -> Table:
    """Reads a file of the kind ".npy", ".npz", ".mat", "HDF5", "Octave", "Parquet" or "Feather"."""
    table = Table(path, [], is_ordered=kind not in (".mat", "HDF5", "Octave"))
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = _variables(data, kind)
            if variables.pop(OBJECTS, None) is not None:
                table.hint = (
                    " Its MATLAB objects, such as tables and time series, cannot be read: "
                    "save their contents as plain arrays."
                )
            for name, array in variables.items():
                table.columns += _columns(name, array, table)
    except Exception as error:  # On damaged input these parsers raise errors of a dozen types.
        cause = str(error).rstrip(".")[:200] or "it is damaged"
        raise ValueError(f"{path} cannot be read in the {kind} format: {cause}.") from None
    if not table.columns:
        raise ValueError(f"{path} holds no arrays of numbers.{table.hint}")
    return table


def _variables(data: bytes, kind: str) -> dict[str, np.ndarray]:
    if kind == ".npy":
        return {"": read_npy(io.BytesIO(data), len(data))}
    if kind == "Octave":
        return read_octave(data)
    if kind in ("Parquet", "Feather"):
        return _read_arrow(data, kind)
    if kind in (".mat", "HDF5"):
        data = convert_to_npz(data)
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise ValueError("it is truncated")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise ValueError("it is an office document, so export its table as CSV")
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("it is a ZIP archive of other files, so unpack it first")
        return {
            member.filename.removesuffix(".npy"): read_npy(archive.open(member), member.file_size)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }


def _read_arrow(data: bytes, kind: str) -> dict[str, np.ndarray]:
    try:
        import pyarrow
        from pyarrow import feather, parquet
    except ImportError:
        raise ValueError(
            "it needs pyarrow, so run pip install pyarrow, or export it as CSV"
        ) from None
    buffer = pyarrow.BufferReader(data)
    table = parquet.ParquetFile(buffer).read() if kind == "Parquet" else feather.read_table(buffer)
    variables = {}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if (
            isinstance(index, dict) and index["name"]
        ):  # Of an even index, pandas keeps three numbers.
            variables[str(index["name"])] = index["start"] + index["step"] * np.arange(len(table))
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pyarrow.types.is_decimal(column.type) or pyarrow.types.is_boolean(column.type):
            column = column.cast("float64")
        elif getattr(column.type, "tz", None):
            column = column.cast("string")  # With its zone.
        is_nested = pyarrow.types.is_nested(column.type) or "binary" in str(column.type)
        variables[name] = np.full(2, "nested") if is_nested else column.to_numpy()
    return variables


def _columns(name: str, array: np.ndarray, table: Table) -> Iterator[Column]:
    """A vector is a column, a matrix is several, and a record array holds more of either."""
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _columns(f"{name}.{field}" if name else field, array[field], table)
        return
    array = np.atleast_1d(array.squeeze())
    if (array.dtype.kind not in "biufc" and (array.ndim > 1 or array.size < 2)) or not array.size:
        return
    since = re.fullmatch(r"(.*) \((\w+) since (.*)\)", name)  # As NetCDF has its times.
    if array.dtype.kind in "mM":
        seconds, calendar = stamps.from_numpy(array)
        yield Column.of(name, Contents(seconds, calendar=calendar))
    elif array.dtype.kind not in "biufc":
        text = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
        cells = ["" if cell is None else str(cell).strip() for cell in text]
        is_time = stamps.are_stamps(cells[:: 1 + len(cells) // 100])
        column = Column.of(name, of_stamps(cells, name) if is_time else of_cells(cells))
        yield dataclasses.replace(column, kind="text") if "".join(cells).isdecimal() else column
    elif array.dtype.kind == "c":
        yield Column.of(name, Contents(np.zeros(2), "is complex: save its real part"))
    elif array.ndim > 2 or (array.ndim == 2 and min(array.shape) > _MAX_COLUMNS):
        problem = f"has shape {array.shape}: save (samples, channels)"
        yield Column.of(name, Contents(np.zeros(2), problem))
    elif array.ndim == 1 and since and since[2] in names.SECONDS:
        start, calendar = stamps.parse([since[3]])
        seconds = np.nan_to_num(start) + names.SECONDS[since[2]] * array.astype(float)
        yield Column.of(
            since[1], Contents(seconds, calendar=calendar._replace(zone=calendar.zone or 0.0))
        )
    elif array.ndim == 1:
        yield Column.of(name, Contents(array.astype(float)))
    else:
        if array.shape[0] < array.shape[1]:
            table.notices.append(
                f"{table.path}: {name or 'the array'} has shape {array.shape}, "
                "so each row is taken as a signal."
            )
            array = array.T
        for number, values in enumerate(array.T, 1):
            yield Column.of(f"{name}:{number}" if name else "", Contents(values.astype(float)))
