"""From an object to the description and the arrays of docs/saved-format.md."""

import math
from typing import Any

import jax
import numpy as np

from harmonium_jax.files.saved import catalog, trees


def encode(value: Any, arrays: dict[str, np.ndarray], where: str = "value") -> Any:
    """Returns the JSON that describes `value`, and adds its arrays to `arrays` by file name."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(part, arrays, f"{where}/{name}") for name, part in parts.items()}

    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(value, arrays, where)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if _is_plain(value):
        return value
    if type(value) in (tuple, list):
        items = each({str(index): item for index, item in enumerate(value)})
        return {"type": type(value).__name__, "items": list(items.values())}
    if type(value) is dict and all(type(key) is str for key in value):
        return {"type": "dict", "items": each(value)}

    name = catalog.name_of(value)
    if name in catalog.RECORDS:
        return {"type": name, "fields": each(value._asdict())}
    if name in catalog.MODULES:
        settings = catalog.parts_of(value, name)
        described = each(settings)
        return {"type": name, "settings": described, "weights": each(_weights(value, name, where))}
    if type(value).__module__.startswith("harmonium_jax.") or jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"{where} is of type {type(value).__name__}, which cannot be saved: pass models, "
            "modules, states (of a stream, its .state), arrays, numbers or strings."
        )
    leaves, _ = trees.named_leaves(value, stop_at_catalog=True)
    leaves = {name: leaf for name, leaf in leaves.items() if is_data(leaf)}
    return {"type": "custom", "name": type(value).__name__, "leaves": each(leaves)}


def is_data(leaf: Any) -> bool:
    """Whether a leaf of a user's module is stored. Functions come from the template."""
    return not (callable(leaf) and jax.tree_util.all_leaves([leaf]))


def _is_plain(value: Any) -> bool:
    return value is None or type(value) in (bool, int, float, str)


def _encode_array(value: Any, arrays: dict[str, np.ndarray], where: str) -> dict[str, Any]:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{where} is being traced: call hj.save outside jit, vmap and grad.")
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = _encode_array(jax.random.key_data(value), arrays, where)
        return {"type": "key", "generator": str(jax.random.key_impl(value)), "data": data}
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" and array.dtype.name != "bfloat16":
        raise TypeError(f"{where} is an array of {array.dtype}: only numbers can be saved.")
    file = f"arrays/{len(arrays)}.npy"
    arrays[file] = array.astype(np.float32) if array.dtype.name == "bfloat16" else array
    kind = "array" if isinstance(value, jax.Array) else "numpy"
    return {"type": kind, "file": file, "dtype": array.dtype.name, "shape": list(array.shape)}


def _weights(module: Any, name: str, where: str) -> dict[str, Any]:
    """The arrays that the settings do not give. Refuses a module that would not load whole."""
    try:
        outline = trees.outline(name, catalog.parts_of(module, name))
        leaves, places = trees.named_leaves(module)[0], trees.missing_weights(outline)
        if leaves.keys() != trees.named_leaves(outline)[0].keys():
            raise ValueError("it has other parts")
        for place, needed in places.items():
            if np.shape(leaves[place]) != needed.shape:
                raise ValueError(f"{place} has the wrong shape")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{where} is not a {name} that its constructor could have made ({error}): "
            "if it is a batch from jax.vmap, save a list of its members."
        ) from error
    return {place: leaves[place] for place in places}
