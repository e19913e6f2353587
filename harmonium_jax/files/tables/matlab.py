"""MATLAB files, parsed in a process of their own: a damaged one can crash or hang SciPy's reader.

Run as a script, this file turns a .mat file on standard input into .npz on standard output.
"""

import io
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np


def convert_to_npz(data: bytes) -> bytes:
    """The numeric variables of a .mat file, with a structure's fields named `structure.field`."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("it is HDF5 (version 7.3), so save it again with save(..., '-v7')")
    command = [sys.executable, "-P", __file__]
    try:
        child = subprocess.run(
            command, input=data, capture_output=True, timeout=30 + len(data) / 1e6, check=True
        )
    except subprocess.SubprocessError:
        raise ValueError("it is truncated or damaged") from None
    return child.stdout


def _numeric(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, value


def _main() -> None:
    import scipy.io

    variables = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))
    names = sorted(variables)  # The order in which MATLAB stores them means nothing.
    arrays = dict(
        pair for name in names if name[:1].isalpha() for pair in _numeric(name, variables[name])
    )
    # Not `np.savez`, which cannot take a variable called "file".
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array)


if __name__ == "__main__":
    _main()
