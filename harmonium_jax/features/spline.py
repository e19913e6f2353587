"""Static curves through given points."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax.features.base import HELD
from harmonium_jax.features.shapes import as_array, check_inputs


class Spline(eqx.Module):
    """A cubic Hermite curve for each channel, which goes on straight beyond its outer knots.

        curve(knots[k]) = values[k],    curve′(knots[k]) = slopes[k]

    Args:
        knots: (channels, knots), rising. They may be unevenly spaced, to follow a corner.
        values: The same shape.
        slopes: The same shape.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> square = hj.features.Spline([[0.0, 1.0]], values=[[0.0, 1.0]], slopes=[[0.0, 2.0]])
    >>> square.step(square.init(1), jnp.array([[0.5], [2.0]]))[1][:, 0].tolist()
    [0.25, 3.0]
    """

    knots: Float[Array, "channels knots"] = eqx.field(metadata=HELD)
    values: Float[Array, "channels knots"]
    slopes: Float[Array, "channels knots"]

    def __init__(self, knots: ArrayLike, values: ArrayLike, slopes: ArrayLike) -> None:
        self.knots = as_array(knots, "knots", (-1, -1))
        if self.knots.shape[1] < 2:
            raise ValueError("knots has one knot for each channel: pass at least two.")
        self.values = as_array(values, "values", self.knots.shape)
        self.slopes = as_array(slopes, "slopes", self.knots.shape)

    def init(self, num_channels: int) -> tuple[()]:
        check_inputs(self, num_channels, len(self.knots))
        return ()

    def step(
        self, state: tuple[()], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[()], Float[Array, "samples channels"]]:
        each_channel = jax.vmap(_hermite, in_axes=(0, 0, 0, 1), out_axes=1)
        return state, each_channel(self.knots, self.values, self.slopes, x)


def _hermite(knots: Array, values: Array, slopes: Array, x: Array) -> Float[Array, " samples"]:
    piece = jnp.clip(jnp.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    width = knots[piece + 1] - knots[piece]
    position = (x - knots[piece]) / width
    t = jnp.where(position < 0, 0, jnp.where(position > 1, 1, position))
    first, last = slopes[piece] * width, slopes[piece + 1] * width
    rise = values[piece + 1] - values[piece]
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    beyond = jnp.where(position < 0, first, last) * (position - t)
    return values[piece] + t * (first + t * (square + t * cube)) + beyond
