"""The Bouc-Wen recursion, which is both a simulated system and a front end."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def bouc_wen_step(alpha: Array | float, beta: Array, zeta: Array, s: Array, change: Array) -> Array:
    return s + ((alpha - zeta * jnp.abs(s)) * change - beta * jnp.abs(change) * s)


def bouc_wen_states(
    alpha: Float[Array, ""],
    beta: Float[Array, ""],
    zeta: Float[Array, ""],
    state: Float[Array, "*channels"],
    changes: Float[Array, "samples *channels"],
) -> tuple[Float[Array, "*channels"], Float[Array, "samples *channels"]]:
    """The last state and all states, given the input's changes from sample to sample."""

    def advance(s: Array, change: Array) -> tuple[Array, Array]:
        s = bouc_wen_step(alpha, beta, zeta, s, change)
        return s, s

    return jax.lax.scan(advance, state, changes)
