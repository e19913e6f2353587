"""Batches over devices and machines."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, PyTree


def sharded_vmap(
    function: Callable[..., PyTree],
    in_axes: int | Sequence[int | None] = 0,
    *,
    devices: Sequence[Any] | None = None,
) -> Callable[..., PyTree]:
    """`jax.vmap`, compiled, with the batch divided among devices.

    Each device runs its own part of the batch, with no communication. The result can be
    differentiated: gradients to shared arguments are summed over the devices. A batch that does
    not divide evenly is padded with copies of its last element, whose results are dropped.

    After `jax.distributed.initialize`, the devices are those of all processes. Every process then
    makes the same call, with the same NumPy arrays or with global JAX arrays.

    Args:
        function: Takes one element of the batch, and returns a pytree of arrays.
        in_axes: For each argument, 0 if its arrays have a leading batch axis, or None if it is
            shared. A single 0 batches them all.
        devices: The default is `jax.devices()`. Under `jax.set_mesh`, or for arrays with explicit
            mesh axes, as from `jax.make_mesh`, the batch is divided over all of that mesh.

    Example:
        >>> scale = hj.sharded_vmap(lambda gain, x: gain * x.sum(), in_axes=(None, 0))
        >>> scale(2.0, jnp.ones((3, 5))).tolist()
        [10.0, 10.0, 10.0]
    """
    axes = tuple(in_axes) if isinstance(in_axes, Sequence) else (in_axes,)
    if 0 not in axes or not set(axes) <= {0, None}:
        raise ValueError(
            f"in_axes={in_axes!r} is not supported: give 0 or None for each argument, with at "
            "least one 0, and move the batch axis to the front."
        )
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty: pass some of jax.devices(), or None for all of them.")

    def mapped(*arguments: PyTree) -> PyTree:
        each = axes if isinstance(in_axes, Sequence) else axes * len(arguments)
        if len(each) != len(arguments):
            raise ValueError(
                f"in_axes has {len(each)} entries for {len(arguments)} arguments: give one each."
            )
        return _run(function, each, _choose_mesh(arguments, devices), arguments)

    return mapped


def _choose_mesh(arguments: PyTree, devices: Sequence[Any] | None) -> Mesh | AbstractMesh:
    """JAX allows no other mesh beside that of the context, or of explicitly sharded arrays."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        mesh = next((each for each in meshes if each.explicit_axes), mesh)
    if mesh.empty:
        return Mesh(np.array(jax.devices() if devices is None else devices), ("batch",))
    if devices is not None and len(devices) != mesh.size:
        raise ValueError(
            f"devices has {len(devices)} entries, but the arrays or jax.set_mesh give a mesh of "
            f"{mesh.size}: leave devices out, or make the mesh from them."
        )
    return mesh


@eqx.filter_jit
def _run(
    function: Callable[..., PyTree],
    axes: tuple[int | None, ...],
    mesh: Mesh | AbstractMesh,
    arguments: tuple[PyTree, ...],
) -> PyTree:
    arrays, static = eqx.partition(arguments, eqx.is_array)
    batched = [tree for tree, axis in zip(arrays, axes, strict=True) if axis == 0]
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(batched)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"The batched arguments have leading axes {sorted(sizes)}: pass arrays with one "
            "common, non-empty batch axis, and set in_axes to None for shared arguments."
        )
    (size,) = sizes.pop()

    def pad(leaf: Array) -> Array:
        return jnp.concatenate([leaf, *[leaf[-1:]] * (-size % mesh.size)])

    def element(*leaves: PyTree) -> PyTree:
        return function(*eqx.combine(leaves, static))

    def divide(*trees: PyTree) -> PyTree:
        padded = [
            tree if axis is None else jax.tree.map(pad, tree)
            for tree, axis in zip(trees, axes, strict=True)
        ]
        results = jax.shard_map(
            jax.vmap(element, in_axes=axes),
            mesh=mesh if isinstance(mesh, Mesh) else jax.sharding.get_abstract_mesh(),
            in_specs=tuple(shared if axis is None else divided for axis in axes),
            out_specs=divided,
            check_vma=False,  # The check refuses any scan whose carry starts as a constant.
        )(*padded)
        return jax.tree.map(lambda leaf: leaf[:size], results)

    shared, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
    if isinstance(mesh, Mesh) or not mesh.explicit_axes:
        return divide(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(divide, axes=mesh.explicit_axes)
        result = shared if size % mesh.size else PartitionSpec(mesh.explicit_axes)
        return automatic(*arrays, out_sharding=result)
