"""Between a signal as the user has it, and the real channels that a chain takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from harmonium_jax.discovery.data.intake import Layout, as_numbers


def from_channels(
    output: Any, layout: Layout, place: Any = jax.device_put
) -> Inexact[Array, "samples ..."]:
    if layout.is_complex and isinstance(output, np.ndarray):
        output = output[:, ::2] + 1j * output[:, 1::2]
    elif layout.is_complex:
        output = jax.lax.complex(output[:, ::2], output[:, 1::2])
    return place(output[:, 0] if layout.is_flat else output)


def by_name(value: Any, names: tuple[str, ...]) -> Any:
    """A data frame's columns of these names, if it has each once. Otherwise position counts."""
    columns = list(getattr(value, "columns", ()))
    is_named = 0 < len(names) == len(set(names)) and all(columns.count(n) == 1 for n in names)
    return value[list(names)] if is_named else value


def as_channels(
    value: Any, name: str, layout: Layout, names: tuple[str, ...] = ()
) -> Float[Any, "samples channels"]:
    """Real floats, with a channel axis."""
    xp = jnp if isinstance(value, jax.core.Tracer) else np
    signal = value if xp is jnp else as_numbers(by_name(value, names), name)
    channels = signal.shape[1] if signal.ndim == 2 else 1
    if signal.ndim not in (1, 2) or channels != layout.channels or not len(signal):
        wanted = "(samples,)" if layout.channels == 1 else f"(samples, {layout.channels})"
        raise ValueError(
            f"{name} has shape {signal.shape}: pass one record of shape {wanted}, and use "
            "jax.vmap for several."
        )
    if layout.is_complex:
        signal = xp.stack([signal.real, signal.imag], axis=-1)
    elif xp.iscomplexobj(signal):
        raise TypeError(f"{name} is complex, and the model was found on real signals: pass such.")
    return signal.reshape(len(signal), -1).astype(jnp.result_type(float))
