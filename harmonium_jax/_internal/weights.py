"""Network weights and training checkpoints as plain `.npz` archives, checked when read."""

import zipfile
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from harmonium_jax._internal.paths import PathLike, replacing


def shipped(package: str, name: str) -> Path:
    """The path of a weights file inside the package."""
    return Path(str(resources.files(package) / name))


def write_weights(path: PathLike, tree: PyTree) -> None:
    """Writes a pytree of arrays (an NNX module, an optimiser state) atomically."""
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in _named(tree).items()}
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def read_weights(path: PathLike, like: PyTree) -> PyTree:
    """Reads what `write_weights` wrote into the structure of `like`, which may be abstract."""
    expected = _named(like)
    stored = _read(path)
    for name in sorted(expected.keys() | stored.keys()):
        found, needed = (getattr(tree.get(name), "shape", None) for tree in (stored, expected))
        if found != needed:
            raise ValueError(
                f"{path} belongs to another network: it gives {name!r} the shape {found}, "
                f"where {needed} is needed. Choose the file that was trained for this one."
            )
    with jax.ensure_compile_time_eval():
        leaves = [jnp.asarray(stored[name], leaf.dtype) for name, leaf in expected.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def read_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """The shapes of the arrays in a file, which tell what network it is for."""
    return {name: array.shape for name, array in _read(path).items()}


def _read(path: PathLike) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (zipfile.BadZipFile, ValueError, EOFError, TypeError) as error:
        raise ValueError(f"{path} is not a weights archive, or is damaged: remake it.") from error


def _named(tree: PyTree) -> dict[str, Any]:
    """Leaves by their path, less the suffix that an NNX variable adds."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/").removesuffix("/value"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
