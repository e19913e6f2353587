"""Regrouping a stream of rows into groups of one size, with shapes that do not depend on counts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree


def append(
    waiting: PyTree,
    num_waiting: Int[Array, ""] | int,
    rows: PyTree,
    start: Int[Array, ""] | int,
    stop: Int[Array, ""] | int,
) -> tuple[PyTree, Int[Array, ""], PyTree, Int[Array, ""]]:
    """Puts `rows[start:stop]` after the first `num_waiting` rows of `waiting`, which is one group.

    Returns what is left over, padded with zeros, its number of rows, the groups, and how many of
    them are whole.
    """
    size, length = (len(jax.tree.leaves(tree)[0]) for tree in (waiting, rows))
    end = jnp.asarray(num_waiting + jnp.maximum(stop - start, 0), jnp.int32)
    count, num_left = jnp.divmod(end, size)
    place = jnp.arange(length + -length % size + size, dtype=jnp.int32)

    def join(old: Array, new: Array) -> Array:
        others = [(0, 0)] * (old.ndim - 1)
        padded = jnp.pad(new, [(size, len(place)), *others])
        moved = jax.lax.dynamic_slice_in_dim(padded, size + start - num_waiting, len(place))
        row = place.reshape(-1, *[1] * len(others))
        old = jnp.pad(old, [(0, len(place) - size), *others])
        joined = jnp.where(row < num_waiting, old, moved)
        return jnp.where(row < end, joined, jnp.zeros_like(old)).reshape(-1, size, *old.shape[1:])

    groups = jax.tree.map(join, waiting, rows)
    left = jax.tree.map(lambda leaf: leaf[count], groups)
    return left, num_left, jax.tree.map(lambda leaf: leaf[:-1], groups), count
