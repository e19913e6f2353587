"""From a filter's stages to one estimate: where the gates take effect.

A long filter that is young, or disturbed by noise, predicts worse than its first few stages, and
can be far worse than none. So the output is an average over depths, from no stage to all. A depth
weighs more when the gates are open up to it and shut beyond, and when its recent error is low.
One complex gain then follows drift in level and phase that is too fast for the filter. Both use
earlier frames only, and neither feeds back into the learning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, largest, safe_divide, sum_first
from harmonium_jax.filters import FilterOutput

_MAX_DEPTHS = 8  # More would cost time, and neighbouring depths differ little.
_ERROR_MEMORY = 0.75  # A depth that goes wrong loses its weight within a few frames.
_GAIN_MEMORY = 0.9  # About ten frames, over which a drifting clock turns the phase little.
_PEAK_DECAY = 0.99  # The peak outlasts a pause between words.
_RECORD_MEMORY = 0.999  # The record outlasts a pause between sentences.
_LEAST_PRIOR = 0.1  # So that a clearly lower error overrules the gates.
_BURST = 10.0  # A doubtful estimate is halved at this many times the target's recent peak power.


class Blend(NamedTuple):
    """The first depth is for using no stage.

    `correlation` is that of the error with the estimate, and `energy` is the sum of theirs.
    `missed` and `heard` are the lane's record: the energy of its error, and of its target.
    """

    prior: Float[Array, "depths lanes"]
    errors: Float[Array, "depths lanes"]
    peak: Float[Array, " lanes"]
    correlation: Split
    energy: Float[Array, " lanes"]
    missed: Float[Array, " lanes"]
    heard: Float[Array, " lanes"]


def init(gates: Float[Array, "stages sources lanes"]) -> Blend:
    weights, zero = prior(gates), jnp.zeros(gates.shape[-1])
    return Blend(weights, jnp.zeros_like(weights), zero, Split(zero, zero), zero, zero, zero)


def prior(gates: Float[Array, "stages sources lanes"]) -> Float[Array, "depths lanes"]:
    """For each depth, the chance that the last open stage lies just before it."""
    beyond = np.arange(len(gates))[None] >= np.append(0, _depths(len(gates)))[:, None]
    open_beyond = largest(jnp.where(beyond[..., None], largest(gates, 1)[None], 0), 1)
    return _LEAST_PRIOR - jnp.diff(open_beyond, axis=0, prepend=1.0)


def step(
    blend: Blend, output: FilterOutput, target: Complex[Array, " lanes"]
) -> tuple[Blend, Complex[Array, " lanes"]]:
    y = materialize(Split.of(target))
    depths = _depths(len(output.partial_estimates))
    rows = np.append(0, depths - 1)
    used = (np.arange(len(rows)) > 0).astype(y.real.dtype)[:, None]
    candidates = materialize(Split.of(output.partial_estimates)[rows] * used)

    candidates = candidates * _trust(blend, candidates.power(), output.uncertainty)
    estimate = materialize((candidates * _weights(blend)).map(sum_first))
    gain = _gain(blend, estimate.power())

    blend = Blend(
        prior=blend.prior,
        errors=_ERROR_MEMORY * blend.errors + (y[None] - candidates).power(),
        peak=jnp.maximum(_PEAK_DECAY * blend.peak, y.power()),
        correlation=blend.correlation * _GAIN_MEMORY + (y - estimate) * estimate.conj(),
        energy=_GAIN_MEMORY * blend.energy + estimate.power() + (y - estimate).power(),
        missed=_RECORD_MEMORY * blend.missed + (y - estimate).power(),
        heard=_RECORD_MEMORY * blend.heard + y.power(),
    )
    return blend, materialize(estimate * gain).join()


def _depths(num_stages: int) -> Int[np.ndarray, " counts"]:
    count = min(num_stages, _MAX_DEPTHS)
    return -(-np.arange(1, count + 1) * num_stages // count)


def _trust(
    blend: Blend, power: Float[Array, "depths lanes"], uncertainty: Float[Array, " lanes"]
) -> Float[Array, "depths lanes"]:
    """Turns down a burst that the filter is unsure of, or that a lane with a poor record makes.

    A filter that has fitted noise to a faint source can be quite sure of its taps. They show only
    when the source grows loud, and by then the recent errors are a frame too late.
    """
    allowed = _BURST * blend.peak[None] + SILENCE
    unexplained = safe_divide(jnp.minimum(blend.missed, blend.heard), blend.heard)
    suspect = materialize(unexplained**4)[None] * jnp.maximum(power - allowed, 0)
    return allowed / (allowed + jnp.maximum(jnp.minimum(power, uncertainty[None]), suspect))


def _weights(blend: Blend) -> Float[Array, "depths lanes"]:
    errors = blend.errors + SILENCE
    # The lowest error cancels in the end. It only keeps the power in range.
    lowest = jax.lax.stop_gradient(errors.min(axis=0, keepdims=True))
    weights = materialize(blend.prior * (lowest / errors) ** 4)
    return weights / sum_first(weights)[None]


def _gain(blend: Blend, power: Float[Array, " lanes"]) -> Split:
    """The estimate's least-squares gain, drawn toward one by a large error or a loud frame."""
    change = blend.correlation * (1 / (blend.energy + power + SILENCE))
    return Split(1 + jnp.clip(change.real, -1, 0.5), jnp.clip(change.imag, -1, 1))
