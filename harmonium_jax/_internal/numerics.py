"""Arithmetic that stays finite at zero, with finite gradients, and runs fast on a CPU."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PyTree

from harmonium_jax._internal.fusion import materialize, multiply

HIGHEST = jax.lax.Precision.HIGHEST

# A power below this is silence: 1e-9 in amplitude. Its square still fits in float32, which the
# derivative of a division needs.
SILENCE = 1e-18
# A larger sample is invalid, like an infinity: the power of its spectrum would overflow.
LARGEST_SAMPLE = 1e12

_UNHEARD = 1e-7  # Below the background of any recording.
_SHORT_SUM = 16  # Terms that are quicker written out, or in one product, than in several steps.
_LONGEST_TRIANGLE = 128  # Beyond this, a prefix sum's triangular matrix costs more than it saves.


if TYPE_CHECKING:  # A type checker would index any tuple by position, whatever its class says.

    @dataclasses.dataclass(frozen=True)
    class _Parts:
        real: Array
        imag: Array

else:

    class _Parts(NamedTuple):
        real: Float[Array, "..."]
        imag: Float[Array, "..."]


class Split(_Parts):
    """A complex array held as two real ones, which XLA vectorises far better.

    It is indexed as that array would be. As a pytree, and in saved files, it is a named tuple.
    """

    __slots__ = ()

    @classmethod
    def of(cls, value: Inexact[Array, "..."]) -> "Split":
        return cls(jnp.real(value), jnp.imag(value))

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Split":
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def join(self) -> Complex[Array, "..."]:
        return jax.lax.complex(self.real, self.imag)

    def map(self, function: Any) -> "Split":
        """Applies a real, linear function (a slice, a sum, a shift) to both parts."""
        return Split(function(self.real), function(self.imag))

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)

    def __neg__(self) -> "Split":
        return Split(-self.real, -self.imag)

    def power(self) -> Float[Array, "..."]:
        return self.real * self.real + self.imag * self.imag

    def __add__(self, other: "Split") -> "Split":
        return Split(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Split") -> "Split":
        return Split(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Split | ArrayLike") -> "Split":
        if isinstance(other, Split):
            return Split(
                multiply(self.real, other.real) - multiply(self.imag, other.imag),
                multiply(self.real, other.imag) + multiply(self.imag, other.real),
            )
        return Split(multiply(self.real, other), multiply(self.imag, other))


def power(value: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The squared magnitude."""
    return Split.of(value).power()


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a value and a gradient of zero at and below zero."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)


def magnitude(value: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The absolute value, with a gradient of zero at zero."""
    return safe_sqrt(power(value))


def safe_divide(
    numerator: Inexact[ArrayLike, "..."], denominator: Float[Array, "..."]
) -> Inexact[Array, "..."]:
    """Divides by a power, and gives zero where that power is silence."""
    audible = denominator > SILENCE
    return jnp.where(audible, 1 / jnp.where(audible, denominator, 1), 0) * numerator


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(value: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The maximum along an axis, with a derivative that cannot be NaN.

    JAX's divides by the number of entries that equal the maximum. That is zero when XLA computes
    the entries a second time, with other rounding.
    """
    return value.max(axis=axis)


@largest.defjvp
def _largest_tangent(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (value,), (tangent,) = primals, tangents
    chosen = jax.nn.one_hot(value.argmax(axis), value.shape[axis], axis=axis, dtype=value.dtype)
    return largest(value, axis), (chosen * tangent).sum(axis)


def is_valid(samples: Float[Any, "*shape"]) -> Bool[Any, "*shape"]:
    """False for NaN, infinities and values whose power would overflow. NumPy arrays stay so."""
    return abs(samples) < LARGEST_SAMPLE


def zero_invalid(
    samples: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Bool[Array, "*shape"]]:
    """Also says where the invalid samples were."""
    valid = is_valid(samples)
    return jnp.where(valid, samples, 0), ~valid


def without_gradient(tree: PyTree) -> PyTree:
    """`stop_gradient` on a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


@jax.custom_jvp
def constant_until_heard(signal: Inexact[Array, "time channels ..."]) -> Array:
    """The signal, with no gradient to a channel's start while that is 70 dB below its peak.

    An adaptive filter knows no levels, so it takes a faint start as seriously as a loud one. Its
    derivative there grows as one over that level, and says nothing about a step of any useful size.
    """
    return signal


@constant_until_heard.defjvp
def _heard_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (signal,), (tangent,) = primals, tangents
    level = power(zero_invalid(signal)[0]).sum(range(2, signal.ndim), keepdims=True)
    first = (level >= _UNHEARD * level.max(axis=0, keepdims=True)).argmax(axis=0, keepdims=True)
    # A frame in which a silence ends holds only the edge of the sound.
    heard = (first == 0) | (jax.lax.broadcasted_iota(first.dtype, level.shape, 0) > first)
    return constant_until_heard(signal), jnp.where(heard, tangent, 0)


def select(condition: Bool[Array, "..."], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` over two pytrees. The condition lines up with each leaf's last axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, jnp.shape(a)), a, b), chosen, otherwise
    )


def sum_first(value: Inexact[Array, "terms *shape"]) -> Inexact[Array, "*shape"]:
    """The sum over the first axis."""
    return sum_over(value, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sum_over(value: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The sum along an axis. A short one is written out, so that it fuses."""
    if not 0 < value.shape[axis] <= _SHORT_SUM:
        return jnp.sum(value, axis)
    terms = (jax.lax.index_in_dim(value, i, axis, False) for i in range(value.shape[axis]))
    return functools.reduce(jnp.add, terms)


@sum_over.defjvp
def _sum_tangent(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A plain sum, since its transpose is a broadcast where that of slices is a row of pads."""
    return sum_over(*primals, axis), tangents[0].sum(axis)


def sum_last(value: Float[Array, "*shape bands"]) -> Float[Array, "*shape"]:
    """The sum over bands, as a product, which XLA runs several times faster on a CPU."""
    return jnp.dot(value, np.ones(value.shape[-1], value.dtype), precision=HIGHEST)


def sum_before(
    value: Float[Array, "terms *shape"], start: Float[ArrayLike, "*#shape"] = 0.0
) -> Float[Array, "terms *shape"]:
    """The exclusive prefix sum over the first axis: `start` plus the entries before each."""
    return _prefix_sum(value, start, False)


def sum_through(value: Float[Array, "terms *shape"]) -> Float[Array, "terms *shape"]:
    """The inclusive prefix sum over the first axis."""
    return _prefix_sum(value, 0.0, True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _prefix_sum(value: Array, start: ArrayLike, inclusive: bool) -> Array:
    """Sums short runs, and joins them with one small triangular product.

    On a CPU that is some twenty times faster than `jnp.cumsum`.
    """
    length = len(value)
    rows = value.reshape(length, -1)
    first = jnp.broadcast_to(start, value.shape[1:]).reshape(1, -1)
    run = next((size for size in (4, 5, 3) if length % size == 0), 4)
    if length <= _SHORT_SUM or (length <= 2 * _SHORT_SUM and length % run):
        triangle = np.tri(length, k=inclusive - 1, dtype=value.dtype)
        return (first + jnp.dot(triangle, rows, precision=HIGHEST)).reshape(value.shape)
    runs = jnp.pad(rows, [(0, -length % run), (0, 0)]).reshape(-1, run, rows.shape[1])
    sums = sum_before(sum_first(runs.swapaxes(0, 1)), first[0])[:, None]
    triangle = np.tri(run, k=inclusive - 1, dtype=value.dtype)
    for index in range(run - 1 + inclusive):
        sums += runs[:, index, None] * triangle[None, :, index, None]
    return materialize(sums).reshape(-1, *value.shape[1:])[:length]


@_prefix_sum.defjvp
def _prefix_tangent(inclusive: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A short sum's tangent is written so that its transpose is one plain product."""
    value, start = tangents
    if len(value) > _LONGEST_TRIANGLE:
        return _prefix_sum(*primals, inclusive), _prefix_sum.fun(value, start, inclusive)
    rows = value.reshape(len(value), -1)
    triangle = np.tri(len(value), k=inclusive - 1, dtype=value.dtype)
    sum_after = functools.partial(jnp.dot, triangle.T, precision=HIGHEST)
    sums = jax.linear_transpose(sum_after, rows)(rows)[0].reshape(value.shape)
    return _prefix_sum(*primals, inclusive), sums + jnp.broadcast_to(start, sums.shape)


def prepend(newest: Inexact[Array, "*shape"], line: Inexact[Array, "n *shape"]) -> Array:
    """Puts `newest` before the rows of `line`. A concatenation would not vectorise once fused."""
    line = jnp.pad(line, [(1, 0)] + [(0, 0)] * newest.ndim)
    return jax.lax.dynamic_update_index_in_dim(line, newest, 0, axis=0)


def push(newest: Inexact[Array, "*shape"], line: Inexact[Array, "n *shape"]) -> Array:
    """Puts `newest` at the head of a delay line, and drops the oldest entry."""
    return prepend(newest, line[:-1])
