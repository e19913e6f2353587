"""Primitives that C is not written for, as JAX functions of simpler ones.

Each takes the primitive's operands and parameters, and may itself use others of these.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from harmonium_jax.export import matrices

_LONGEST_DENSE = 48  # A longer Fourier transform is quicker as two shorter ones.


def _fourier(x: Array, sign: int) -> Array:
    """Along the last axis, by Cooley and Tukey's split into matrix products, which vectorise."""
    length = x.shape[-1]

    def turns(rows: int, columns: int, period: int) -> np.ndarray:
        angles = 2 * np.pi * np.outer(range(rows), range(columns)) / period
        return np.exp(sign * 1j * angles).round(15).astype(x.dtype)

    rows = max(size for size in range(1, math.isqrt(length) + 1) if length % size == 0)
    if length <= _LONGEST_DENSE or rows == 1:
        return jnp.tensordot(x, turns(length, length, length), 1)
    x = jnp.tensordot(turns(rows, rows, rows), x.reshape(-1, rows, length // rows), (1, 1))
    x = _fourier(x * turns(rows, length // rows, length)[:, None], sign)
    return x.transpose(1, 2, 0)


def _fft(x: Array, *, fft_type: Any, fft_lengths: Sequence[int]) -> Array:
    inverse, real = fft_type.name.startswith("I"), "R" in fft_type.name
    axes = list(range(-len(fft_lengths), 0))
    for axis in axes if inverse else axes[::-1]:
        length, x = fft_lengths[axis], jnp.moveaxis(x + 0j, axis, -1)
        if real and inverse and axis == -1:
            x = jnp.concatenate([x, x[..., 1 : (length + 1) // 2][..., ::-1].conj()], -1)
        x = _fourier(x, 1 if inverse else -1).reshape(x.shape)
        x = x[..., : length // 2 + 1] if real and not inverse and axis == -1 else x
        x = jnp.moveaxis(x, -1, axis)
    if not inverse:
        return x
    scale = 1 / math.prod(fft_lengths)
    return x.real * scale if real else lax.complex(x.real * scale, x.imag * scale)


def _convolve(x: Array, kernel: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    x, kernel = (
        x.transpose(dimension_numbers.lhs_spec),
        kernel.transpose(dimension_numbers.rhs_spec),
    )
    margins = [(*p, d - 1) for p, d in zip(params["padding"], params["lhs_dilation"], strict=True)]
    x = lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * 2 + margins)
    for axis, size in enumerate(kernel.shape[2:]):  # Adds an axis of taps after each.
        taps, place = params["rhs_dilation"][axis] * np.arange(size), 2 + 2 * axis
        starts = np.arange(0, x.shape[place] - taps[-1], params["window_strides"][axis])
        x = jnp.take(x, starts[:, None] + taps, place, mode="clip")
    groups = params["feature_group_count"]
    x = x.reshape(len(x), groups, -1, *x.shape[2:])
    kernel = kernel.reshape(groups, -1, *kernel.shape[1:])
    summed = (2, *range(4, x.ndim, 2)), tuple(range(2, kernel.ndim))
    y = lax.dot_general(x, kernel, (summed, ((1,), (0,))), None, params["preferred_element_type"])
    y = jnp.moveaxis(y, (0, -1), (1, 2))
    return y.reshape(len(y), -1, *y.shape[3:]).transpose(np.argsort(dimension_numbers.out_spec))


def _dot(a: Array, b: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    """Gives the factors the type of the result."""
    dtype = params["preferred_element_type"] or jnp.result_type(a, b)
    if a.dtype == b.dtype == dtype:
        raise NotImplementedError
    return lax.dot_general(a.astype(dtype), b.astype(dtype), dimension_numbers)


def _accumulate(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    rest = lax.scan(lambda total, new: (combine(total, new),) * 2, x[0], x[1:])[1]
    x = jnp.moveaxis(jnp.concatenate([x[:1], rest]), 0, axis)
    return jnp.flip(x, axis) if reverse else x


def _locate(
    best: Callable[..., Array], x: Array, *, axes: Sequence[int], index_dtype: Any
) -> Array:
    found = (x == best(x, axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.where(found, places, x.shape[axes[0]] - 1).min(axes)


def _precedes(a: Array, b: Array) -> Array:
    """The order of a sort, in which NaN comes last."""
    return (a < b) | ((b != b) & (a == a))


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Counts the entries that come before each. That suits the short windows of a step."""
    moved = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    size = moved[0].shape[-1]
    before: Any = np.tri(size, k=-1, dtype=bool).reshape((1,) * (moved[0].ndim - 1) + (size, size))
    for key in moved[:num_keys][::-1]:
        own, other = key[..., None], key[..., None, :]
        before = _precedes(other, own) | (before & ~_precedes(own, other))
    ranks = before.sum(-1)
    placed = (jnp.put_along_axis(x, ranks, x, -1, inplace=False) for x in moved)
    return [jnp.moveaxis(x, -1, dimension) for x in placed]


def _top(x: Array, *, k: int, axis: int = -1, **_: Any) -> tuple[Array, Array]:
    places = lax.slice_in_dim(jnp.argsort(x, axis, descending=True), 0, k, axis=axis)
    return jnp.take_along_axis(x, places, axis), places.astype(np.int32)


def _integer_power(x: Array, *, y: int) -> Array:
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    if y < 2:
        return x if y else jnp.ones_like(x)
    half = _integer_power(x, y=y // 2)
    return half * half * x if y % 2 else half * half


def _select(which: Array, *cases: Array) -> Array:
    if which.dtype == bool and len(cases) == 2:
        raise NotImplementedError
    return functools.reduce(
        lambda old, case: lax.select(which == case[0], case[1], old), enumerate(cases), cases[0]
    )


def _split(x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    ends = np.cumsum([0, *sizes]).tolist()
    return [lax.slice_in_dim(x, ends[i], ends[i + 1], axis=axis) for i in range(len(sizes))]


def _reshape(x: Array, *, new_sizes: Sequence[int], dimensions: Any, **_: Any) -> Array:
    if dimensions is None:
        raise NotImplementedError
    return x.transpose(dimensions).reshape(new_sizes)


def _tile(x: Array, *, reps: Sequence[int]) -> Array:
    for axis, count in enumerate(reps):
        x = lax.concatenate([x] * count, axis)
    return x


def _divide_complex(a: Array, b: Array) -> Array:
    """Scaled, so that no square overflows."""
    scale = jnp.maximum(abs(b.real), abs(b.imag))
    unit = lax.complex(b.real / scale, -b.imag / scale)
    product, size = a * unit, scale * (unit.real**2 + unit.imag**2)
    return lax.complex(product.real / size, product.imag / size)


def _root(z: Array) -> Array:
    """The smaller part comes from the larger, so that it keeps its digits."""
    large = jnp.sqrt(abs(z.real) / 2 + abs(z) / 2)
    small = abs(z.imag) / jnp.where(large > 0, 2 * large, 1)
    real, imag = jnp.where(z.real < 0, small, large), jnp.where(z.real < 0, large, small)
    return lax.complex(real, jnp.where(jnp.angle(z) < 0, -imag, imag))


# A rewrite that raises NotImplementedError leaves the primitive as it is.
REWRITES: dict[str, Callable[..., Any]] = {
    "fft": _fft,
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "cumsum": functools.partial(_accumulate, lax.add),
    "cumprod": functools.partial(_accumulate, lax.mul),
    "cummax": functools.partial(_accumulate, lax.max),
    "cummin": functools.partial(_accumulate, lax.min),
    "argmax": functools.partial(_locate, jnp.max),
    "argmin": functools.partial(_locate, jnp.min),
    "sort": _sort,
    "top_k": _top,
    "cholesky": jnp.vectorize(matrices.cholesky, signature="(n,n)->(n,n)"),
    "lu": jnp.vectorize(matrices.lu, signature="(m,n)->(m,n),(k),(m)"),
    "triangular_solve": matrices.triangular_solve,
    "lt_to": _precedes,
    "le_to": lambda a, b: ~_precedes(b, a),
    "eq_to": lambda a, b: (a == b) | ((a != a) & (b != b)),
    "integer_pow": _integer_power,
    "square": lambda x: x * x,
    "add_any": lax.add,
    "select_n": _select,
    "split": _split,
    "stack": lambda *xs, axis: lax.concatenate([jnp.expand_dims(x, axis) for x in xs], axis),
    "unstack": lambda x, axis: [lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])],
    "reshape": _reshape,
    "tile": _tile,
    "polynomial": lambda x, *terms, **_: (
        functools.reduce(lambda y, c: y * x + c, terms[::-1]) + jnp.zeros_like(x)
    ),
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "log2": lambda x, **_: jnp.log(x) / math.log(2),
    "sinpi": lambda x, **_: jnp.sin(np.pi * (x - 2 * jnp.round(x / 2))),
    "cospi": lambda x, **_: jnp.cos(np.pi * (x - 2 * jnp.round(x / 2))),
}
# For complex operands. Linear and bilinear primitives need none.
COMPLEX_REWRITES: dict[str, Callable[..., Any]] = {
    "conj": lambda z, **_: lax.complex(z.real, -z.imag),
    "div": _divide_complex,
    "abs": lambda z, **_: jnp.hypot(z.real, z.imag),
    "exp": lambda z, **_: lax.complex(*(jnp.exp(z.real) * f(z.imag) for f in (jnp.cos, jnp.sin))),
    "log": lambda z, **_: lax.complex(jnp.log(abs(z)), jnp.angle(z)),
    "sqrt": lambda z, **_: _root(z),
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
}
