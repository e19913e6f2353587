"""Control flow for long signals: a checkpointed scan, and a branch that survives `vmap`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

# A gradient may store this many bytes of states. It is modest since `vmap` multiplies it.
STATE_BUDGET = 64 * 2**20


def scan_hops(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    state: PyTree,
    hops: PyTree,
    count: Int[Array, ""] | int | None = None,
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` hops. The others are skipped, and give zeros.

    A gradient stores each hop's state, and runs the hop again. If those states exceed the budget,
    it stores only 2√n of the n, and runs each hop a third time.
    """
    length = len(jax.tree.leaves(hops)[0])
    count = jnp.asarray(length if count is None else count, jnp.int32)
    checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)

    step = jax.jit(step)  # Traced once, for its shapes and for the scan.
    state_shapes, shapes = jax.eval_shape(step, state, jax.tree.map(lambda leaf: leaf[0], hops))

    def skip(state: PyTree, hop: PyTree) -> tuple[PyTree, PyTree]:
        return state, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def one(state: PyTree, indexed: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        index, hop = indexed
        # Checkpointed inside the branch too, or every intermediate would be copied out of it.
        return jax.lax.cond(index < count, checkpoint(step), skip, state, hop)

    def several(state: PyTree, indexed: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        return jax.lax.scan(checkpoint(one), state, indexed)

    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state_shapes))
    if length * state_bytes <= STATE_BUDGET:
        return several(state, (jnp.arange(length, dtype=jnp.int32), hops))

    inner = math.isqrt(length - 1) + 1
    outer = -(-length // inner)

    def fold(leaf: Array) -> Array:
        padding = [(0, outer * inner - length)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(outer, inner, *leaf.shape[1:])

    indexed = (
        jnp.arange(outer * inner, dtype=jnp.int32).reshape(outer, inner),
        jax.tree.map(fold, hops),
    )
    state, outputs = jax.lax.scan(checkpoint(several), state, indexed)
    return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)


def run_if(condition: Bool[Array, ""], update: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`update(value)` if the condition holds. Under `vmap` it still runs only when it is needed."""

    def checked(value: PyTree) -> PyTree:
        return jax.lax.cond(condition, update, lambda value: value, value)

    return jax.lax.cond(
        _any_in_batch(condition), jax.checkpoint(checked), lambda value: value, value
    )


@jax.custom_batching.custom_vmap
def _any_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    return condition


@_any_in_batch.def_vmap
def _any_over_axis(
    size: int, batched: list[bool], condition: Bool[Array, " batch"]
) -> tuple[Bool[Array, ""], bool]:
    return _any_in_batch(jnp.any(condition)), False


when = run_if
