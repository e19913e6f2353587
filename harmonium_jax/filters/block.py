"""Weighted least squares by the normal equations, solved once for each block of frames."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.linear_algebra import solve_hermitian
from harmonium_jax._internal.numerics import (
    HIGHEST,
    SILENCE,
    Split,
    largest,
    power,
    safe_divide,
    safe_sqrt,
    select,
)
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, check_frame
from harmonium_jax.filters.diagonal_base import sum_stages
from harmonium_jax.filters.settings import per_band, setting, store

_LOAD = 1e-5  # As a share of a source's energy. Float32 cannot hold the sums much more exactly.
_LONGEST_BLOCK = 4096


class BlockLeastSquaresState(NamedTuple):
    """`gram` sums the products of the delay line and the target, which comes last, with each other.

    `variance` is that of each tap, given the later ones. It is held with the taps.
    `missed` sums the weighted error, and `frames` counts the frames, both with forgetting.
    `position` is the place within the block, on which the bands agree after each frame.
    """

    history: Complex[Array, "stages sources bands"]
    taps: Complex[Array, "stages sources bands"]
    variance: Float[Array, "stages sources bands"]
    gram: Complex[Array, "size size bands"]
    missed: Float[Array, " bands"]
    frames: Float[Array, " bands"]
    position: Int[Array, " bands"]


class BlockLeastSquares(AbstractFilter):
    """Least squares that takes weights: for double talk, and for weighted prediction error.

        R = Σ λ^age w x* xᵀ,        r = Σ λ^age w x* target,        H = (R + δ)⁻¹ r.

    After each block it solves for H by a Cholesky factorisation, and holds it for the next block.
    The diagonal load δ is 50 dB below each source's energy. The cost grows with the square of
    stages × sources for each frame, and with the cube for each block.
    Yoshioka and Nakatani, "Generalization of multi-channel linear prediction methods", 2012.

    Args:
        forgetting: λ, or one for each band, for each frame.
        block_size: Frames between two solutions.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (64, 2), complex)
        >>> weights = jnp.ones((64, 2)).at[:20].set(0)
        >>> y = jnp.where(weights > 0, 3 * x, 100)
        >>> filter = hj.filters.BlockLeastSquares()
        >>> state, _ = hj.filters.run(filter, x, y, num_stages=2, weights=weights)
        >>> round(float(filter.taps(state).real[0, 0, 0]), 2)
        3.0
    """

    block_size: int = eqx.field(static=True)
    forgetting: Float[Array, "*bands"] = setting(1, by_band=True)

    def __init__(self, forgetting: ArrayLike = 0.999, block_size: int = 16) -> None:
        store(self, forgetting=forgetting)
        self.block_size = check_integer(block_size, "block_size", 1, _LONGEST_BLOCK)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> BlockLeastSquaresState:
        taps, size = (
            jnp.zeros((num_stages, num_sources, num_bands), complex),
            num_stages * num_sources,
        )
        gram, band = jnp.zeros((size + 1, size + 1, num_bands), complex), jnp.zeros(num_bands)
        return BlockLeastSquaresState(
            taps, taps, taps.real, gram, band, band, band.astype(jnp.int32)
        )

    def step(
        self,
        state: BlockLeastSquaresState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
        weights: Float[Array, " bands"] | None = None,
    ) -> tuple[BlockLeastSquaresState, FilterOutput]:
        check_frame(state.taps.shape, sources, target, weights)
        history = jnp.concatenate([jnp.asarray(sources, complex)[None], state.history[:-1]])
        frame = history, jnp.asarray(target, complex), _or_ones(weights, target), jnp.array(True)
        state, output = self._add(state, *(each[None] for each in frame))
        position = (state.position.max() + 1) % self.block_size
        state = jax.lax.cond(position == 0, _solve, lambda state: state, state)
        position = jnp.full_like(state.position, position)
        state = state._replace(history=history, position=position)
        return state, jax.tree.map(lambda each: each[0], output)

    def taps(
        self, state: BlockLeastSquaresState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return state.taps if gates is None else (Split.of(state.taps) * gates[:, None]).join()

    def _run(self, state: Any, sources: Array, target: Array, weights: Array | None) -> Any:
        """A scan over the blocks. The frames start where the state left off within the first."""
        size, stages, count = self.block_size, len(state.taps), len(target)
        start, num_blocks = state.position.max(), (count + 2 * size - 2) // size
        line = jnp.concatenate([state.history[::-1], sources])

        def placed(frames: Array) -> Array:
            padded = jnp.zeros_like(frames, shape=(num_blocks * size + stages, *frames.shape[1:]))
            return jax.lax.dynamic_update_slice_in_dim(padded, frames, start, 0)

        def blocks(frames: Array) -> Array:
            frames = frames[: num_blocks * size]
            return frames.reshape(num_blocks, size, *frames.shape[1:])

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def block(state: Any, frames: Any) -> tuple[Any, FilterOutput]:
            x, y, w, real = frames
            lines = jnp.stack([x[stages - lag :][:size] for lag in range(stages)], axis=1)
            state, output = self._add(state, lines, y, w, real)
            return select(real[-1], _solve(state), state), output

        overlapping = size * jnp.arange(num_blocks)[:, None] + jnp.arange(size + stages)[None]
        rest = target, _or_ones(weights, target), jnp.ones(count, bool)
        frames = placed(line)[overlapping], *(blocks(placed(each)) for each in rest)
        state, output = jax.lax.scan(block, state, frames)
        position = jnp.full_like(state.position, (start + count) % size)
        output = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), output)
        output = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, count), output)
        return state._replace(history=line[: -stages - 1 : -1], position=position), output

    def _add(
        self,
        state: BlockLeastSquaresState,
        lines: Complex[Array, "frames stages sources bands"],
        target: Complex[Array, "frames bands"],
        weights: Float[Array, "frames bands"],
        real: Bool[Array, " frames"],
    ) -> tuple[BlockLeastSquaresState, FilterOutput]:
        """Predicts frames of one block with the taps that are held, and adds them to the sums."""
        shares = Split.of(lines) * Split.of(state.taps)[None]
        estimates = sum_stages(shares.map(lambda part: jnp.moveaxis(part, 0, 2))).join()
        x, y = lines.reshape(len(lines), -1, lines.shape[-1]), jnp.where(weights > 0, target, 0)
        uncertainty = (power(lines) * state.variance[None]).sum(axis=(1, 2))

        later = (real.sum() - real.cumsum()).astype(weights.dtype)
        fading = per_band(self.forgetting, weights) ** later[:, None]
        aged = fading * weights
        kept = self.forgetting ** real.sum().astype(weights.dtype)
        rows = jnp.concatenate([x, y[:, None]], axis=1)
        weighted = (Split.of(rows).conj() * aged[:, None]).join()
        gram = jnp.einsum("fib,fjb->ijb", weighted, rows, precision=HIGHEST)
        state = state._replace(
            gram=(Split.of(state.gram) * per_band(kept, gram)).join() + gram,
            missed=kept * state.missed + (aged * power(y - estimates[-1])).sum(axis=0),
            frames=kept * state.frames + jnp.where(weights > 0, fading, 0).sum(axis=0),
        )
        return state, FilterOutput(estimates[-1], estimates.swapaxes(0, 1), uncertainty)


def _solve(state: BlockLeastSquaresState) -> BlockLeastSquaresState:
    """Solves in units in which each source has an energy of 1. A silent one keeps its taps."""
    shape, gram = state.taps.shape, jnp.moveaxis(state.gram, -1, 0)
    energy = largest(jnp.diagonal(state.gram.real).T[:-1].reshape(shape), 0)
    energy = jnp.broadcast_to(energy, shape)
    scale = safe_sqrt(safe_divide(1.0, energy)).reshape(-1, shape[-1]).T
    scale = scale.astype(gram.dtype)
    load = _LOAD * jnp.eye(scale.shape[1], dtype=gram.dtype)[None]
    matrix = gram[:, :-1, :-1] * scale[:, None] * scale[:, :, None] + load
    taps, pivots = solve_hermitian(matrix, scale * gram[:, :-1, -1])
    noise = safe_divide(state.missed, state.frames)[None, None]
    taps = jnp.where(energy > SILENCE, (scale * taps).T.reshape(shape), state.taps)
    return state._replace(taps=taps, variance=safe_divide(noise, energy * pivots.T.reshape(shape)))


def _or_ones(weights: Array | None, target: Array) -> Array:
    return jnp.ones(jnp.shape(target)) if weights is None else jnp.asarray(weights, float)
