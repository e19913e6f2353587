"""Solvers for positive definite systems that stay finite on silence, as do their gradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

_Operator = Callable[[Array], Array]
_TINY = 1e-30


def invert(matrices: Complex[Array, "batch n n"]) -> Complex[Array, "batch n n"]:
    """Gauss-Jordan on positive definite matrices. It needs no LAPACK, so it lowers anywhere."""
    size = matrices.shape[-1]

    def eliminate(matrices: Array, unit: Array) -> tuple[Array, None]:
        row = (matrices * unit[None, :, None]).sum(axis=1)
        column = (matrices * unit[None, None]).sum(axis=2)
        pivot = (row.real * unit[None].real).sum(axis=1, keepdims=True)
        outer = (column - unit[None])[:, :, None] * (
            (row + unit[None]) * (1 / pivot).astype(row.dtype)
        )[:, None]
        return matrices - outer, None

    return jax.lax.scan(eliminate, matrices, jnp.eye(size, dtype=matrices.dtype))[0]


def conjugate_gradients(
    multiply: _Operator,
    precondition: _Operator,
    right_side: Float[Array, "*shape"],
    *,
    reduction: float,
    enough: Float[Array, ""],
    most_steps: int,
) -> Float[Array, "*shape"]:
    """Solves approximately. Derivatives are those of the exact solution.

    It stops once the squared, preconditioned residual has shrunk by `reduction`, or is below
    `enough`, which JAX's own solver cannot be told.
    """

    def solve(enough: Any, multiply: _Operator, right_side: Array) -> Array:
        scale = jnp.abs(right_side).max() + _TINY
        residual = right_side / scale
        zero = jnp.zeros_like(residual)

        def advance(carry: Any) -> Any:
            steps, solution, residual, direction, previous, goal = carry
            scaled = precondition(residual)
            progress = (residual * scaled).sum()
            direction = scaled + _ratio(progress, previous) * direction
            change = multiply(direction)
            size = _ratio(progress, (direction * change).sum())
            goal = jnp.maximum(goal, reduction * progress)
            solution, residual = solution + size * direction, residual - size * change
            return steps + 1, solution, residual, direction, progress, goal

        def unfinished(carry: Any) -> Array:
            steps, *_, progress, goal = carry
            return (steps == 0) | ((steps < most_steps) & (progress > goal))

        first = 0, zero, residual, zero, zero.sum(), enough / scale / scale
        return scale * jax.lax.while_loop(unfinished, advance, first)[1]

    return jax.lax.custom_linear_solve(
        multiply,
        right_side,
        functools.partial(solve, enough),
        functools.partial(solve, 0.0),
        symmetric=True,
    )


def _ratio(numerator: Array, denominator: Array) -> Array:
    return jnp.where(denominator > _TINY, numerator / denominator, 0)
