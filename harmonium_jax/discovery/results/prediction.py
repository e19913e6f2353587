"""Predicting a disturbance from its own past, and an unstable plant from its outputs."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax.discovery.results import running
from harmonium_jax.features import Chain
from harmonium_jax.features.linear import Linear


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


@eqx.filter_jit
@on_any_mesh
def observe(
    chain: Chain,
    observer: Float[Array, " order"],
    x: Float[Array, "samples inputs"],
    y: Float[Array, "samples outputs"],
    steps: int,
) -> Float[Array, "samples outputs"]:
    """For an unstable plant, whose state each measured output corrects by `observer`."""
    before, plant, after = cast(tuple[Linear, ...], chain.parts)
    u, spreading = running.run(Chain(before), None, x)[1], after.taps[..., 0]
    measured = jnp.matmul(y - after.bias[None], jnp.linalg.pinv(spreading).T, precision=HIGHEST)

    def advance(state: Array, sample: Array) -> tuple[Array, Array]:
        (_, state), output = plant.step((u[:0], state), sample[None])
        return state, output[0]

    def correct(state: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        following, output = advance(state, sample[0])
        error = jnp.where(sample[1], sample[2] - output, 0)
        return following + error[:, None] * observer[None], state

    def further(states: Array, _: None) -> tuple[Array, None]:
        return jnp.concatenate([states[:1], jax.vmap(advance)(states, u)[0][:-1]]), None

    samples = u, jnp.isfinite(measured), jnp.nan_to_num(measured)
    states = jax.lax.scan(correct, plant.start, samples)[1]
    states = jax.lax.scan(further, states, length=min(steps, len(x)) - 1)[0]
    return after.step(after.init(len(plant.bias)), jax.vmap(advance)(states, u)[1])[1]
