"""The factorisations that JAX leaves to LAPACK, as loops, for the small systems of a step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def cholesky(a: Array) -> Array:
    def add_column(k: Array, lower: Array) -> Array:
        column = a[:, k] - lower @ lower[k].conj()
        column *= lax.rsqrt(column[k].real).astype(a.dtype)
        return lower.at[:, k].set(jnp.where(np.arange(len(a)) >= k, column, 0))

    lower = lax.fori_loop(0, len(a), add_column, jnp.zeros_like(a))
    return jnp.where(lower[-1, -1].real > 0, lower, lower * np.nan)  # As JAX marks a failure.


def lu(a: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting: both factors in one matrix, the pivots, and the order of the rows."""
    rows, columns = (jnp.arange(size, dtype=np.int32) for size in a.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[Any, Array]:
        sizes = abs(carry[0][:, k].real) + abs(carry[0][:, k].imag)  # As LAPACK measures them.
        pivot = jnp.where(rows >= k, sizes, -1).argmax().astype(np.int32)
        a, order = (x.at[k].set(x[pivot]).at[pivot].set(x[k]) for x in carry)
        factors = jnp.where((rows > k) & (a[k, k] != 0), a[:, k] / a[k, k], 0)
        a -= jnp.outer(factors, jnp.where(columns > k, a[k], 0))
        return (a.at[:, k].set(jnp.where(rows > k, factors, a[:, k])), order), pivot

    (a, order), pivots = lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
    return a, pivots, order


def triangular_solve(a: Array, b: Array, *, left_side: bool, lower: bool, **params: bool) -> Array:
    a, b = a.conj() if params["conjugate_a"] else a, b if left_side else b.mT
    a = jnp.tril(a) if lower else jnp.triu(a)
    if params["transpose_a"] == left_side:
        a, lower = a.mT, not lower

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        rest = b[..., k, :] - (a[..., k, :, None] * x).sum(-2)
        return x.at[..., k, :].set(
            rest if params["unit_diagonal"] else rest / a[..., k, k, None]
        ), None

    x = lax.scan(substitute, jnp.zeros_like(b), jnp.arange(a.shape[-1]), reverse=not lower)[0]
    return x if left_side else x.mT
