"""The array nodes of docs/saved-format.md, written and read."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from harmonium_jax.files.tables.arrays import MAX_ARRAY_BYTES

Node = dict[str, Any]
Reader = Callable[[str, str, tuple[int, ...]], np.ndarray]  # From a file, a dtype and a shape.
KINDS = ("array", "numpy", "scalar", "key")


def describe(value: Any, files: dict[str, np.ndarray], where: str) -> Node:
    """The node for an array. Its contents are added to `files`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{where} is being traced: call hj.save outside jit, vmap and grad.")
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        raise TypeError(
            f"{where} is a {type(value).__name__}, and would come back as a plain array: "
            "save its parts, such as its data and its mask."
        )
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = describe(jax.random.key_data(value), files, where)
        return {"type": "key", "generator": str(jax.random.key_impl(value)), "data": data}
    stored = np.dtype(np.float32) if value.dtype.name == "bfloat16" else value.dtype
    if not _holds_numbers(stored):
        raise TypeError(
            f"{where} is an array of {value.dtype}: only numbers of NumPy's own types, and "
            "bfloat16, can be saved."
        )
    if value.size * stored.itemsize > MAX_ARRAY_BYTES:
        raise ValueError(f"{where} takes over {MAX_ARRAY_BYTES // 2**30} GiB: save it in parts.")
    file = f"arrays/{len(files)}.npy"
    files[file] = np.asarray(value).astype(stored, copy=False)
    numpy_kind = "scalar" if isinstance(value, np.generic) else "numpy"
    kind = "array" if isinstance(value, jax.Array) else numpy_kind
    return {"type": kind, "file": file, "dtype": value.dtype.name, "shape": list(value.shape)}


def outline(node: Node) -> Any:
    """Something with the node's shape and type that takes no memory."""
    if node["type"] == "key":
        return jax.eval_shape(lambda data: _as_key(node, data), outline(node["data"]))
    dtype = jnp.dtype(node["dtype"])
    if not (_holds_numbers(dtype) or dtype.name == "bfloat16"):
        raise ValueError(f"an array of {dtype} holds no numbers")
    return np.broadcast_to(np.zeros((), dtype), node["shape"])


def build(node: Node, read: Reader) -> Any:
    if node["type"] == "key":
        return _as_key(node, build(node["data"], read))
    stored = "float32" if node["dtype"] == "bfloat16" else node["dtype"]
    array = read(node["file"], stored, tuple(node["shape"]))
    array = array.astype(jnp.dtype(node["dtype"]), copy=False)
    if node["type"] == "array":
        return jax.device_put(array)
    return array[()] if node["type"] == "scalar" else array


def count_elements(node: Any) -> int:
    """How many numbers the arrays anywhere below `node` claim to hold."""
    if isinstance(node, list):
        return sum(map(count_elements, node))
    if not isinstance(node, dict):
        return 0
    if isinstance(node.get("shape"), list):
        return math.prod(abs(int(size)) for size in node["shape"])
    return count_elements(list(node.values()))


def _as_key(node: Node, data: Any) -> Any:
    return jax.random.wrap_key_data(data, impl=str(node["generator"]))


def _holds_numbers(dtype: np.dtype) -> bool:
    # Some 8-bit floats are of the kind "f" too, and NumPy cannot read them back.
    return dtype.kind in "biufc" and issubclass(dtype.type, np.number | np.bool_)
