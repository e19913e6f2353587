"""Complex arrays for the lattices, whose step is bound by memory."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from harmonium_jax._internal.fusion import LONGEST_WRITTEN_OUT, multiply, row_by_row

_PARTS = -2

if TYPE_CHECKING:  # As for `Split`.

    @dataclasses.dataclass(frozen=True)
    class _Parts:
        parts: Array

else:

    class _Parts(NamedTuple):
        parts: Float[Array, "... 2 bands"]


class Stacked(_Parts):
    """A complex array held as one real array, with its two parts stacked just before the bands.

    XLA gives each result its own kernel. So a product of `Split`s is two kernels that both read
    all operands, where this is one. Indices reach the axes before the bands.
    """

    __slots__ = ()

    @classmethod
    def of(cls, value: Inexact[Array, "... bands"]) -> "Stacked":
        return cls(jnp.stack([jnp.real(value), jnp.imag(value)], _PARTS))

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Stacked":
        return cls(jnp.zeros((*shape[:-1], 2, shape[-1])))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.parts.shape[:_PARTS], self.parts.shape[-1])

    def join(self) -> Complex[Array, "... bands"]:
        return jax.lax.complex(self.parts[..., 0, :], self.parts[..., 1, :])

    def map(self, function: Callable[[Array], Array]) -> "Stacked":
        """Applies a real, linear function of the first axes (a sum, a shift) to both parts."""
        return Stacked(function(self.parts))

    def conj(self) -> "Stacked":
        return Stacked(self.parts * _signs(self.parts, 1, -1))

    def power(self) -> Float[Array, "... bands"]:
        return _power(self.parts)

    def __getitem__(self, index: Any) -> "Stacked":
        return Stacked(self.parts[index])

    def __neg__(self) -> "Stacked":
        return Stacked(-self.parts)

    def __add__(self, other: "Stacked") -> "Stacked":
        return Stacked(self.parts + other.parts)

    def __sub__(self, other: "Stacked") -> "Stacked":
        return Stacked(self.parts - other.parts)

    def __mul__(self, other: "Stacked | Array | np.ndarray") -> "Stacked":
        if isinstance(other, Stacked):
            return Stacked(_product(self.parts, other.parts))
        return Stacked(multiply(self.parts, other[..., None, :] if other.ndim else other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def dot(left: Stacked, right: Stacked, axis: int) -> Stacked:
    """The sum of `left * right` along an axis. A short one is written out, so that it fuses."""
    length = left.shape[axis]
    if length > LONGEST_WRITTEN_OUT:
        return (left * right).map(lambda parts: parts.sum(axis))
    indices = [(slice(None),) * axis + (index,) for index in range(length)]
    return functools.reduce(operator.add, (left[index] * right[index] for index in indices))


@dot.defjvp
def _dot_tangent(axis: int, primals: Any, tangents: Any) -> tuple[Stacked, Stacked]:
    """A plain sum, since its transpose is a broadcast where that of slices is a row of pads."""
    terms = jax.jvp(operator.mul, primals, tangents)[1]
    return dot(*primals, axis), terms.map(lambda parts: parts.sum(axis))


def _signs(parts: Array, real: int, imag: int) -> np.ndarray:
    return np.array([real, imag], parts.dtype).reshape((1,) * (parts.ndim - 2) + (2, 1))


def _plain_product(left: Array, right: Array) -> Array:
    real, imag = right[..., :1, :], right[..., 1:, :]
    return left * real + jnp.flip(left, _PARTS) * (imag * _signs(right, -1, 1))


# A tangent always goes on the left, where it is only scaled and flipped. That transposes well.
_product = jax.custom_jvp(_plain_product)
_product.defjvps(
    lambda tangent, _, left, right: row_by_row(_plain_product, tangent, right),
    lambda tangent, _, left, right: row_by_row(_plain_product, tangent, left),
)


@jax.custom_jvp
def _power(parts: Array) -> Array:
    return parts[..., 0, :] ** 2 + parts[..., 1, :] ** 2


_power.defjvps(lambda tangent, _, parts: (2 * parts * tangent).sum(_PARTS))
