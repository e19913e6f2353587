"""The half of a lattice that makes the sources' past frames orthogonal to each other.

Stage m, at frame l, with f the forward and b the backward prediction error:

    f[m](l)     = x(l) − Σ_{j<m} κf[j]ᴴ b[j](l−1)
    b[m+1](l)   = b[m](l−1) − κb[m]ᴴ f[m](l)
    c[m](l)     = 1 + Σ_{j<m} b[j]ᴴ Pb[j] b[j]

The conversion factor c, which the paper's Algorithm 2 lacks, makes this exact least squares.
Only the prefix sums couple the stages, so all else runs on all of them at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize, materialize_gradient
from harmonium_jax._internal.numerics import SILENCE, prepend, sum_before
from harmonium_jax._internal.stacked import Stacked, dot
from harmonium_jax.filters.covariance import Covariance, observe, project
from harmonium_jax.filters.settings import per_band
from harmonium_jax.filters.transversal import Coefficients

# Three shares of a source's recent peak power bound the energy of a direction. It starts with the
# first. Forgetting stops at the second, which prevents wind-up under silence, tones and identical
# channels. Any higher, and the lattice drifts from least squares on nearly dependent sources.
_STARTING_ENERGY = 3e-3
_FORGETTING_FLOOR = 1e-5
# Only to the third is an energy ever raised, since that pins what was learned from faint input.
# Below it lie the rounding errors of loud directions, from which the taps would grow without bound.
_ROUNDING_FLOOR = 1e-8
_PEAK_DECAY = 0.99  # Faster than any usual forgetting, so that the floors follow a fading source.


class Predictor(NamedTuple):
    """The predictors' state. Each complex array is (stages, sources[, sources], bands)."""

    forward_reflection: Stacked
    backward_reflection: Stacked
    forward_covariance: Covariance
    backward_covariance: Covariance
    backward_errors: Stacked  # One row more than the stages: the last stage's output.
    backward_gain: Stacked
    conversion: Float[Array, "stages bands"]
    peak: Float[Array, "sources bands"]

    @property
    def backward_error(self) -> Stacked:
        return self.backward_errors[:-1]

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(*self[:2], self.backward_error, self.backward_gain)


def init(stages: int, sources: int, bands: int) -> Predictor:
    return Predictor(
        forward_reflection=Stacked.zeros((stages, sources, sources, bands)),
        backward_reflection=Stacked.zeros((stages, sources, sources, bands)),
        forward_covariance=Covariance.diagonal(1 / SILENCE, stages, sources, bands),
        backward_covariance=Covariance.diagonal(1 / SILENCE, stages, sources, bands),
        backward_errors=Stacked.zeros((stages + 1, sources, bands)),
        backward_gain=Stacked.zeros((stages, sources, bands)),
        conversion=jnp.ones((stages, bands)),
        peak=jnp.zeros((sources, bands)),
    )


def step(
    state: Predictor, sources: Stacked, forgetting: Float[Array, "*bands"]
) -> tuple[Predictor, Float[Array, " bands"]]:
    """Takes in one frame. Also returns its novelty, xᴴ P x over the whole delay line."""
    peak = materialize(jnp.maximum(_PEAK_DECAY * state.peak, sources.power()))
    growth = 1 / per_band(forgetting, state.backward_error)

    predicted = materialize(_reflect(state.forward_reflection, state.backward_error))
    forward = _subtract_running(sources, predicted)
    next_backward = state.backward_error - _reflect(state.backward_reflection, forward)
    errors = _prepend(sources, next_backward)

    forward_covariance = _forget(state.forward_covariance, growth, state.peak, peak)
    projection = project(forward_covariance, forward)
    forward_covariance, forward_gain = observe(forward_covariance, projection, state.conversion)

    backward_covariance = _forget(state.backward_covariance, growth, state.peak, peak)
    projection = project(backward_covariance, errors[:-1])
    conversion = sum_before(projection.variance, 1.0)
    backward_covariance, backward_gain = observe(backward_covariance, projection, conversion)

    state = Predictor(
        state.forward_reflection + _outer(state.backward_gain, forward - predicted),
        state.backward_reflection + _outer(forward_gain, errors[1:]),
        forward_covariance,
        backward_covariance,
        errors,
        backward_gain,
        conversion,
        peak,
    )
    return state, conversion[-1] - 1 + projection.variance[-1]


def _forget(
    covariance: Covariance,
    growth: Float[Array, "..."],
    last_peak: Float[Array, "sources bands"],
    peak: Float[Array, "sources bands"],
) -> Covariance:
    """Lets the variances, which are inverse energies, grow as far as the floors allow."""
    started = last_peak > SILENCE
    floor = jnp.where(started, _FORGETTING_FLOOR * peak, _STARTING_ENERGY * peak)
    ceiling = materialize(1 / (floor + SILENCE))
    limit = materialize(jnp.where(started, 1 / (_ROUNDING_FLOOR * peak + SILENCE), 0))
    allowed = jnp.maximum(jnp.minimum(covariance.variances, limit[None]), ceiling[None])
    variances = jnp.minimum(growth * covariance.variances, allowed)
    return covariance._replace(variances=materialize(variances))


def _reflect(reflection: Stacked, error: Stacked) -> Stacked:
    """κᴴ e."""
    return dot(error[:, :, None], reflection.conj(), 1)


def _outer(gain: Stacked, error: Stacked) -> Stacked:
    """g eᴴ."""
    return gain[:, :, None] * error[:, None].conj()


def _subtract_running(first: Stacked, terms: Stacked) -> Stacked:
    """For each stage, `first` less the terms of the stages before."""
    return materialize_gradient(Stacked(sum_before(-terms.parts, first.parts)))


def _prepend(first: Stacked, rest: Stacked) -> Stacked:
    return Stacked(prepend(first.parts, materialize_gradient(rest.parts)))
