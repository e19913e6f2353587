"""A small covariance matrix in factored form, which rounding cannot make indefinite.

P = U D Uᴴ, with U unit upper triangular and D diagonal. Bierman's rank-one update is written with
running sums in place of his loop, so the program does not grow with the sources. Every function
serves all stages and bands at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.fusion import materialize, materialize_gradient
from harmonium_jax._internal.numerics import sum_before, sum_over, sum_through
from harmonium_jax._internal.stacked import Stacked, dot

_MOST_WRITTEN_OUT = 4  # A longer running sum is quicker as a product with a triangle.


class Covariance(NamedTuple):
    """`variances` is D. `upper` is U − I, less its first column and its last row, which are zero.

    It is (stages, rows, columns, bands), or None for one source.
    """

    upper: Stacked | None
    variances: Float[Array, "stages sources bands"]

    @classmethod
    def diagonal(cls, variance: float, stages: int, sources: int, bands: int) -> "Covariance":
        upper = Stacked.zeros((stages, sources - 1, sources - 1, bands)) if sources > 1 else None
        return cls(upper, jnp.full((stages, sources, bands), variance, float))

    def root(self) -> Complex[Array, "stages sources sources bands"]:
        """U √D."""
        unit = jnp.eye(self.variances.shape[1], dtype=complex)[None, :, :, None]
        if self.upper is not None:
            unit += jnp.pad(self.upper.join(), [(0, 0), (0, 1), (1, 0), (0, 0)])
        return unit * jnp.sqrt(self.variances).astype(complex)[:, None]


class Projection(NamedTuple):
    """A vector v as the covariance sees it: p = Uᴴ v, and the running sum of D |p|²."""

    vector: Stacked
    sums: Float[Array, "stages sources bands"]

    @property
    def variance(self) -> Float[Array, "stages bands"]:
        """vᴴ P v."""
        return self.sums[:, -1]


def project(covariance: Covariance, vector: Stacked) -> Projection:
    projected = materialize_gradient(vector)
    if covariance.upper is not None:
        above = dot(projected[:, :-1, None], covariance.upper.conj(), 1)
        projected = materialize(projected + Stacked(_pad(above.parts, 1, 0)))
    return Projection(projected, _running_sum(covariance.variances * projected.power()))


def observe(
    covariance: Covariance, projection: Projection, noise: Float[Array, "stages bands"]
) -> tuple[Covariance, Stacked]:
    """Returns P − g vᴴ P, and the gain g = P v / (noise + vᴴ P v).

    With α[j] = noise + Σ_{i≤j} D[i] |p[i]|², and U[j] a column:

        D[j] ← D[j] α[j−1] / α[j],        U[j] ← U[j] − (Σ_{i<j} U[i] D[i] p[i]) p[j]* / α[j−1].
    """
    (upper, variances), (projected, sums) = covariance, projection
    inverse = materialize(1 / (noise[:, None] + sums))
    spread = materialize(projected * variances)
    variances = variances * ((noise[:, None] + _pad(sums, 1, -1)) * inverse)
    if upper is not None:
        spread_before, spread = _sum_columns(upper, spread)
        upper -= spread_before * materialize(projected[:, 1:].conj() * inverse[:, :-1])[:, None]
    return Covariance(upper, variances), materialize(spread * inverse[:, -1:])


def _sum_columns(upper: Stacked, weights: Stacked) -> tuple[Stacked, Stacked]:
    """Σ U[i] weights[i]: over the columns before each of those in `upper`, and over all."""
    size = upper.shape[1]
    is_before = np.tri(size, dtype=upper.parts.dtype).T
    terms = materialize(upper * weights[:, None, 1:])
    before = weights[:, :-1, None] * is_before[None, :, :, None]
    if size > _MOST_WRITTEN_OUT:
        before += Stacked(jnp.moveaxis(sum_before(jnp.moveaxis(terms.parts, 2, 0)), 0, 2))
    else:
        for column in range(size - 1):
            before += terms[:, :, column, None] * is_before[None, None, column + 1, :, None]
    return materialize_gradient(before), weights + Stacked(_pad(sum_over(terms.parts, 2), 0, 1))


def _running_sum(terms: Float[Array, "stages sources bands"]) -> Array:
    size = terms.shape[1]
    if size > _MOST_WRITTEN_OUT:
        return sum_through(terms.swapaxes(0, 1)).swapaxes(0, 1)
    return materialize(sum((_pad(terms, shift, -shift) for shift in range(1, size)), terms))


def _pad(value: Array, before: int, after: int) -> Array:
    """Adds zeros along the sources. A negative number drops entries."""
    widths = [(0, 0, 0), (before, after, 0)] + [(0, 0, 0)] * (value.ndim - 2)
    return jax.lax.pad(value, np.zeros((), value.dtype), widths)
