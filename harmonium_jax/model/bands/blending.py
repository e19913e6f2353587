"""From a filter's stages to one estimate: where the gates take effect.

A long filter that is young, or disturbed by noise, predicts worse than its first few stages, and
can be far worse than none. So the output is an average over depths, from no stage to all. A depth
weighs more when the gates are open up to it and shut beyond, and when its recent error is low.
One complex gain then follows drift in level and phase that is too fast for the filter. Both add
noise of their own, so they count only as far as they have lately beaten the plain filter. All this
uses earlier frames only, and none of it feeds back into the learning.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import (
    HIGHEST,
    SILENCE,
    largest,
    safe_divide,
    sum_first,
)
from harmonium_jax._internal.stacked import Stacked
from harmonium_jax.filters import FilterOutput

_MAX_DEPTHS = 8  # More would cost time, and neighbouring depths differ little.
_ERROR_MEMORY = 0.75  # A depth that goes wrong loses its weight within a few frames.
_GAIN_MEMORY = 0.9  # About ten frames, over which a drifting clock turns the phase little.
_PEAK_DECAY = 0.99  # The peak outlasts a pause between words.
_RECORD_MEMORY = 0.999  # The record outlasts a pause between sentences.
_CONTEST_MEMORY = 0.95  # About a syllable, so that both its onset and its decay count.
# With this share of the plain filter's error, the blend gets half the say. Synthesis cancels much
# of the plain filter's error and none of the blend's own, so a small lead in the bands is no lead.
_CONTEST_MARGIN = 0.55
# That holds for the aliasing of a good fit. A lane that misses more of its target than this has a
# real error, which synthesis keeps.
_ALIASING = 0.15
_SHARPNESS = 4  # A weight falls with this power of the error.
_GAIN_RANGE = (-1.0, -1.0), (0.5, 1.0)  # The least and most change in the gain's two parts.
_LEAST_PRIOR = 0.1  # So that a clearly lower error overrules the gates.
_BURST = 10.0  # A doubtful estimate is halved at this many times the target's recent peak power.


class Sums(NamedTuple):
    """A lane's fading sums. `real` and `imag` correlate the error with the estimate.

    `energy` is the sum of theirs. `missed` and `heard` are the lane's record: the energy of its
    error, and of its target. The last two are the recent errors of the blend and of the filter.
    """

    real: Any
    imag: Any
    energy: Any
    missed: Any
    heard: Any
    blended: Any
    plain: Any


_MEMORIES = Sums(*[_GAIN_MEMORY] * 3, *[_RECORD_MEMORY] * 2, *[_CONTEST_MEMORY] * 2)


class Blend(NamedTuple):
    """The first depth is for using no stage. `sums` holds a `Sums`, as one array."""

    prior: Float[Array, "depths lanes"]
    errors: Float[Array, "depths lanes"]
    peak: Float[Array, " lanes"]
    sums: Float[Array, "sums lanes"]


class Mixture(NamedTuple):
    """One frame's estimates: at each depth, their average, that with its gain, and the result."""

    depths: Stacked
    average: Stacked
    blended: Stacked
    estimate: Complex[Array, " lanes"]


def init(gates: Float[Array, "stages sources lanes"]) -> Blend:
    weights, lanes = prior(gates), gates.shape[-1]
    sums = jnp.zeros((len(_MEMORIES), lanes))
    return Blend(weights, jnp.zeros_like(weights), jnp.zeros(lanes), sums)


def prior(gates: Float[Array, "stages sources lanes"]) -> Float[Array, "depths lanes"]:
    """For each depth, the chance that the last open stage lies just before it."""
    beyond = np.arange(len(gates))[None] >= np.append(0, _depths(len(gates)))[:, None]
    open_beyond = largest(jnp.where(beyond[..., None], largest(gates, 1)[None], 0), 1)
    return _LEAST_PRIOR - jnp.diff(open_beyond, axis=0, prepend=1.0)


def mix(blend: Blend, output: FilterOutput) -> Mixture:
    rows, sums = np.append(0, _depths(len(output.partial_estimates)) - 1), Sums(*blend.sums)
    used = (np.arange(len(rows)) > 0).astype(blend.peak.dtype)[:, None]
    depths = materialize(Stacked.of(output.partial_estimates)[rows] * used)

    depths = depths * materialize(_trust(blend, depths.power(), output.uncertainty))
    average = materialize((depths * _weights(blend)).map(sum_first))
    blended, plain = materialize(average * _gain(sums, average.power())), depths[-1]
    estimate = plain + (blended - plain) * _say(sums)
    return Mixture(depths, average, blended, materialize(estimate).join())


def learn(blend: Blend, mixture: Mixture, target: Complex[Array, " lanes"]) -> Blend:
    y = materialize(Stacked.of(target))
    error, errors = y - mixture.average, (y[None] - mixture.depths).power()
    correlation = error * mixture.average.conj()
    new = Sums(
        real=correlation.parts[0],
        imag=correlation.parts[1],
        energy=mixture.average.power() + error.power(),
        missed=error.power(),
        heard=y.power(),
        blended=(y - mixture.blended).power(),
        plain=errors[-1],
    )
    return Blend(
        prior=blend.prior,
        errors=_ERROR_MEMORY * blend.errors + errors,
        peak=jnp.maximum(_PEAK_DECAY * blend.peak, y.power()),
        sums=np.array(_MEMORIES, errors.dtype)[:, None] * blend.sums + jnp.stack(new),
    )


def stage_shares(blend: Blend, num_stages: int) -> Float[Array, "stages lanes"]:
    """The share of each stage that the next estimate would take."""
    within = np.arange(num_stages)[:, None] < np.append(0, _depths(num_stages))[None]
    shares = jnp.dot(within.astype(blend.prior.dtype), _weights(blend), precision=HIGHEST)
    return 1 + (shares - 1) * _say(Sums(*blend.sums))[None]


def tame(blend: Blend, estimates: Complex[Array, "frames lanes"]) -> Complex[Array, "frames lanes"]:
    """Turns down the bursts of a lane with a poor record."""
    parts = Stacked.of(estimates)
    return (parts * _trust(blend, parts.power(), jnp.zeros_like(blend.peak))).join()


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
    allowed, sums = _BURST * blend.peak[None] + SILENCE, Sums(*blend.sums)
    suspect = materialize(_unexplained(sums) ** _SHARPNESS)[None] * jnp.maximum(power - allowed, 0)
    return allowed / (allowed + jnp.maximum(jnp.minimum(power, uncertainty[None]), suspect))


def _unexplained(sums: Sums) -> Float[Array, " lanes"]:
    return safe_divide(jnp.minimum(sums.missed, sums.heard), sums.heard)


def _weights(blend: Blend) -> Float[Array, "depths lanes"]:
    errors = blend.errors + SILENCE
    # The lowest error cancels in the end. It only keeps the power in range.
    lowest = jax.lax.stop_gradient(errors.min(axis=0, keepdims=True))
    weights = materialize(blend.prior * (lowest / errors) ** _SHARPNESS)
    return weights / sum_first(weights)[None]


def _gain(sums: Sums, power: Float[Array, " lanes"]) -> Stacked:
    """The estimate's least-squares gain, drawn toward one by a large error or a loud frame."""
    change = jnp.stack([sums.real, sums.imag]) / (sums.energy + power + SILENCE)[None]
    least, most = np.array(_GAIN_RANGE, change.dtype)[..., None]
    return Stacked(jnp.clip(change, least, most) + np.eye(2, 1, dtype=change.dtype))


def _say(sums: Sums) -> Float[Array, " lanes"]:
    """The blend's weight beside the plain filter. It is 1 before there is any evidence."""
    margin = _CONTEST_MARGIN + (_unexplained(sums) / _ALIASING) ** 2
    share = sums.blended / (sums.blended + margin * sums.plain + SILENCE)
    return (1 - share) ** _SHARPNESS / ((1 - share) ** _SHARPNESS + share**_SHARPNESS)
