"""Running means and other recursions, over a few frames at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import HIGHEST


def follow(
    update: Callable[[Array, Array], Array], last: Float[Array, "*shape"], values: Array
) -> Float[Array, "frames *shape"]:
    """What `last = update(last, value)` gives after each frame."""
    return jax.lax.scan(lambda old, value: (update(old, value),) * 2, last, values)[1]


def running_mean(
    last: Float[Array, "*shape"], values: Float[Array, "frames *shape"], rate: float
) -> Float[Array, "frames *shape"]:
    """mean ← mean + rate · (value − mean), as one product, which is far faster than a loop."""
    if len(values) == 1:
        return (1 - rate) * last[None] + rate * values
    ages = np.arange(len(values))[:, None] - np.arange(len(values))
    weights = np.tril(rate * (1 - rate) ** np.abs(ages)).astype(values.dtype)
    remains = ((1 - rate) ** (1 + ages[:, :1])).astype(values.dtype)
    means = jnp.dot(weights, values.reshape(len(values), -1), precision=HIGHEST)
    return (means + remains * last.reshape(1, -1)).reshape(values.shape)
