"""How well a system was identified, or an echo removed."""

from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.checks import as_signal, check_same_length

__all__ = ["erle", "modeling_error"]


def modeling_error(
    y: ArrayLike, error: ArrayLike, *, over: Literal["power", "variance"] = "power"
) -> Float[Array, ""]:
    """The paper's δ = 10 log₁₀(Σ error² / Σ y²), in dB. Lower is better. It is finite on silence.

    Args:
        y: The target. Samples that are NaN or masked are left out.
        error: The target less its estimate.
        over: "variance" takes the mean out of `y` first. Use it for a target with an offset, which
            would otherwise make any estimate look good.

    Example:
        >>> round(float(hj.metrics.modeling_error([1.0, -1.0], [0.1, 0.1])))
        -20
        >>> round(float(hj.metrics.modeling_error([101.0, 99.0], [0.1, 0.1], over="variance")))
        -20
    """
    if over not in ("power", "variance"):
        raise ValueError(f"over={over!r} is unknown: choose 'power' or 'variance'.")
    errors, target = _as_signals(error, y, "error", "y")
    present = ~jnp.isnan(target)
    if errors.shape == target.shape:
        errors = jnp.where(present, errors, 0)
    target = jnp.where(present, target, 0)
    if over == "variance":
        count = jnp.maximum(present.sum(axis=0, keepdims=True), 1).astype(target.dtype)
        target = jnp.where(present, target - target.sum(axis=0, keepdims=True) / count, 0)
    return _level(errors) - _level(target)


def erle(microphone: ArrayLike, output: ArrayLike) -> Float[Array, ""]:
    """Echo return loss enhancement, −δ, in dB. It has a meaning only while the near end is silent.

    Example:
        >>> round(float(hj.metrics.erle([1.0, -1.0], [0.1, 0.1])))
        20
    """
    before, after = _as_signals(microphone, output, "microphone", "output")
    return _level(before) - _level(after)


def _as_signals(first: Any, second: Any, first_name: str, second_name: str) -> tuple[Any, Any]:
    signals = as_signal(first, first_name), as_signal(second, second_name)
    check_same_length(*signals, first_name, second_name)
    return signals[0].reshape(len(signals[0]), -1), signals[1].reshape(len(signals[1]), -1)


def _level(signal: Float[Array, "samples channels"]) -> Float[Array, ""]:
    return 10 * jnp.log10(jnp.mean(jnp.square(signal)) + 1e-30)
