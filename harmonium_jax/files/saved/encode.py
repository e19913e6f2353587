"""From an object to the description and the arrays of docs/saved-format.md."""

import math
from typing import Any

import jax
import numpy as np

from harmonium_jax.files.saved import arrays, catalog, trees

_MAX_DEPTH = 100  # Well within the recursion that reading a file takes.


def encode(value: Any, files: dict[str, np.ndarray], where: str = "value", depth: int = 0) -> Any:
    """Returns the JSON that describes `value`, and adds its arrays to `files` by name."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {
            name: encode(part, files, f"{where}/{name}", depth + 1) for name, part in parts.items()
        }

    if depth > _MAX_DEPTH:
        raise ValueError(
            f"{where[:60]}... contains itself, or is over {_MAX_DEPTH} levels deep: flatten it."
        )
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return arrays.describe(value, files, where)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        items = each({str(index): item for index, item in enumerate(value)})
        return {"type": type(value).__name__, "items": list(items.values())}
    if type(value) is dict:
        for key in value:
            if type(key) is not str:
                raise TypeError(f"{where} has the key {key!r}: only strings can be saved as keys.")
        return {"type": "dict", "items": each(value)}

    name = catalog.name_of(value) or ""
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
    leaves = {name: leaf for name, leaf in leaves.items() if trees.is_data(leaf)}
    return {"type": "custom", "name": type(value).__name__, "leaves": each(leaves)}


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
