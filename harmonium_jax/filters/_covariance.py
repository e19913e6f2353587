"""A small covariance matrix in factored form, which rounding cannot make indefinite.

P = U D Uᴴ, with U unit upper triangular and D diagonal, and Bierman's rank-one update. Every
function here serves one stage, for all bands at once; `quadratic_form` also takes all stages.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize, materialize_gradient
from harmonium_jax._internal.numerics import Split


class Covariance(NamedTuple):
    """`columns` are those of U from the second on, without the diagonal. `variances` is D."""

    columns: tuple[Split, ...]
    variances: tuple[Float[Array, "*stages bands"], ...]

    @classmethod
    def diagonal(cls, variance: float, stages: int, sources: int, bands: int) -> "Covariance":
        return cls(
            tuple(Split.zeros((stages, sources, bands)) for _ in range(1, sources)),
            tuple(jnp.full((stages, bands), variance, float) for _ in range(sources)),
        )


@jax.custom_jvp
def inner(left: Split, right: Split) -> Split:
    """leftᴴ right, over the first axis. A short sum is written out, so that it fuses."""
    if len(left.real) > 16:
        return (left.conj() * right).map(lambda part: part.sum(axis=0))
    terms = [left[index].conj() * right[index] for index in range(len(left.real))]
    return sum(terms[1:], terms[0])


@inner.defjvp
def _inner_tangent(primals: tuple[Split, Split], tangents: Any) -> tuple[Split, Split]:
    """A plain sum, since its transpose is a broadcast where that of slices is a row of pads."""
    terms = jax.jvp(lambda left, right: left.conj() * right, primals, tangents)[1]
    return inner(*primals), terms.map(lambda part: part.sum(axis=0))


def project(covariance: Covariance, vector: Split) -> tuple[Split, ...]:
    """Uᴴ v, entry by entry."""
    vector = materialize_gradient(vector)
    later = tuple(
        vector[index] + inner(column[:index], vector[:index])
        for index, column in enumerate(covariance.columns, start=1)
    )
    return (materialize_gradient(vector[0]), *materialize(later))


def quadratic_form(
    covariance: Covariance, projected: tuple[Split, ...]
) -> Float[Array, "*stages bands"]:
    """vᴴ P v, given Uᴴ v."""
    terms = [d * entry.power() for d, entry in zip(covariance.variances, projected, strict=True)]
    return sum(terms[1:], terms[0])


def observe(
    covariance: Covariance, projected: tuple[Split, ...], noise: Float[Array, " bands"]
) -> tuple[Covariance, Split]:
    """Given Uᴴ v, returns P − g vᴴ P and the gain g = P v / (noise + vᴴ P v)."""
    unit = np.eye(len(projected), dtype=noise.dtype)[:, :, None]
    columns, variances = [], []
    innovation, inverse = noise, 1 / noise
    for index, (entry, variance) in enumerate(zip(projected, covariance.variances, strict=True)):
        weighted = (entry * variance)[None]
        if index == 0:
            gain = weighted * unit[0]
        else:
            column = covariance.columns[index - 1]
            columns.append(column - gain * (entry.conj() * inverse)[None])
            gain = gain + column * weighted + weighted * unit[index]
            gain = (
                materialize(gain) if 1 < index < len(projected) - 1 else materialize_gradient(gain)
            )
        before, innovation = innovation, materialize_gradient(innovation + variance * entry.power())
        inverse = 1 / innovation
        variances.append(variance * (before * inverse))
    return Covariance(tuple(columns), tuple(variances)), gain * inverse[None]
