"""A fast gain on the echo estimate in each band, for changes that the taps are too slow for.

    trimmed = estimate · (1 + s · ⟨error · estimate* / v⟩ / (⟨|estimate|² / v⟩ + caution))

The means span about two frames, this one included, so some of the near end would go too. Hence s,
which falls from 1 to 0 as the error outgrows the filter's uncertainty. The variance v is that
uncertainty plus the powers of the error and the estimate. The filter never learns from the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import Split, safe_divide

_RATE = 0.7  # The share of each new frame in the means.
_CAUTION = 0.12  # With less, more echo goes, and more of the near end with it.
_ERROR_WEIGHT = 0.2  # s is a half when the error has five times the power of the uncertainty.


class TrimState(NamedTuple):
    correlation: Split
    explained: Float[Array, " bands"]
    error_power: Float[Array, " bands"]


def init(num_bands: int) -> TrimState:
    return TrimState(Split.zeros((num_bands,)), jnp.zeros(num_bands), jnp.zeros(num_bands))


def step(
    state: TrimState, estimate: Split, error: Split, uncertainty: Float[Array, " bands"]
) -> tuple[TrimState, Split]:
    """Takes one frame of the filter's output, and returns the trimmed estimate."""
    weight = safe_divide(_RATE, uncertainty + error.power() + estimate.power())
    correlation = state.correlation * (1 - _RATE) + error * estimate.conj() * weight
    explained = (1 - _RATE) * state.explained + estimate.power() * weight
    error_power = (1 - _RATE) * state.error_power + _RATE * error.power()
    share = safe_divide(uncertainty, uncertainty + _ERROR_WEIGHT * error_power)
    change = correlation * (share / (explained + _CAUTION))
    return TrimState(correlation, explained, error_power), estimate + estimate * change
