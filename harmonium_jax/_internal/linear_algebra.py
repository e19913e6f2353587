"""Solvers for positive definite systems that stay finite on silence, as do their gradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

_Operator = Callable[[Array], Array]
_TINY = 1e-30
_LEAST_PIVOT = 1e-5  # As a share of its diagonal entry.


def invert(matrices: Complex[Array, "batch n n"]) -> Complex[Array, "batch n n"]:
    """Gauss-Jordan on positive definite matrices. It needs no LAPACK, so it lowers anywhere.

    A pivot that rounding has all but cancelled is raised, as if the diagonal had been loaded.
    """
    diagonal = jnp.abs(jnp.diagonal(jax.lax.stop_gradient(matrices).real, axis1=1, axis2=2)).T

    def eliminate(matrices: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        index, least = step
        unit = jnp.arange(len(diagonal), dtype=index.dtype)[None] == index
        row, column = (jax.lax.dynamic_index_in_dim(matrices, index, a, False) for a in (1, 2))
        pivot = jnp.maximum(jnp.abs(jax.lax.dynamic_index_in_dim(row.real, index, 1)), least)
        row = jnp.where(unit, 1, row) * (1 / pivot).astype(row.dtype)
        others = jnp.where(unit[:, :, None] | unit[:, None], 0, matrices)
        return others - jnp.where(unit, -1, column)[:, :, None] * row[:, None], None

    indices = jnp.arange(len(diagonal), dtype=jnp.int32)
    return jax.lax.scan(eliminate, matrices, (indices, _LEAST_PIVOT * diagonal[..., None]))[0]


def solve_hermitian(
    matrices: Complex[Array, "batch n n"], vectors: Complex[Array, "batch n"]
) -> tuple[Complex[Array, "batch n"], Float[Array, "batch n"]]:
    """Solves by Cholesky factors, and gives their pivots too, as constants.

    A matrix that rounding has made indefinite gives a solution of zeros.
    """
    factors = jnp.linalg.cholesky(jax.lax.stop_gradient(matrices))
    failed = ~jnp.isfinite(factors).all(axis=(1, 2))
    factors = jnp.where(
        failed[:, None, None], jnp.eye(vectors.shape[1], dtype=factors.dtype)[None], factors
    )

    def solve(_: Any, right: Array) -> Array:
        solution = jax.scipy.linalg.cho_solve((factors, True), right[..., None])[..., 0]
        return jnp.where(failed[:, None], 0, solution)

    solution = jax.lax.custom_linear_solve(
        lambda x: (matrices * x[:, None]).sum(axis=-1),
        vectors,
        solve,
        transpose_solve=lambda _, right: solve(_, right.conj()).conj(),
    )
    return solution, jnp.diagonal(factors.real, axis1=1, axis2=2) ** 2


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
