"""Predicting a disturbance from its own past."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.mesh import on_any_mesh


@eqx.filter_jit
@on_any_mesh
def forecast(
    weights: Float[Array, "outputs lags"], residual: Float[Array, "samples outputs"], steps: int
) -> Float[Array, "samples outputs"]:
    """Each sample from those at least `steps` before it, by `v[n] ≈ Σ weights[k] v[n - 1 - k]`.

    A sample that is not finite is taken to be its own prediction.
    """

    def further(row: Array, _: None) -> tuple[Array, None]:
        return row[:, :1] * weights + jnp.pad(row[:, 1:], [(0, 0), (0, 1)]), None

    ahead = jax.lax.scan(further, weights, length=min(steps, len(residual)) - 1)[0]

    def advance(past: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        newest = jnp.where(sample[0], sample[1], (weights * past).sum(axis=1))
        past = jnp.concatenate([newest[:, None], past[:, :-1]], axis=1)
        return past, (ahead * past).sum(axis=1)

    is_known = jnp.isfinite(residual)
    samples = is_known, jnp.where(is_known, residual, 0)
    made = jax.lax.scan(advance, jnp.zeros_like(weights), samples)[1]
    return jnp.pad(made, [(min(steps, len(made)), 0), (0, 0)])[: len(made)]
