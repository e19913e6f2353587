"""The half of a lattice that makes the sources' past frames orthogonal to each other.

Stage m, at frame l, with f the forward and b the backward prediction error:

    f[m](l)     = x(l) − Σ_{j<m} κf[j]ᴴ b[j](l−1)
    b[m+1](l)   = b[m](l−1) − κb[m]ᴴ f[m](l)
    c[m](l)     = 1 + Σ_{j<m} b[j]ᴴ Pb[j] b[j]

The conversion factor c, which the paper's Algorithm 2 lacks, makes this exact least squares.
Only the prefix sums couple the stages, so all else is mapped across them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.fusion import materialize, materialize_gradient
from harmonium_jax._internal.numerics import SILENCE, Split, prepend, push, sum_before
from harmonium_jax.filters._covariance import Covariance, inner, observe, project, quadratic_form

# A direction starts with this share of its source's power as its energy, and forgetting stops at
# this share of the recent peak, which prevents wind-up under silence, tones and identical channels.
# An energy is never raised to the floor: that would pin what was learned from faint input.
_ENERGY_FLOOR = 3e-3
_PEAK_DECAY = 0.99


class Predictor(NamedTuple):
    """The predictors' state. Each `Split` is (stages, sources[, sources], bands)."""

    forward_reflection: Split
    backward_reflection: Split
    forward_covariance: Covariance
    backward_covariance: Covariance
    backward_errors: Split  # One row more than the stages: the last stage's output.
    backward_gain: Split
    conversion: Float[Array, "stages bands"]
    peak: Float[Array, "sources bands"]

    @property
    def backward_error(self) -> Split:
        return self.backward_errors[:-1]


def init(stages: int, sources: int, bands: int) -> Predictor:
    return Predictor(
        forward_reflection=Split.zeros((stages, sources, sources, bands)),
        backward_reflection=Split.zeros((stages, sources, sources, bands)),
        forward_covariance=Covariance.diagonal(1 / SILENCE, stages, sources, bands),
        backward_covariance=Covariance.diagonal(1 / SILENCE, stages, sources, bands),
        backward_errors=Split.zeros((stages + 1, sources, bands)),
        backward_gain=Split.zeros((stages, sources, bands)),
        conversion=jnp.ones((stages, bands)),
        peak=jnp.zeros((sources, bands)),
    )


def step(
    state: Predictor, sources: Split, forgetting: Float[Array, ""]
) -> tuple[Predictor, Float[Array, " bands"]]:
    """Takes in one frame. Also returns its novelty, xᴴ P x over the whole delay line."""
    peak = materialize(jnp.maximum(_PEAK_DECAY * state.peak, sources.power()))
    ceiling = 1 / (_ENERGY_FLOOR * peak + SILENCE)
    started = (state.peak > SILENCE).astype(peak.dtype)
    growth = 1 / forgetting

    def forget(covariance: Covariance) -> Covariance:
        variances = (
            jnp.minimum(
                growth * variance,
                jnp.maximum(variance * started[index, None], ceiling[index, None]),
            )
            for index, variance in enumerate(covariance.variances)
        )
        return covariance._replace(variances=materialize_gradient(tuple(variances)))

    correction = materialize(-jax.vmap(_reflect)(state.forward_reflection, state.backward_error))
    forward = materialize_gradient(jax.tree.map(sum_before, correction, sources))
    later = materialize_gradient(
        state.backward_error - jax.vmap(_reflect)(state.backward_reflection, forward)
    )
    errors = jax.tree.map(prepend, sources, later)
    backward, next_backward = errors[:-1], errors[1:]

    forward_covariance = forget(state.forward_covariance)
    projected = jax.vmap(project)(forward_covariance, forward)
    forward_covariance, forward_gain = jax.vmap(observe)(
        forward_covariance, projected, state.conversion
    )

    backward_covariance = forget(state.backward_covariance)
    projected = jax.vmap(project)(backward_covariance, backward)
    novelty = materialize(quadratic_form(backward_covariance, projected))
    conversion = sum_before(novelty, 1.0)
    backward_covariance, backward_gain = jax.vmap(observe)(
        backward_covariance, projected, conversion
    )

    if len(sources.real) > 1:  # Then each entry of a gain has several users.
        forward_gain = materialize(forward_gain)
    state = Predictor(
        forward_reflection=state.forward_reflection
        + jax.vmap(_outer)(state.backward_gain, forward + correction),
        backward_reflection=state.backward_reflection
        + jax.vmap(_outer)(forward_gain, next_backward),
        forward_covariance=forward_covariance,
        backward_covariance=backward_covariance,
        backward_errors=errors,
        backward_gain=materialize(backward_gain),
        conversion=conversion,
        peak=peak,
    )
    return state, conversion[-1] - 1 + novelty[-1]


def to_taps(state: Predictor, weights: Split) -> Complex[Array, "stages sources bands"]:
    """The transversal filter whose output is Σ weights[m]ᴴ b[m] at the next frame.

    Horner's rule, from the last stage down, on three polynomials in the delay: the factors of a
    stage's forward predictor, of its backward predictor and of its transversal gain. The gain
    undoes the last update, since the lattice delays errors that the older predictors made.
    """

    def apply(matrix: Split, polynomial: Split) -> Split:
        return jax.vmap(_reflect, (None, 0))(matrix.conj().map(_transpose), polynomial)

    @jax.checkpoint
    def lower(
        factors: tuple[Split, Split, Split], stage: tuple[Split, ...]
    ) -> tuple[tuple[Split, Split, Split], None]:
        forward, backward, gain = factors
        forward_reflection, backward_reflection, error, backward_gain, weight = stage
        delayed = materialize(backward - apply(forward_reflection, forward))
        delayed = delayed.map(lambda part: push(jnp.zeros_like(part[0]), part))
        lower_backward = delayed + backward_gain[None] * gain[:, None]
        return (
            forward - apply(backward_reflection, backward),
            jax.tree.map(lambda part, first: part.at[0].add(first), lower_backward, weight),
            gain + jax.vmap(inner, (None, 0))(error, delayed),
        ), None

    zero = weights.map(jnp.zeros_like)
    stages = (*state[:2], state.backward_error, state.backward_gain, weights)
    factors = (zero, zero, zero[:, 0])
    (forward, backward, _), _ = jax.lax.scan(lower, factors, stages, reverse=True)
    return (forward + backward).conj().join()


def _reflect(reflection: Split, error: Split) -> Split:
    """κᴴ e."""
    return inner(reflection, error[:, None])


def _outer(gain: Split, error: Split) -> Split:
    """g eᴴ."""
    return gain[:, None] * error.conj()[None]


def _transpose(matrix: Float[Array, "a b bands"]) -> Float[Array, "b a bands"]:
    return matrix.swapaxes(0, 1)
