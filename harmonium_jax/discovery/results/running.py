"""Running a found chain from rest, after earlier input, or from its first outputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax.features import Chain

SNAPSHOTS = 64
_SPREAD = 1.5  # A new record may start a little outside the states that were seen.
_INDEPENDENT = 0.15  # The part of each state's spread that is taken to be its own.
_STEPS = 6


@eqx.filter_jit
@on_any_mesh
def run(
    chain: Chain, state: PyTree | None, x: Float[Array, "samples inputs"]
) -> tuple[PyTree, Array]:
    """From rest if `state` is None. A missing input sample repeats the one before it."""
    state = chain.init(x.shape[1]) if state is None else state
    return chain.step(state, _hold(x, chain))


@eqx.filter_jit
@on_any_mesh
def fit_state(
    chain: Chain,
    known: PyTree | None,
    x: Float[Array, "samples inputs"],
    y: Float[Array, "first outputs"],
    typical: Float[Array, "typical inputs"],
    noise: Float[Array, " outputs"],
) -> PyTree:
    """The likeliest state from which the last outputs for `x` are `y`, by Gauss-Newton steps.

    The prior is normal, with the spread of the states that the `typical` input leads to. Its mean
    is theirs, or `known`.
    """
    rest, x = chain.init(x.shape[1]), _hold(x, chain)
    moving, counters = eqx.partition(rest if known is None else known, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(moving)
    if not flat.size:
        return rest if known is None else known

    def visit(state: PyTree, piece: Array) -> tuple[PyTree, Array]:
        state = chain.step(state, piece)[0]
        return state, ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0]

    seen = jax.lax.scan(visit, rest, typical.reshape(SNAPSHOTS, -1, x.shape[1]))[1]
    mean = seen.mean(axis=0) if known is None else flat
    shared = _SPREAD * (seen - seen.mean(axis=0, keepdims=True)) / SNAPSHOTS**0.5
    own = _INDEPENDENT * jax.lax.stop_gradient(seen).std(axis=0)

    def to_state(z: Array) -> PyTree:
        change = jnp.matmul(z[:SNAPSHOTS], shared, precision=HIGHEST) + own * z[SNAPSHOTS:]
        return eqx.combine(unravel(mean + change), counters)

    def errors(z: Array) -> tuple[Array, Array]:
        output = chain.step(to_state(z), x)[1][-len(y) :]
        scaled = jnp.where(jnp.isfinite(y), jnp.nan_to_num(y) - output, 0) / noise[None]
        return scaled.ravel(), scaled.ravel()

    def improve(z: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        slopes, error = jax.jacrev(errors, has_aux=True)(z)
        slopes = jax.lax.stop_gradient(jnp.nan_to_num(slopes))
        left, values, right = jnp.linalg.svd(slopes, full_matrices=False)
        aim = jnp.matmul(jnp.matmul(slopes, z, precision=HIGHEST) - error, left, precision=HIGHEST)
        better = jnp.matmul(aim * values / (values**2 + 1), right, precision=HIGHEST)
        return better, (z, jnp.nan_to_num(jnp.sum(error**2) + jnp.sum(z**2), nan=jnp.inf))

    _, (tried, costs) = jax.lax.scan(improve, jnp.zeros(SNAPSHOTS + flat.size), length=_STEPS)
    return to_state(tried[jnp.argmin(costs)])


def _hold(x: Array, chain: Chain) -> Array:
    latest = jax.lax.cummax(jnp.where(jnp.isfinite(x), jnp.arange(len(x))[:, None], -1))
    held = jnp.take_along_axis(x, jnp.maximum(latest, 0), axis=0)
    return jnp.where(latest < 0, chain.parts[0].rest[None], held)  # type: ignore[attr-defined]
