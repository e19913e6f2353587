"""From a filter's stages to one estimate: where the gates take effect.

A long filter that is young, or disturbed by noise, predicts worse than its first few stages, and
can be far worse than none. So the output is a convex combination of depths, from no stage to all
(Singer and Feder, 1999; Arenas-García, Figueiras-Vidal and Sayed, 2006). A depth weighs more when
the gates are open up to it and shut beyond, and when its recent error is low. One complex gain then
follows drift in level and phase that is too fast for the filter. Both add noise of their own, so
they count only as far as they have lately beaten the plain filter. All this uses earlier frames
only, and none of it feeds back into the learning.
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
_LONG_MEMORY = 0.999  # It outlasts a pause between sentences.
_RIVAL_MEMORY = 0.95  # About a syllable, so that both its onset and its decay count.
# With this share of the plain filter's error, the combination gets half the weight. Synthesis
# cancels much of the former's error and none of the latter's, so a small lead in the bands is none.
_RIVAL_MARGIN = 0.55
# That holds for the aliasing of a good fit. A band that misses more of its target than this has a
# real error, which synthesis keeps.
_ALIASING = 0.15
_SHARPNESS = 4  # A weight falls with this power of the error.
_GAIN_RANGE = (-1.0, -1.0), (0.5, 1.0)  # The least and most change in the gain's two parts.
_LEAST_PRIOR = 0.1  # So that a clearly lower error overrules the gates.
_BURST = 10.0  # A doubtful estimate is halved at this many times the target's recent peak power.


class Sums(NamedTuple):
    """A band's fading sums. `real` and `imag` correlate the error with the estimate.

    `energy` is the sum of theirs. `missed` and `heard` are the long-term energy of its error and
    of its target. The last two are the recent errors of the combination and of the plain filter.
    """

    real: Any
    imag: Any
    energy: Any
    missed: Any
    heard: Any
    combined: Any
    plain: Any


_MEMORIES = Sums(*[_GAIN_MEMORY] * 3, *[_LONG_MEMORY] * 2, *[_RIVAL_MEMORY] * 2)


class Combination(NamedTuple):
    """The first depth is for using no stage. `sums` holds a `Sums`, as one array."""

    prior: Float[Array, "depths filters"]
    errors: Float[Array, "depths filters"]
    peak: Float[Array, " filters"]
    sums: Float[Array, "sums filters"]


class Mixture(NamedTuple):
    """One frame's estimates: at each depth, their average, that with its gain, and the result."""

    depths: Stacked
    average: Stacked
    combined: Stacked
    estimate: Complex[Array, " filters"]


def init(gates: Float[Array, "stages sources filters"]) -> Combination:
    weights, filters = prior(gates), gates.shape[-1]
    sums = jnp.zeros((len(_MEMORIES), filters))
    return Combination(weights, jnp.zeros_like(weights), jnp.zeros(filters), sums)


def prior(gates: Float[Array, "stages sources filters"]) -> Float[Array, "depths filters"]:
    """For each depth, the chance that the last open stage lies just before it."""
    beyond = np.arange(len(gates))[None] >= np.append(0, _depths(len(gates)))[:, None]
    open_beyond = largest(jnp.where(beyond[..., None], largest(gates, 1)[None], 0), 1)
    return _LEAST_PRIOR - jnp.diff(open_beyond, axis=0, prepend=1.0)


def mix(combination: Combination, output: FilterOutput) -> Mixture:
    rows, sums = np.append(0, _depths(len(output.partial_estimates)) - 1), Sums(*combination.sums)
    used = (np.arange(len(rows)) > 0).astype(combination.peak.dtype)[:, None]
    depths = materialize(Stacked.of(output.partial_estimates)[rows] * used)

    depths = depths * materialize(_trust(combination, depths.power(), output.uncertainty))
    average = materialize((depths * _weights(combination)).map(sum_first))
    combined, plain = materialize(average * _gain(sums, average.power())), depths[-1]
    estimate = plain + (combined - plain) * _say(sums)
    return Mixture(depths, average, combined, materialize(estimate).join())


def learn(
    combination: Combination, mixture: Mixture, target: Complex[Array, " filters"]
) -> Combination:
    y = materialize(Stacked.of(target))
    error, errors = y - mixture.average, (y[None] - mixture.depths).power()
    correlation = error * mixture.average.conj()
    new = Sums(
        real=correlation.parts[0],
        imag=correlation.parts[1],
        energy=mixture.average.power() + error.power(),
        missed=error.power(),
        heard=y.power(),
        combined=(y - mixture.combined).power(),
        plain=errors[-1],
    )
    return Combination(
        prior=combination.prior,
        errors=_ERROR_MEMORY * combination.errors + errors,
        peak=jnp.maximum(_PEAK_DECAY * combination.peak, y.power()),
        sums=np.array(_MEMORIES, errors.dtype)[:, None] * combination.sums + jnp.stack(new),
    )


def stage_shares(combination: Combination, num_stages: int) -> Float[Array, "stages filters"]:
    """The share of each stage that the next estimate would take."""
    within = np.arange(num_stages)[:, None] < np.append(0, _depths(num_stages))[None]
    shares = jnp.dot(
        within.astype(combination.prior.dtype), _weights(combination), precision=HIGHEST
    )
    return 1 + (shares - 1) * _say(Sums(*combination.sums))[None]


def tame(
    combination: Combination, estimates: Complex[Array, "frames filters"]
) -> Complex[Array, "frames filters"]:
    """Turns down the bursts of a filter that has long predicted poorly."""
    parts = Stacked.of(estimates)
    return (parts * _trust(combination, parts.power(), jnp.zeros_like(combination.peak))).join()


def _depths(num_stages: int) -> Int[np.ndarray, " counts"]:
    count = min(num_stages, _MAX_DEPTHS)
    return -(-np.arange(1, count + 1) * num_stages // count)


def _trust(
    combination: Combination,
    power: Float[Array, "depths filters"],
    uncertainty: Float[Array, " filters"],
) -> Float[Array, "depths filters"]:
    """Turns down a burst that the filter is unsure of, or makes after long predicting poorly.

    A filter that has fitted noise to a faint source can be quite sure of its taps. They show only
    when the source grows loud, and by then the recent errors are a frame too late.
    """
    allowed, sums = _BURST * combination.peak[None] + SILENCE, Sums(*combination.sums)
    suspect = materialize(_unexplained(sums) ** _SHARPNESS)[None] * jnp.maximum(power - allowed, 0)
    return allowed / (allowed + jnp.maximum(jnp.minimum(power, uncertainty[None]), suspect))


def _unexplained(sums: Sums) -> Float[Array, " filters"]:
    return safe_divide(jnp.minimum(sums.missed, sums.heard), sums.heard)


def _weights(combination: Combination) -> Float[Array, "depths filters"]:
    errors = combination.errors + SILENCE
    # The lowest error cancels in the end. It only keeps the power in range.
    lowest = jax.lax.stop_gradient(errors.min(axis=0, keepdims=True))
    weights = materialize(combination.prior * (lowest / errors) ** _SHARPNESS)
    return weights / sum_first(weights)[None]


def _gain(sums: Sums, power: Float[Array, " filters"]) -> Stacked:
    """The estimate's least-squares gain, drawn toward one by a large error or a loud frame."""
    change = jnp.stack([sums.real, sums.imag]) / (sums.energy + power + SILENCE)[None]
    least, most = np.array(_GAIN_RANGE, change.dtype)[..., None]
    return Stacked(jnp.clip(change, least, most) + np.eye(2, 1, dtype=change.dtype))


def _say(sums: Sums) -> Float[Array, " filters"]:
    """The combination's weight beside the plain filter. It is 1 before there is any evidence."""
    margin = _RIVAL_MARGIN + (_unexplained(sums) / _ALIASING) ** 2
    share = sums.combined / (sums.combined + margin * sums.plain + SILENCE)
    return (1 - share) ** _SHARPNESS / ((1 - share) ** _SHARPNESS + share**_SHARPNESS)
