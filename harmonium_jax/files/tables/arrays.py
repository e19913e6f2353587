"""NumPy's, MATLAB's, HDF5's and Arrow's files, as tables. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import stamps
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column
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
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_odd_number = pyarrow.types.is_decimal(column.type) or pyarrow.types.is_boolean(
            column.type
        )
        variables[name] = (column.cast("float64") if is_odd_number else column).to_numpy()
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
    if array.dtype.kind in "mM":
        yield Column.of(name, stamps.from_numpy(array), is_stamp=True)
    elif array.dtype.kind not in "biufc":
        if stamps.are_stamps(cells := array.astype(str).tolist()):
            yield Column.of(name, stamps.parse(cells), is_stamp=True)
        else:
            yield Column.of(name, np.full(2, np.nan), "holds text, not a signal")
    elif array.dtype.kind == "c":
        yield Column.of(name, np.zeros(2), "is complex: save its real part")
    elif array.ndim > 2 or (array.ndim == 2 and min(array.shape) > _MAX_COLUMNS):
        yield Column.of(name, np.zeros(2), f"has shape {array.shape}: save (samples, channels)")
    elif array.ndim == 1:
        yield Column.of(name, array.astype(float))
    else:
        if array.shape[0] < array.shape[1]:
            table.notices.append(
                f"{table.path}: {name or 'the array'} has shape {array.shape}, "
                "so each row is taken as a signal."
            )
            array = array.T
        for number, values in enumerate(array.T, 1):
            yield Column.of(f"{name}:{number}" if name else "", values.astype(float))
