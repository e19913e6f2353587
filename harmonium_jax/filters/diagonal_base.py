"""What the filters with one variance for each tap share: the delay line and its sums."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import LONGEST_WRITTEN_OUT, materialize
from harmonium_jax._internal.numerics import HIGHEST, Split, push, sum_before, sum_first
from harmonium_jax.filters.base import AbstractFilter

_LONGEST_TRUSTED_SHIFT = 3  # In frames. After a longer move the system has most likely changed.
_REOPEN_ON_SHIFT = 0.2  # The least share of its prior that a tap has after any move.


class AbstractDiagonal(AbstractFilter):
    """A transversal filter whose state has `history`, `weights` and `variance`.

    Each is (stages, sources, bands). Variances are shares of the target's power over the source's.
    """

    @abc.abstractmethod
    def prior(self, shape: tuple[int, ...]) -> Float[Array, "stages 1 1"]:
        """The variances of a filter of this shape that has seen nothing. They add up to 1."""

    def taps(
        self, state: Any, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return (state.weights if gates is None else state.weights * gates[:, None]).join()

    def realign(
        self,
        state: Any,
        shift: Int[Array, ""],
        history: Complex[Array, "stages sources bands"],
    ) -> Any:
        """Follows sources that now come `shift` frames later, and is less sure of the taps."""
        size = len(state.variance)
        stages = jnp.arange(size)[:, None, None] + shift

        def moved(taps: Array) -> Array:
            padded = jnp.pad(taps, [(size, size), (0, 0), (0, 0)])
            return jax.lax.dynamic_slice_in_dim(padded, size + jnp.clip(shift, -size, size), size)

        trusted = (stages >= 0) & (stages < size) & (jnp.abs(shift) <= _LONGEST_TRUSTED_SHIFT)
        prior = self.prior(state.variance.shape)
        variance = jnp.where(
            trusted, jnp.maximum(moved(state.variance), _REOPEN_ON_SHIFT * prior), prior
        )
        return state._replace(
            history=Split.of(history), weights=state.weights.map(moved), variance=variance
        )


def predict(state: Any, sources: Complex[Array, "sources bands"]) -> tuple[Split, Split, Split]:
    """The newest frame, the delay line that it heads, and the estimate."""
    newest = Split.of(sources)
    line = jax.tree.map(push, newest, state.history)
    return newest, line, sum_taps(operator.mul, state.weights, line)


def geometric_prior(decay: Float[Array, ""], shape: tuple[int, ...]) -> Float[Array, "stages 1 1"]:
    """Each stage has `decay` times the variance of the one before."""
    profile = decay ** jnp.arange(shape[0], dtype=float)
    return materialize(profile / (profile.sum() * shape[1]))[:, None, None]


def for_each_stage(value: Any, stages: int) -> Any:
    """Adds the axis of the stages to a value that is computed once, and not by each of them."""
    return jax.tree.map(lambda part: _repeat(part, stages), materialize(value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _repeat(value: Array, count: int) -> Array:
    return jnp.broadcast_to(value, (count, *value.shape))


@_repeat.defjvp
def _repeat_tangent(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A product, whose transpose XLA runs many times faster on a CPU than a broadcast's."""
    (value,), (tangent,) = primals, tangents
    rows = jnp.dot(np.ones((count, 1), tangent.dtype), tangent.reshape(1, -1), precision=HIGHEST)
    return _repeat(value, count), rows.reshape(count, *value.shape)


def sum_stages(terms: Split) -> Split:
    """Row m is the sum over all sources, and over the stages up to m."""
    shares = terms.map(lambda part: sum_first(part.swapaxes(0, 1)))
    return shares.map(sum_before) + shares


def sum_taps(term: Callable[..., Any], *arrays: Any) -> Any:
    """Sums `term` over stages and sources. A first, written-out sum fuses with the term."""
    stages = len(jax.tree.leaves(arrays)[0])
    run = next(stages // parts for parts in (4, 5, 3, 2, 1) if stages % parts == 0)
    slices = (operator.itemgetter(slice(start, start + run)) for start in range(0, stages, run))
    partial = functools.reduce(operator.add, (term(*jax.tree.map(s, arrays)) for s in slices))

    def finish(x: Array) -> Array:
        return sum_first(
            sum_first(x)
            if run <= LONGEST_WRITTEN_OUT
            else jnp.tensordot(jnp.ones(run), x, 1, precision=HIGHEST)
        )

    return materialize(jax.tree.map(finish, materialize(partial)))
