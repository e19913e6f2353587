"""MATLAB files, parsed in a process of their own: a damaged one can crash or hang the readers.

Run as a script, this file turns a .mat file on standard input into .npz on standard output.
"""

import importlib.util
import io
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

OBJECTS = "(objects)"  # The name of an array that says that objects were left out.
_MAX_BYTES = 2**32
_OBJECT = object()


def convert_to_npz(data: bytes) -> bytes:
    """The numeric variables of a .mat file, with a structure's fields named `structure.field`."""
    if _is_hdf5(data) and importlib.util.find_spec("h5py") is None:
        raise ValueError(
            "it is HDF5 (version 7.3), so run pip install h5py, or save it with save(..., '-v7')"
        )
    command = [sys.executable, "-P", __file__]
    try:
        child = subprocess.run(
            command, input=data, capture_output=True, timeout=30 + len(data) / 1e6, check=True
        )
    except subprocess.SubprocessError:
        raise ValueError("it is truncated or damaged") from None
    return child.stdout


def _is_hdf5(data: bytes) -> bool:
    """MATLAB puts 512 bytes of its own before the signature."""
    return b"\x89HDF" in (data[:4], data[512:516])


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
        fields = {name: _from_hdf5(node[name]) for name in own if not name.startswith("#")}
        # A structure array keeps a list for each field, with no class of its own.
        if (
            kind == b"struct"
            and fields
            and not any("MATLAB_class" in node[n].attrs for n in fields)
        ):
            items = zip(*fields.values(), strict=True)
            return [dict(zip(fields, item, strict=True)) for item in items]
        return fields
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or not node.size:
        return None
    if node.nbytes > _MAX_BYTES:
        raise ValueError("an array is too large")
    array = np.asarray(node[()])
    if h5py.check_ref_dtype(node.dtype):
        return [_from_hdf5(node.file[reference]) for reference in array.ravel()]
    if kind == b"char":
        return "".join(map(chr, array.ravel()))
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.T if kind else array  # MATLAB stores its axes in reverse.


def _numeric(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if value is _OBJECT:
        yield OBJECTS, np.zeros(0)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield name, value
    elif isinstance(value, dict) and {"values", "label"} <= value.keys():  # A Simulink signal.
        label = value["label"] if isinstance(value["label"], str) else ""
        yield from _numeric(f"{name}.{label.strip('<> ') or 'values'}", value["values"])
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from _numeric(f"{name}.{field}", item)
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
    if _is_hdf5(data):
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
