"""MATLAB and HDF5 files, parsed in a process of their own: damage can crash or hang the readers.

Run as a script, this file turns a .mat file on standard input into .npz on standard output.
"""

import importlib.util
import io
import pickletools
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

OBJECTS = "(objects)"  # The name of an array that says that objects were left out.
_MAX_BYTES = 2**32
_OBJECT = object()
_REFUSED = 65  # The status with which the script says why, where other failures mean damage.


def convert_to_npz(data: bytes) -> bytes:
    """The numeric variables of a .mat file, with a structure's fields named `structure.field`."""
    if is_hdf5(io.BytesIO(data)) and importlib.util.find_spec("h5py") is None:
        raise ValueError(
            "it is HDF5, so run pip install h5py, or in MATLAB save it with save(..., '-v7')"
        )
    command = [sys.executable, "-P", __file__]
    try:
        child = subprocess.run(
            command, input=data, capture_output=True, timeout=30 + len(data) / 1e6, check=True
        )
    except subprocess.SubprocessError as error:
        if isinstance(error, subprocess.CalledProcessError) and error.returncode == _REFUSED:
            raise ValueError(error.stderr.decode(errors="replace").splitlines()[-1]) from None
        raise ValueError("it is truncated or damaged") from None
    return child.stdout


def is_hdf5(file: BinaryIO) -> bool:
    """The signature may follow a block of the user's, of 512 bytes or a larger power of two."""
    size, marks = file.seek(0, io.SEEK_END), []
    for offset in 0, *(2**n for n in range(9, size.bit_length())):
        file.seek(offset)
        marks.append(file.read(8))
    file.seek(0)
    return b"\x89HDF\r\n\x1a\n" in marks


def _from_scipy(value: Any) -> Any:
    """A structure as a dict, a cell or structure array as a list, and text as a string."""
    if type(value).__name__ == "MatlabOpaque":
        return _OBJECT
    if not isinstance(value, np.ndarray):
        return None
    if fields := value.dtype.names:
        items = [{name: _from_scipy(item[name]) for name in fields} for item in value.ravel("F")]
        return items[0] if len(items) == 1 else items
    if value.dtype.hasobject:
        return [_from_scipy(item) for item in value.ravel("F")]
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


def _from_hdf5(node: Any) -> Any:
    """As `_from_scipy`. Nothing is followed that leads to another file."""
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
    if "MATLAB_object_decode" in node.attrs:
        return _OBJECT
    if "MATLAB_sparse" in node.attrs or node.attrs.get("MATLAB_empty"):
        return None
    if isinstance(node, h5py.Group):
        order = [name.tobytes().decode() for name in node.attrs.get("MATLAB_fields", [])]
        own = [n for n in order or node if isinstance(node.get(n, getlink=True), h5py.HardLink)]
        fields = {n + _unit(node[n]): _from_hdf5(node[n]) for n in own if not n.startswith("#")}
        # A structure array keeps a list for each field, with no class of its own.
        if kind == b"struct" and fields and not any("MATLAB_class" in node[n].attrs for n in own):
            items = zip(*fields.values(), strict=True)
            return [dict(zip(fields, item, strict=True)) for item in items]
        return (
            _from_pandas(node, fields) if "pandas_type" in node.attrs else fields | _settings(node)
        )
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or not node.size:
        return None
    if node.nbytes > _MAX_BYTES:
        raise ValueError("an array is too large")
    if _text(node, "NAME").startswith("This is a netCDF dimension but not"):
        return None
    properties = node.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            what = name.decode(errors="replace").partition(";")[0][:40] or f"filter {code}"
            print(f"h5py lacks its compression, {what}, so save it with zlib", file=sys.stderr)
            sys.exit(_REFUSED)
    array = _unpacked(np.asarray(node[()]), node.attrs)
    if h5py.check_ref_dtype(node.dtype):
        return [_from_hdf5(node.file[reference]) for reference in array.ravel()]
    if kind == b"char":
        return "".join(map(chr, array.ravel()))
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    if array.dtype.hasobject:  # Text of any length.
        return array.astype(bytes) if h5py.check_string_dtype(node.dtype) else None
    if settings := _settings(node):
        return {"": array} | settings
    return array.T if kind else array  # MATLAB stores its axes in reverse.


def _text(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unit(node: Any) -> str:
    """The suffix for the name of a time whose unit is an attribute."""
    unit = _text(node, "units") or _text(node, "unit")
    is_time = " since " in unit or re.search(r"(?i)time|/t$", node.name)
    return f" ({unit})" if unit and is_time else ""


def _unpacked(array: np.ndarray, attributes: Any) -> np.ndarray:
    """By the Climate and Forecast conventions, which NetCDF follows."""
    gaps = [np.ravel(attributes[n]) for n in ("_FillValue", "missing_value") if n in attributes]
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    if array.dtype.kind not in "iuf" or not (gaps or scale != 1 or offset):
        return array
    return np.where(np.isin(array, np.concatenate([[], *gaps])), np.nan, array) * scale + offset


def _settings(node: Any) -> dict[str, np.ndarray]:
    """The attributes that may give the sample rate."""
    named = (name for name in node.attrs if re.match(r"(?i)(fs|sr|ts|dt|rate)$|sampl", name))
    return {name: np.asarray(node.attrs[name]) for name in named}


def _from_pandas(group: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """A data frame's columns, which lie in blocks of one type. Its pickles are only scanned."""

    def pickled(value: Any) -> list[str]:
        return [text for _, text, _ in pickletools.genops(bytes(value)) if isinstance(text, str)]

    def decoded(names: np.ndarray) -> list[str]:
        return [n.decode(errors="replace") if isinstance(n, bytes) else str(n) for n in names]

    def typed(values: np.ndarray, kind: Any) -> np.ndarray:
        time = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", np.bytes_(kind).decode())
        return values.astype(f"{time[1]}[{time[2] or 'ns'}]") if time else values

    if "table" in fields:
        rows, notes = fields["table"], group["table"].attrs
        info = pickled(group.attrs.get("info", b"N."))
        index = info[info.index("index_name") + 1] if "index_name" in info[:-1] else "index"
        columns = {index: typed(rows["index"], notes["index_kind"])}
        for block in rows.dtype.names[1:]:
            values = typed(rows[block].reshape(len(rows), -1).T, notes[f"{block}_dtype"])
            columns |= dict(zip(pickled(notes[f"{block}_kind"]), values, strict=False))
        order = pickled(group.attrs["non_index_axes"])
    elif "axis0" in fields:
        index = _text(group["axis1"], "name").removesuffix("N.") or "index"  # A pickled None.
        columns = {index: typed(fields["axis1"], group["axis1"].attrs["kind"])}
        order = decoded(fields["axis0"])
        for block in (name for name in fields if re.fullmatch(r"block\d+_values", name)):
            if fields[block] is not None:
                values = typed(fields[block].T, group[block].attrs.get("value_type", b""))
                names = decoded(fields[block.replace("values", "items")])
                columns |= dict(zip(names, values, strict=True))
    else:
        return fields
    return {name: columns[name] for name in (index, *order) if name in columns}


def _numeric(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if value is _OBJECT:
        yield OBJECTS, np.zeros(0)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield name, value
    elif isinstance(value, dict) and {"values", "label"} <= value.keys():  # A Simulink signal.
        label = value["label"] if isinstance(value["label"], str) else ""
        yield from _numeric(f"{name}.{label.strip('<> ') or 'values'}", value["values"])
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from _numeric(f"{name}.{field}" if field else name, item)
    elif isinstance(value, list):
        items = [dict(_numeric("", item)) for item in value]
        if len(items) > 1 and all(_is_one_sample(item, items[0]) for item in items):
            for field in items[0]:
                yield name + field, np.array([item[field].item() for item in items])
            return
        for number, item in enumerate(items, 1):
            for field, array in item.items():
                yield field if field == OBJECTS else f"{name}({number}){field}", array


def _is_one_sample(item: dict[str, np.ndarray], first: dict[str, np.ndarray]) -> bool:
    return item.keys() == first.keys() and all(array.size == 1 for array in item.values())


def _variables(data: bytes) -> dict[str, Any]:
    if is_hdf5(io.BytesIO(data)):
        import h5py

        with h5py.File(io.BytesIO(data)) as file:
            return _from_hdf5(file)
    import scipy.io

    variables = scipy.io.loadmat(io.BytesIO(data))
    return {name: _from_scipy(value) for name, value in variables.items() if name[:1].isalpha()}


def _main() -> None:
    variables = _variables(sys.stdin.buffer.read())
    names = sorted(variables)  # The order in which MATLAB stores them means nothing.
    arrays = dict(pair for name in names for pair in _numeric(name, variables[name]))
    # Not `np.savez`, which cannot take a variable called "file".
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array)


if __name__ == "__main__":
    _main()
