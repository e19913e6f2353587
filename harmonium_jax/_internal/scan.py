"""Control flow for long signals: a checkpointed scan, and a branch that survives `vmap`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Int, PyTree

from harmonium_jax._internal.pieces import pad_samples

# A gradient may store this many bytes of states. It is modest since `vmap` multiplies it.
STATE_BUDGET = 64 * 2**20
# Blocks that are this many times shorter than √n are too many to store the states of them all.
_MOST_IMBALANCE = 4

_Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
_STORED = "harmonium_stored"
_policy = jax.checkpoint_policies.save_only_these_names(_STORED)
_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False, policy=_policy)


def stored(value: Array) -> Array:
    """Marks a small value that a gradient of `scan_hops` keeps, and does not compute again."""
    return checkpoint_name(value, _STORED)


class Periodic(NamedTuple):
    """An update of the state that is due whenever its `countdown`, in hops, has come to zero.

    The step counts down, and the update sets the countdown to `period`.
    """

    update: Callable[[PyTree], PyTree]
    countdown: Callable[[PyTree], Int[Array, ""]]
    period: int


def scan_hops(
    step: _Step,
    state: PyTree,
    hops: PyTree,
    count: Int[Array, ""] | int | None = None,
    periodic: Periodic | None = None,
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` hops. The others are skipped, and give zeros.

    A gradient stores each hop's state, and runs the hop again. If those states exceed the budget,
    it stores only about 2√n of the n, and runs each hop a third time.

    A `periodic` update runs between blocks of hops. As a branch in the step, it would make every
    hop copy the state and its gradient.
    """
    length = len(jax.tree.leaves(hops)[0])
    count = length if count is None else count
    known = isinstance(count, int) and count > 0
    if known and count < length:
        state, outputs = scan_hops(
            step, state, jax.tree.map(lambda leaf: leaf[:count], hops), None, periodic
        )
        return state, jax.tree.map(lambda leaf: pad_samples(leaf, length), outputs)
    step = jax.jit(step)  # Traced once, for its shapes and for the scan.
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), hops)
    traced = step.trace(state, first)
    state_shapes, shapes = traced.out_info
    program = traced.jaxpr.jaxpr
    unchanged = list(map(operator.is_, program.invars, program.outvars))
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state_shapes))
    fits = length * state_bytes <= STATE_BUDGET

    def skip(state: PyTree, hop: PyTree) -> tuple[PyTree, PyTree]:
        return state, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def scan(step: _Step, state: PyTree, hops: PyTree) -> tuple[PyTree, PyTree]:
        """Carries only what the step changes, or a gradient would store the rest for each hop."""
        leaves, structure = jax.tree.flatten(state)
        moving, still = eqx.partition(leaves, [not same for same in unchanged[: len(leaves)]])

        def advance(moving: PyTree, hop: PyTree) -> tuple[PyTree, PyTree]:
            state, output = step(jax.tree.unflatten(structure, eqx.combine(moving, still)), hop)
            return eqx.filter(jax.tree.leaves(state), [x is None for x in still]), output

        moving, outputs = jax.lax.scan(_checkpoint(advance), moving, hops)
        return jax.tree.unflatten(structure, eqx.combine(moving, still)), outputs

    def one(state: PyTree, marked: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        real, hop = marked
        # Checkpointed inside the branch too, or every intermediate would be copied out of it.
        return jax.lax.cond(real, _checkpoint(step), skip, state, hop)

    def updated(state: PyTree) -> PyTree:
        if periodic is None:
            return state
        return run_if(periodic.countdown(state) == 0, periodic.update, state)

    def block(state: PyTree, marked: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        state, outputs = scan(one, state, marked)
        return updated(state), outputs

    if known and (length == 1 or (fits and periodic is None)):
        state, outputs = scan(step, state, hops)
        return updated(state), outputs
    marked = jnp.arange(length, dtype=jnp.int32) < jnp.asarray(count, jnp.int32), hops
    if length == 1 or (fits and periodic is None):
        return block(state, marked)
    root = math.isqrt(length - 1) + 1
    if periodic is None:
        return _scan_blocks(_checkpoint(block), state, marked, root)

    # Each update must fall at the end of a block, so the first block may start with skipped hops.
    divisors = [size for size in range(1, periodic.period + 1) if periodic.period % size == 0]
    size = min(divisors, key=lambda size: size + length / size)
    skipped = -periodic.countdown(state) % size
    if fits:
        return _scan_blocks(block, state, marked, size, skipped)
    outer = scan_hops if root > _MOST_IMBALANCE * size else jax.lax.scan
    return _scan_blocks(_checkpoint(block), state, marked, size, skipped, outer)


def _scan_blocks(
    block: _Step,
    state: PyTree,
    hops: PyTree,
    size: int,
    delay: Int[Array, ""] | None = None,
    scan: Callable[..., tuple[PyTree, PyTree]] = jax.lax.scan,
) -> tuple[PyTree, PyTree]:
    """Scans blocks of `size` hops, with zeros after the hops and fewer than `size` before them."""
    length = len(jax.tree.leaves(hops)[0])
    room, start = (0, 0) if delay is None else (size - 1, delay)
    padded = length + room + -(length + room) % size

    def fold(leaf: Array) -> Array:
        zeros = jnp.zeros_like(leaf, shape=(padded, *leaf.shape[1:]))
        leaf = jax.lax.dynamic_update_slice_in_dim(zeros, leaf, start, axis=0)
        return leaf.reshape(padded // size, size, *leaf.shape[1:])

    def unfold(leaf: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(leaf.reshape(padded, *leaf.shape[2:]), start, length)

    state, outputs = scan(block, state, jax.tree.map(fold, hops))
    return state, jax.tree.map(unfold, outputs)


def run_if(condition: Bool[Array, ""], update: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`update(value)` if the condition holds. Under `vmap` it still runs only when it is needed."""

    def branch(condition: Array, update: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
        # Without the checkpoint, a gradient would copy every intermediate out of the branch.
        return jax.lax.cond(condition, jax.checkpoint(update), lambda value: value, value)

    return branch(_any_in_batch(condition), functools.partial(branch, condition, update), value)


@jax.custom_batching.custom_vmap
def _any_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    return condition


@_any_in_batch.def_vmap
def _any_over_axis(
    size: int, batched: list[bool], condition: Bool[Array, " batch"]
) -> tuple[Bool[Array, ""], bool]:
    return _any_in_batch(jnp.any(condition)), False
