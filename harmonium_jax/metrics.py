"""How well a system was identified, or an echo removed."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.checks import as_signal, check_same_length

__all__ = ["erle", "modeling_error"]


def modeling_error(y: ArrayLike, error: ArrayLike) -> Float[Array, ""]:
    """The paper's δ = 10 log₁₀(Σ error² / Σ y²), in dB. Lower is better. It is finite on silence.

    Example:
        >>> round(float(hj.metrics.modeling_error([1.0, -1.0], [0.1, 0.1])))
        -20
    """
    return _ratio(error, y, "error", "y")


def erle(microphone: ArrayLike, output: ArrayLike) -> Float[Array, ""]:
    """Echo return loss enhancement, −δ, in dB. It has a meaning only while the near end is silent.

    Example:
        >>> round(float(hj.metrics.erle([1.0, -1.0], [0.1, 0.1])))
        20
    """
    return _ratio(microphone, output, "microphone", "output")


def _ratio(top: ArrayLike, bottom: ArrayLike, top_name: str, bottom_name: str) -> Float[Array, ""]:
    signals = as_signal(top, top_name), as_signal(bottom, bottom_name)
    check_same_length(*signals, top_name, bottom_name)
    above, below = (10 * jnp.log10(jnp.mean(jnp.square(signal)) + 1e-30) for signal in signals)
    return above - below
