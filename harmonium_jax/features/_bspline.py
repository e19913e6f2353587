"""Uniform cubic B-splines on [-1, 1].

Their knots are even, so a learner can move a curve to another grid by one fixed product. `Spline`
has free knots instead, which only an offline search can place.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import HIGHEST

_POINTS_PER_PIECE = 4  # As many as a cubic has coefficients.


def spline(
    coefficients: Float[Array, " knots"], value: Float[Array, " samples"]
) -> Float[Array, " samples"]:
    """The spline at each value, continued along its tangents."""
    num_pieces = len(coefficients) - 3
    a, b, c, d = (coefficients[i : i + num_pieces] for i in range(4))
    pieces = jnp.stack([a + 4 * b + c, 3 * (c - a), 3 * (a - 2 * b + c), d - a + 3 * (b - c)], 1)
    position = (value + 1) * num_pieces / 2
    piece = jnp.clip(jnp.floor(position).astype(int), 0, num_pieces - 1)
    constant, linear, square, cube = pieces[piece].T / 6
    offset = position - piece.astype(position.dtype)
    t = jnp.clip(offset, 0, 1)
    slope = linear + t * (2 * square + 3 * t * cube)
    return constant + t * (linear + t * (square + t * cube)) + slope * (offset - t)


def knots(num_knots: int) -> Float[np.ndarray, " knots"]:
    """Where each coefficient weighs most. The first and the last lie outside [-1, 1]."""
    return (np.arange(num_knots) - 1) * 2 / (num_knots - 3) - 1


def approximate(
    function: Callable[[Float[Array, " points"]], Float[Array, " points"]], num_knots: int
) -> Float[Array, " knots"]:
    """The coefficients of the spline that is nearest to a function."""
    num_pieces = num_knots - 3
    points = np.linspace(-1, 1, _POINTS_PER_PIECE * num_pieces + 1)
    distance = np.abs(points[:, None] - knots(num_knots)[None]) * num_pieces / 2
    basis = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    values = function(jnp.asarray(points, float))
    return jnp.matmul(jnp.asarray(np.linalg.pinv(basis), float), values, precision=HIGHEST)
