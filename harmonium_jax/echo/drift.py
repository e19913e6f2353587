"""A phase-locked loop that follows the drift between the loudspeaker's and microphone's clocks.

It reads the turn of the bands' phases with the detector of `features/drift.py`, and turns the
microphone back, so that the filter sees a still echo path.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import Split, safe_divide
from harmonium_jax.features.drift import phase_detector

# Frequencies are in units of band 256, which is 8 kHz. There, 200 ppm is 0.08 radians a frame.
_UNIT_BAND = 256
_FASTEST = 0.16
_PROPORTIONAL, _INTEGRAL = 0.2, 0.004
_EVIDENCE_RATE = 0.05  # The share of each frame in the usual evidence.
_LEAST_EVIDENCE = 10.0  # Holds the loop still while there is little echo to go by.


class DriftState(NamedTuple):
    rotation: Split  # (bands,), of unit magnitude
    rate: Float[Array, ""]
    evidence: Float[Array, ""]


def init(num_bands: int) -> DriftState:
    rotation = Split(jnp.ones(num_bands), jnp.zeros(num_bands))
    return DriftState(rotation, jnp.zeros(()), jnp.zeros(()))


def step(
    state: DriftState,
    estimate: Split,
    error: Split,
    uncertainty: Float[Array, " bands"],
    audible: Float[Array, ""] | float,
) -> DriftState:
    """Takes one frame of the filter's output, and sets the rotation for the next.

    `audible` falls from 1 to 0 when the echo is not heard, as in a mute. The loop then coasts.
    """
    frequency = (np.arange(len(uncertainty), dtype=uncertainty.dtype) + 0.5) / _UNIT_BAND
    weight = safe_divide(np.where(frequency < 1, frequency, 0), uncertainty + error.power())
    turn, evidence = phase_detector(estimate, error, weight, frequency)
    usual = state.evidence + _EVIDENCE_RATE * (evidence - state.evidence)
    offset = audible * turn / (jnp.maximum(usual, evidence) + _LEAST_EVIDENCE)

    rate = jnp.clip(state.rate + _INTEGRAL * offset, -_FASTEST, _FASTEST)
    half_angle = 0.5 * materialize(rate + _PROPORTIONAL * offset) * frequency
    # (1 + iθ/2)² has the angle θ to second order, and needs no sine.
    rotation = state.rotation * Split(1 - half_angle**2, 2 * half_angle)
    return DriftState(rotation * (1 / jnp.sqrt(rotation.power())), rate, usual)
