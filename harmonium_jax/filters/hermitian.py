"""Small Hermitian matrices, one for each frame and band, and their LDLᴴ factors.

Vectors are (frames, sources, bands). A matrix is one real array of (frames, sources, sources,
bands): its real part, which is symmetric, plus its imaginary part, which is antisymmetric.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import Split, sum_over

_LOAD = 2e-7  # The share by which the diagonal is raised. It outweighs float32's rounding.
Matrix = Float[Array, "frames sources sources ..."]
Floor = Float[Array, "#frames sources ..."]


def square(vector: Split) -> Matrix:
    """v vᴴ."""
    if vector.shape[1] == 1:
        return vector.power()[:, None]
    product = outer(vector, vector)
    return product.real + product.imag


def outer(left: Split, right: Split) -> Split:
    """u vᴴ, whole."""
    return left[:, :, None] * right[:, None].conj()


def dot(left: Split, right: Split, axis: int = 1) -> Split:
    """The sum of `left * right` along an axis."""
    return (left * right).map(lambda part: sum_over(part, axis))


def solve(matrix: Matrix, floor: Floor, vector: Split) -> Split:
    """(matrix + diag(floor))⁻¹ vector."""
    columns, inverses = _factor(matrix, floor)
    rows = []
    for column, inverse in zip(columns, inverses, strict=True):
        rows.append(vector[:, :1] * inverse)
        vector = materialize(vector[:, 1:] - column * vector[:, :1])
    return _substitute(columns, rows)


def inverse_root(matrix: Matrix, floor: Floor) -> Complex[Array, "frames sources sources bands"]:
    """W, such that (matrix + diag(floor))⁻¹ = W Wᴴ."""
    columns, inverses = _factor(matrix, floor)

    def column(unit: Float[Array, " sources"]) -> Array:
        rows = (unit[index] * jnp.sqrt(inverse) for index, inverse in enumerate(inverses))
        return _substitute(columns, [Split.of(row) for row in rows]).join()

    return jax.vmap(column, out_axes=2)(jnp.eye(len(columns), dtype=matrix.dtype))


def _factor(packed: Matrix, floor: Floor) -> tuple[list[Split], list[Array]]:
    """The columns of L below its diagonal, and 1 / D. Rounding cannot make a pivot negative."""
    mirror, columns, inverses = packed.swapaxes(1, 2), [], []
    matrix = Split(packed + mirror, packed - mirror) * 0.5
    for index in range(floor.shape[1]):
        load = floor[:, index] + _LOAD * jax.lax.stop_gradient(packed[:, index, index])
        inverses.append(1 / (jnp.abs(matrix.real[:, :1, 0]) + load[:, None]))
        columns.append(materialize(matrix[:, 1:, 0] * inverses[-1]))
        matrix = materialize(matrix[:, 1:, 1:] - outer(columns[-1], matrix[:, 1:, 0]))
    return columns, inverses


def _substitute(columns: list[Split], rows: list[Split]) -> Split:
    """L⁻ᴴ times the vector of these rows."""
    solution = rows[-1]
    for column, row in zip(columns[-2::-1], rows[-2::-1], strict=True):
        row = row - dot(column.conj(), solution)[:, None]
        solution = materialize(jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), row, solution))
    return solution
