"""The filters' float settings. Each declares its range, for its checks and for training."""

import dataclasses
import math
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal.checks import check_range

# In frames. A least-squares filter's excess error is about its taps over twice its memory.
_MEMORY, _FRAMES_FOR_A_TAP = 1000, 5


def setting(highest: float = math.inf, *, zero: bool = False, by_band: bool = False) -> Any:
    """A field that lies above 0, or at 0 too, and up to `highest`."""
    return eqx.field(metadata={"highest": highest, "zero": zero, "by_band": by_band})


def store(filter: eqx.Module, **values: ArrayLike | None) -> None:
    """Checks a new filter's settings, and sets them. One that is None is left for it to measure."""
    rules = {field.name: field.metadata for field in dataclasses.fields(filter)}
    for name, value in values.items():
        setattr(filter, name, None if value is None else _check(value, name, **rules[name]))


def upper_limits(filter: eqx.Module) -> dict[str, float]:
    """The settings that declare a range, each with its highest value."""
    fields = dataclasses.fields(filter)
    return {each.name: each.metadata["highest"] for each in fields if "highest" in each.metadata}


def default_memory(num_stages: int, num_sources: int) -> int:
    """The frames that a least-squares filter of this size remembers, unless it is told."""
    return max(_MEMORY, _FRAMES_FOR_A_TAP * num_stages * num_sources)


def per_band(forgetting: Float[Array, "*bands"], like: Any) -> Float[Array, "..."]:
    """A forgetting factor, shaped to multiply an array whose last axis is the bands."""
    if jnp.ndim(forgetting) == 0:
        return forgetting
    if forgetting.shape != like.shape[-1:]:
        raise ValueError(
            f"forgetting has shape {forgetting.shape}, and there are {like.shape[-1]} bands: pass "
            "one number, or one for each band. To sweep it, use jax.vmap."
        )
    return jnp.expand_dims(forgetting, range(len(like.shape) - 1))


def for_bands(filter: Any, bands: Int[Array, " chosen"], num_bands: int) -> Any:
    """The filter for these of the bands, in this order."""
    for field in dataclasses.fields(filter):
        if field.metadata.get("by_band") and jnp.ndim(value := getattr(filter, field.name)):
            chosen = per_band(value, np.empty(num_bands))[bands]
            filter = eqx.tree_at(operator.attrgetter(field.name), filter, chosen)
    return filter


def _check(value: Any, name: str, highest: float, zero: bool, by_band: bool) -> Array:
    if not (by_band and np.ndim(value) == 1 and len(value)):
        return check_range(value, name, 0, highest, open_below=not zero)
    if not isinstance(value, jax.core.Tracer):
        for extreme in np.min(np.asarray(value)), np.max(np.asarray(value)):
            check_range(extreme, name, 0, highest, open_below=not zero)
    return jnp.asarray(value, float)
