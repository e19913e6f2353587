"""Taking modules apart and putting them together by names that no library's internals affect."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from flax import nnx

from harmonium_jax.files.saved import catalog


def outline(name: str, settings: dict[str, Any]) -> Any:
    """The module with these settings, with a `ShapeDtypeStruct` in place of each weight.

    The constructor checks the sizes and kinds, but allocates nothing. It does not see the values of
    arrays, which training may have taken outside the range that it accepts as a start.
    """

    def build(given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        module = catalog.construct(name, given)
        return module, catalog.parts_of(module, name)

    module, built = eqx.filter_eval_shape(build, settings)
    tuned = [part for part in settings if any(map(is_shaped, jax.tree.leaves(built[part])))]
    for part, given in settings.items():
        if part in tuned:
            fits = _layout(built[part]) == _layout(given)
        else:
            fits = type(built[part]) is type(given)
        if not fits:
            raise ValueError(f"{part} has the wrong shape or type")
    if not tuned or isinstance(module, nnx.Module):  # All of a Flax module's arrays are weights.
        return module
    return eqx.tree_at(
        lambda module: [getattr(module, part) for part in tuned],
        module,
        [settings[part] for part in tuned],
    )


def missing_weights(module: Any) -> dict[str, jax.ShapeDtypeStruct]:
    """The places that `outline` left to fill."""
    leaves, _ = named_leaves(module)
    return {name: leaf for name, leaf in leaves.items() if isinstance(leaf, jax.ShapeDtypeStruct)}


def named_leaves(
    tree: Any, stop_at_catalog: bool = False
) -> tuple[dict[str, Any], Callable[[dict[str, Any]], Any]]:
    """The leaves by their attribute paths, and a function that rebuilds `tree` around others.

    A Flax variable stands for its value. With `stop_at_catalog`, the catalog's types are leaves.
    """

    def is_leaf(node: Any) -> bool:
        own = stop_at_catalog and node is not tree and catalog.name_of(node) is not None
        return own or isinstance(node, nnx.Variable)

    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=is_leaf)
    leaves, boxes = {}, {}
    for path, leaf in pairs:
        name = "/".join(_key_name(key) for key in path)
        if name in leaves:
            raise ValueError(f"two parts of a {type(tree).__name__} are both called {name!r}")
        (leaves[name],), boxes[name] = _unbox(leaf)

    def rebuild(changes: dict[str, Any]) -> Any:
        new = leaves | changes
        return jax.tree.unflatten(structure, [box.unflatten([new[n]]) for n, box in boxes.items()])

    return leaves, rebuild


def is_shaped(value: Any) -> bool:
    return eqx.is_array(value) or isinstance(value, jax.ShapeDtypeStruct)


def is_data(leaf: Any) -> bool:
    """Whether a leaf of a user's module is stored. Functions come from the template."""
    return not (callable(leaf) and jax.tree_util.all_leaves([leaf]))


def _unbox(leaf: Any) -> tuple[list[Any], Any]:
    boxed = isinstance(leaf, nnx.Variable)
    return jax.tree.flatten(leaf, is_leaf=lambda node: not (boxed and node is leaf))


def _key_name(key: Any) -> str:
    return next((str(getattr(key, n)) for n in ("name", "key", "idx") if hasattr(key, n)), str(key))


def _layout(tree: Any) -> list[Any]:
    """Each array's shape, and whether it holds floats. A Python number counts as one float."""
    return [
        (leaf.shape, jax.dtypes.issubdtype(leaf.dtype, np.floating))
        if is_shaped(leaf)
        else ((), isinstance(leaf, int | float))
        for leaf in jax.tree.leaves(tree)
    ]
