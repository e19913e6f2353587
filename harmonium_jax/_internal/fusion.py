"""Steers which arrays XLA stores on a CPU, for a step and for its gradient. No value changes.

XLA fuses cheap operations into each of their users, so that a long recursion is computed many
times over. And JAX transposes a broadcast into a reduction, which XLA does not fuse at all.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

LONGEST_WRITTEN_OUT = 8  # The terms of a sum. More would cost more in compilation than they save.


def materialize(tree: PyTree) -> PyTree:
    """Stores real arrays once, and their gradients too. A filter can be 20 times slower without."""
    return jax.tree.map(_materialize.bind, tree)


@jax.custom_jvp
def materialize_gradient(tree: PyTree) -> PyTree:
    """`materialize`, for the gradients alone."""
    return tree


def multiply_apart(tree: PyTree, factor: Array) -> PyTree:
    """Scales each array in a branch that always runs, which XLA cannot fuse across.

    `materialize` does not hold a value with one user, and code building complex numbers is scalar.
    """
    always = jax.lax.optimization_barrier(True)
    return jax.lax.cond(always, lambda: jax.tree.map(lambda x: x * factor, tree), lambda: tree)


def multiply(left: Any, right: Any) -> Any:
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
_materialize = Primitive("materialize")
_materialize.def_impl(lambda value: value)
_materialize.def_abstract_eval(lambda shape: shape)
ad.deflinear2(_materialize, lambda cotangent, _: [_materialize.bind(cotangent)])
batching.defvectorized(_materialize)
mlir.register_lowering(_materialize, lambda _, value: [value])
mlir.register_lowering(_materialize, mlir.lower_fun(_divide_by_ones, multiple_results=False), "cpu")
materialize_gradient.defjvp(
    lambda primals, tangents: (materialize_gradient(*primals), materialize(*tangents))
)


@jax.custom_jvp
def _broadcast_product(left: Array, right: Array) -> Array:
    return left * right


def row_by_row(product: Callable[[Array, Array], Array], tangent: Array, factor: Array) -> Array:
    """`product(tangent, factor)` as a concatenation, whose transpose is a written-out sum."""
    for axis, size in enumerate(factor.shape[:-1]):
        if tangent.shape[axis] == 1 < size <= LONGEST_WRITTEN_OUT:
            tangent, rows = materialize(tangent), jnp.split(factor, size, axis)
            return jnp.concatenate([row_by_row(product, tangent, row) for row in rows], axis)
    return product(tangent, factor)


_broadcast_product.defjvps(
    lambda tangent, _, left, right: row_by_row(jnp.multiply, tangent, right),
    lambda tangent, _, left, right: row_by_row(jnp.multiply, tangent, left),
)
