"""Checks for the front ends that are built from whole arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def as_array(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """`value` as a float array of this shape, in which -1 is any size above 0. None is zeros."""
    if value is None and shape is not None and -1 not in shape:
        value = np.zeros(shape)
    if not isinstance(value, jax.Array):  # Converting on the host compiles nothing.
        value = jax.device_put(np.asarray(value, jnp.result_type(float)))
    elif not jnp.issubdtype(value.dtype, jnp.floating):
        value = value.astype(float)
    if shape is not None:
        pairs = zip(value.shape, shape, strict=False)
        if value.ndim != len(shape) or not all(a == b or (b < 0 < a) for a, b in pairs):
            wanted = str(shape).replace("-1", "any")
            raise ValueError(f"{name} has shape {value.shape}: pass an array of shape {wanted}.")
    return value


def check_inputs(front_end: object, found: int, needed: int) -> None:
    if found != needed:
        raise ValueError(
            f"The input has {found} channels, and this {type(front_end).__name__} was made for "
            f"{needed}: pass an input like the one that it was made for."
        )
