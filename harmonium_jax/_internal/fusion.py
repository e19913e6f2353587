"""Steers which arrays XLA stores on a CPU, for a step and for its gradient. No value changes.

XLA fuses cheap operations into each of their users, so that a long recursion is computed many
times over. And JAX transposes a broadcast into a reduction, which XLA does not fuse at all.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

_LONGEST_WRITTEN_OUT = 8


def keep(tree: PyTree) -> PyTree:
    """Stores real arrays once, and their gradients too. It makes the lattice ten times faster."""
    return jax.tree.map(_keep.bind, tree)


@jax.custom_jvp
def keep_gradient(tree: PyTree) -> PyTree:
    """`keep`, for the gradients alone."""
    return tree


def multiply_apart(tree: PyTree, factor: Array) -> PyTree:
    """Scales each array in a branch that always runs, which XLA cannot fuse across.

    `keep` does not hold a value that has one user, and code that builds complex numbers is scalar.
    """
    always = jax.lax.optimization_barrier(True)
    return jax.lax.cond(always, lambda: jax.tree.map(lambda x: x * factor, tree), lambda: tree)


def times(left: Any, right: Any) -> Any:
    """`left * right`. A gradient sums over short broadcast axes term by term, so that it fuses."""
    if jnp.shape(left) == jnp.shape(right) or jnp.ndim(left) != jnp.ndim(right):
        return left * right
    return _broadcast_product(left, right)


def _divide_by_ones(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """XLA drops the barrier just before it fuses, and never repeats a division.

    The code generator then sees the ones, and removes the division.
    """
    return value / jax.lax.optimization_barrier(jnp.ones_like(value))


# A primitive, since the ones must take their shape after `vmap` has added its axes.
_keep = Primitive("keep")
_keep.def_impl(lambda value: value)
_keep.def_abstract_eval(lambda shape: shape)
ad.deflinear2(_keep, lambda cotangent, _: [_keep.bind(cotangent)])
batching.defvectorized(_keep)
mlir.register_lowering(_keep, lambda _, value: [value])
mlir.register_lowering(_keep, mlir.lower_fun(_divide_by_ones, multiple_results=False), "cpu")
keep_gradient.defjvp(lambda primals, tangents: (keep_gradient(*primals), keep(*tangents)))


@jax.custom_jvp
def _broadcast_product(left: Array, right: Array) -> Array:
    return left * right


def _row_by_row(tangent: Array, factor: Array) -> Array:
    """`tangent * factor` as a concatenation, whose transpose is a written-out sum."""
    for axis, size in enumerate(factor.shape[:-1]):
        if tangent.shape[axis] == 1 < size <= _LONGEST_WRITTEN_OUT:
            tangent, rows = keep(tangent), jnp.split(factor, size, axis)
            return jnp.concatenate([_row_by_row(tangent, row) for row in rows], axis)
    return tangent * factor


_broadcast_product.defjvps(
    lambda tangent, _, left, right: _row_by_row(tangent, right),
    lambda tangent, _, left, right: _row_by_row(tangent, left),
)
