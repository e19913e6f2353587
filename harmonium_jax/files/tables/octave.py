"""The text format in which Octave saves variables unless it is told otherwise."""

import re

import numpy as np

SIGNATURE = re.compile(rb"(?:#[^\r\n]*\s+)?# name: \w+\s+# type: ")
_MAX_RANGE = 2**27  # A range takes three numbers in the file, however long it is.


def read_octave(data: bytes) -> dict[str, np.ndarray]:
    """The numeric variables, with a structure's fields named `structure.field`."""
    variables = {}
    holders: list[tuple[str, int]] = []  # Each open structure, and the fields that it still lacks.
    text = "\n".join(map(str.rstrip, data.decode(errors="replace").splitlines()))
    for entry in re.split(r"(?m)^# name: ", text)[1:]:
        own, _, rest = entry.partition("\n")
        header = dict(re.findall(r"(?m)^# (\w+): (.*)", rest))
        kind = header.get("type", "").removeprefix("global ")
        if kind in ("cell", "struct"):
            raise ValueError(f"{own} is a cell or structure array, so save it with save -v7")
        while holders and not holders[-1][1]:
            holders.pop()
        name = own
        if holders:
            holder, left = holders.pop()
            holders.append((holder, left - 1))
            name = f"{holder}.{own}"
        if kind == "scalar struct":
            holders.append((name, int(header["length"])))
        elif "complex" in kind:
            variables[name] = np.zeros(2, complex)
        elif (
            re.fullmatch(r"(?:\w+ )?(?:matrix|scalar)|\w*range|bool", kind) and "sparse" not in kind
        ):
            variables[name] = _array(re.sub(r"(?m)^#.*", "", rest), kind, header)
    return variables


def _array(text: str, kind: str, header: dict[str, str]) -> np.ndarray:
    values = np.array(text.replace("NA", "nan").split(), float)
    if kind.endswith("range"):
        first, last, step = values[:3]
        count = int((last - first) / step + 1e-6) + 1
        if count > _MAX_RANGE:
            raise ValueError(f"a range has {count} values")
        return first + step * np.arange(count)
    if "ndims" in header:  # The sizes come first, and the values column by column.
        shape, values = np.split(values, [int(header["ndims"])])
    else:
        shape = np.array([header.get("rows", 1), header.get("columns", 1)], int)
    if shape.prod() != len(values):
        raise ValueError("it is truncated")
    return values.reshape(shape.astype(int), order="F" if "ndims" in header else "C")
