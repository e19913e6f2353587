"""Argument checks and the limits. Every message names the argument and the remedy."""

import contextlib
import math
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

MAX_WINDOW_SIZE = 16_384
MAX_STAGES = 4_096
MAX_SOURCES = 128
MAX_CHANNELS = 64
MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 384_000
MAX_STATE_BYTES = 2**31


def check_integer(value: Any, name: str, lowest: int, highest: int) -> int:
    """Returns `value` as an int, if it is a whole number within the bounds."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number known before tracing, not {value!r}: pass an int."
        ) from None
    if not lowest <= number <= highest:
        raise ValueError(f"{name}={number} is out of range: choose {lowest} to {highest}.")
    return number


def check_range(
    value: Any, name: str, lowest: float, highest: float = math.inf, *, open_below: bool = False
) -> Float[Array, ""]:
    """Returns a scalar setting as a float array. Its range is checked unless it is traced."""
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, not shape {np.shape(value)}: sweep it with jax.vmap."
        )
    if not isinstance(value, jax.core.Tracer):
        number = float(value)
        inside = (number > lowest if open_below else number >= lowest) and number <= highest
        if not (inside and math.isfinite(number)):
            span = f"{'above' if open_below else 'at least'} {lowest:g}"
            span += f" and at most {highest:g}" if math.isfinite(highest) else ""
            raise ValueError(f"{name}={number:g} is out of range: choose a value {span}.")
    return jnp.asarray(value, dtype=float)


def check_state_size(shapes: PyTree, remedy: str) -> None:
    """Refuses a state, given by `jax.eval_shape`, that is too large to be meant."""
    size = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    if size > MAX_STATE_BYTES:
        raise ValueError(
            f"The state would take {size / 2**30:.1f} GiB, and the limit is "
            f"{MAX_STATE_BYTES / 2**30:.0f} GiB: {remedy}."
        )


def check_state(state: PyTree, expected: PyTree, owner: str) -> None:
    """Refuses a state whose structure or shapes are not those of `expected`."""
    found, needed = (jax.tree.flatten(jax.tree.map(jnp.shape, tree)) for tree in (state, expected))
    if found != needed:
        raise ValueError(
            f"state belongs to a {owner} of another size or kind, or is a batch: "
            f"pass the {owner} that made it, and use jax.vmap for a batch."
        )


def as_signal(value: Any, name: str, *, channels: bool = True) -> Float[Any, "samples ..."]:
    """Returns a float signal of shape (samples,), or (samples, channels) if `channels`.

    Arrays of 8, 16 or 32-bit integers are PCM, and are scaled to [-1, 1). Lists and 64-bit
    integers are plain numbers. JAX arrays stay JAX arrays, and the rest become NumPy arrays.
    Masked samples, None and pandas' NA become NaN. Without `channels`, one column is accepted too.
    """
    if np.ma.is_masked(value):
        plain = as_signal(value.data, name, channels=channels)
        return np.where(np.ma.getmaskarray(value).reshape(plain.shape), np.nan, plain)
    signal = value if isinstance(value, jax.Array) else _as_numpy(value, name)
    if not channels and signal.ndim == 2 and signal.shape[1] == 1:
        signal = signal[:, 0]
    dtype = signal.dtype
    if not (jnp.issubdtype(dtype, jnp.floating) or dtype.kind in "iub"):
        raise TypeError(f"{name} must hold real numbers, not {dtype}: pass a real signal.")
    _check_signal_shape(signal.shape, name, channels)
    signal = signal.astype(jnp.result_type(float), copy=False)
    if dtype.kind in "iu" and dtype.itemsize <= 4 and not isinstance(value, list | tuple):
        _warn_if_narrowed(value, name)
        full_scale = 2.0 ** (8 * dtype.itemsize - 1)
        signal = signal / full_scale - float(dtype.kind == "u")
    return signal


def as_pair(
    x: Any, y: Any, x_name: str, y_name: str
) -> tuple[Float[Any, "samples channels"], Float[Any, " samples"]]:
    """Returns an input, with a channel axis, and a target of the same length."""
    x, y = as_signal(x, x_name), as_signal(y, y_name, channels=False)
    if x.ndim == 2 and x.shape[1] == len(y) != len(x):
        raise ValueError(
            f"{x_name} has shape {x.shape}: it looks like (channels, samples), so pass {x_name}.T."
        )
    check_same_length(x, y, x_name, y_name)
    return x.reshape(len(x), -1), y


def check_same_length(first: Any, second: Any, first_name: str, second_name: str) -> None:
    if len(first) != len(second):
        raise ValueError(
            f"{first_name} has {len(first)} samples and {second_name} has {len(second)}: "
            "trim or pad them to the same length."
        )


def _as_numpy(value: Any, name: str) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length: pass a regular array.") from None
    if array.dtype == object and array.ndim:  # Numbers among None, or among pandas' NA.
        with contextlib.suppress(TypeError, ValueError):
            plain = value.to_numpy(na_value=np.nan) if hasattr(value, "to_numpy") else array
            return plain.astype(float)
    return array


def _warn_if_narrowed(pcm: Any, name: str) -> None:
    """JAX makes 32-bit integers of Python's, which then look like PCM that is all but silent."""
    if not isinstance(pcm, jax.Array) or pcm.dtype.itemsize < 4:
        return
    if isinstance(pcm, jax.core.Tracer) or 0 < np.abs(np.asarray(pcm, float)).max() < 2**16:
        warnings.warn(
            f"{name} is a JAX array of {pcm.dtype}, so it is scaled as PCM, by 2**-31. JAX also "
            f"makes such arrays of plain integers, as under jit: pass floats, {name}.astype(float) "
            "for plain numbers, or scaled to [-1, 1) for PCM.",
            stacklevel=4,
        )


def _check_signal_shape(shape: tuple[int, ...], name: str, channels: bool) -> None:
    if not 1 <= len(shape) <= 1 + channels:
        allowed = "(samples,) or (samples, channels)" if channels else "(samples,)"
        raise ValueError(
            f"{name} must have shape {allowed}, not {shape}: "
            "use jax.vmap for a batch or for several outputs."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}: pass at least one sample.")
    if len(shape) == 2 and shape[1] > MAX_CHANNELS:
        hint = (
            f"it looks like (channels, samples), so pass {name}.T"
            if shape[0] < shape[1]
            else "pass fewer"
        )
        raise ValueError(
            f"{name} has shape {shape}, which means {shape[1]} channels, and the limit is "
            f"{MAX_CHANNELS}: {hint}."
        )
