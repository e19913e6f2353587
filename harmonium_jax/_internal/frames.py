"""Recursions over frames, for all frames at once: delays, and sums that decay."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import HIGHEST, sum_before

CHUNK = 16  # Frames that one triangular product sums. A second product joins the chunks.
MOST_FRAMES = 256 * CHUNK  # The second product's cost grows with their square.
_MANY_BANDS = 64
LEAST_FORGETTING = 0.1  # Keeps λ^−CHUNK well inside float32.


class Frames:
    """A layout in which no recursion over `count` frames needs a loop.

    Frame `c × CHUNK + k` lies in row k, at chunk c of the last two axes, so a delay moves whole
    rows. Few bands are merged with the chunks, since only a long last axis vectorises. What is
    handed on is the state after `stride` frames, which are all of them by default.
    """

    def __init__(self, count: int, bands: int, stride: Int[Array, ""] | None = None) -> None:
        self.stride = count if stride is None else stride
        self.count, self.bands, self.rows = count, bands, min(count, CHUNK)
        self.chunks = -(-count // self.rows)
        self.grid = (self.chunks, bands) if bands >= _MANY_BANDS else (1, self.chunks * bands)

    def fold(self, tree: PyTree) -> PyTree:
        """From (frames, ..., bands) to (rows, ..., *grid)."""

        def fold(x: Shaped[Array, "frames ... bands"]) -> Array:
            x = jnp.pad(x, [(0, -self.count % self.rows)] + [(0, 0)] * (x.ndim - 1))
            return self._join(x.reshape(self.chunks, self.rows, *x.shape[1:]))

        return jax.tree.map(fold, tree)

    def unfold(self, tree: PyTree) -> PyTree:
        """The inverse of `fold`."""
        return jax.tree.map(
            lambda x: self._split(x).reshape(-1, *x.shape[1:-2], self.bands)[: self.count], tree
        )

    def delay(self, earlier: Float[Array, "size bands"], tree: PyTree) -> tuple[PyTree, Array]:
        """Each frame's predecessor, of which the first is `earlier`; and the last frame, packed."""
        x = pack(tree)
        axis, size = (-1, self.bands) if self.grid[0] == 1 else (-2, 1)
        rest = jax.lax.slice_in_dim(x[-1], 0, -size, axis=axis)
        row = jnp.concatenate([earlier[:, None], rest], axis)
        return unpack(materialize(jnp.concatenate([row[None], x[:-1]])), tree), self._last(x)

    def spread(self, value: Float[Array, "*bands"]) -> Float[Array, "1 1 1 #columns"]:
        """A number, or one for each band, for every frame."""
        return jnp.tile(value, (1, 1, 1, self.grid[1] // self.bands if value.ndim else 1))

    def summing(self, forgetting: Float[Array, "*bands"]) -> Callable[[Array, PyTree], Any]:
        """The function from S(0), packed, and the terms v, to S at each frame and after the last.

        S(n + 1) = λ S(n) + v(n).
        """
        fixed = jnp.atleast_1d(jax.lax.stop_gradient(forgetting))
        steps = np.arange(self.rows + 1, dtype=fixed.dtype)[:, None, None, None]
        lags = np.subtract.outer(*[np.arange(self.chunks, dtype=fixed.dtype)] * 2)[..., None]
        powers = self.spread(jax.lax.stop_gradient(forgetting)) ** steps
        decay = (
            powers,
            1 / powers,
            jnp.where(lags < 0, 0, fixed[None, None] ** (self.rows * abs(lags))),
        )

        def sums(start: Float[Array, "size bands"], tree: PyTree) -> tuple[PyTree, Array]:
            terms, before = pack(tree), start[None, :, None]
            if self.count > 1:
                before = _sums(self, self.spread(forgetting), decay, start, terms)
            end = jnp.atleast_2d(forgetting) * self._last(before) + self._last(terms)
            return unpack(before, tree), end

        return sums

    def _last(self, x: Array) -> Float[Array, "size bands"]:
        chunk, row = divmod(self.stride - 1, self.rows)
        return self._split(x[row])[chunk]

    def _split(self, x: Array) -> Shaped[Array, "chunks ... bands"]:
        return jnp.moveaxis(x.reshape(*x.shape[:-2], self.chunks, self.bands), -2, 0)

    def _join(self, x: Shaped[Array, "chunks ... bands"]) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], *self.grid)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sums(frames: Frames, forgetting: Array, decay: Any, start: Array, terms: Array) -> Array:
    """`decay` holds λ's powers, and their inverses, within a chunk; and those between chunks."""
    powers, inverses, carry = decay
    # In these units nothing decays within a chunk, so all bands share one triangle.
    scaled = terms * inverses[1:]
    within = sum_before(scaled)
    totals = frames._split((within[-1] + scaled[-1]) * powers[-1])
    starts = frames._join(_product(carry, jnp.concatenate([start[None], totals[:-1]])))
    return (within + materialize(starts)[None]) * powers[:-1]


@_sums.defjvp
def _sums_tangent(frames: Frames, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dS(n + 1) = λ dS(n) + dλ S(n) + dv(n), which is the same recursion."""
    sums, (forgetting, _, start, terms) = _sums(frames, *primals), tangents
    if forgetting.size == 1:  # As a product, whose transpose is far quicker than a broadcast's.
        terms += jnp.tensordot(forgetting.ravel(), sums[None], 1, precision=HIGHEST)
    else:
        terms += forgetting * sums
    return sums, _sums(frames, *primals[:2], start, terms)


def pack(tree: PyTree) -> Float[Array, "rows size chunks columns"]:
    """All of a frame's numbers along one axis, so that one operation serves them all.

    XLA would fuse the parts into a concatenation, which does not vectorise on a CPU.
    """
    first, *others = (x.reshape(len(x), -1, *x.shape[-2:]) for x in jax.tree.leaves(tree))
    starts = np.cumsum([part.shape[1] for part in (first, *others)]).tolist()
    packed = jnp.pad(first, [(0, 0), (0, starts[-1] - starts[0]), (0, 0), (0, 0)])
    for part, start in zip(others, starts, strict=False):
        packed = jax.lax.dynamic_update_slice_in_dim(packed, part, start, axis=1)
    return packed


def unpack(packed: Float[Array, "rows size ..."], like: PyTree) -> PyTree:
    """The inverse of `pack`. Of `like`, only the axes between the rows and the grid count."""
    shapes = [x.shape[1:-2] for x in jax.tree.leaves(like)]
    parts = jax.lax.split(packed, [math.prod(shape) for shape in shapes], axis=1)
    parts = [
        x.reshape(len(x), *shape, *x.shape[2:]) for x, shape in zip(parts, shapes, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(like), parts)


def _product(matrix: Float[Array, "n n #bands"], x: Float[Array, "n ... bands"]) -> Array:
    if matrix.shape[-1] == 1:
        return jnp.tensordot(matrix[..., 0], x, 1, precision=HIGHEST)
    return jnp.einsum("ijb,j...b->i...b", matrix, x, precision=HIGHEST)


def in_pieces(
    function: Callable[..., tuple[Any, Any]], state: PyTree, frames: PyTree, most: int
) -> tuple[PyTree, PyTree]:
    """`function(state, frames, stride)`, on pieces of at most `most` frames.

    They are read and written in place, so memory does not grow with the length, and a gradient
    stores only the state between them. The last overlaps the one before it, so that all have one
    size, and the function is compiled once.
    """
    count = len(jax.tree.leaves(frames)[0])
    if count <= most:
        return function(state, frames, None)
    size = CHUNK * math.ceil(count / math.ceil(count / most) / CHUNK)
    starts = np.minimum(np.arange(0, count, size), count - size).astype(np.int32)
    strides = np.diff(starts, append=count).astype(np.int32)

    @jax.jit  # So that it is traced once.
    def piece(state: PyTree, frames: PyTree, start: Array, stride: Array) -> Any:
        read = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        return jax.checkpoint(function, prevent_cse=False)(
            state, jax.tree.map(read, frames), stride
        )

    def advance(carry: Any, place: Any) -> tuple[Any, None]:
        state, new = piece(carry[0], frames, *place)
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=place[0], axis=0)
        return (state, jax.tree.map(write, carry[1], new)), None

    shapes = piece.eval_shape(state, frames, starts[0], strides[0])[1]
    outputs = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.scan(advance, (state, outputs), (starts, strides))[0]
