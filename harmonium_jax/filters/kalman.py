"""The paper's Algorithm 1: a Kalman filter with the full covariance of each band's taps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, push, safe_sqrt, sum_through
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, check_frame
from harmonium_jax.filters.levels import KalmanLevels, check_prior, track
from harmonium_jax.filters.settings import setting, store
from harmonium_jax.filters.weighting import Weight

# Two guards keep the covariance definite in float32. No update may shrink a variance by more than
# the first, and the diagonal grows by the second, which outweighs an update's rounding.
_LARGEST_CONTRACTION = 1e-4
_LOADING = 1e-6


class KalmanState(NamedTuple):
    """`weights` and `memory` are (stages, sources, bands); `covariance` is (taps, taps, bands)."""

    weights: Split
    memory: Split
    covariance: Split
    levels: KalmanLevels


class Kalman(AbstractFilter):
    """The multichannel Kalman filter. Its cost grows with the square of stages × sources.

        η = noise / weight + xᴴ P x,        k = a P x / η,
        h ← a h + k (target − hᴴ x)*,        P ← a² P + Γ − η k kᴴ.

    Helwani et al., "Neural Harmonium", Algorithm 1.

    Args:
        transition: a, by which the taps shrink each frame.
        process_noise: Γ, as a share of the prior variance.
        measurement_noise: The noise power in a band. By default it is measured from the error.
        prior_variance: A tap's variance at the start. By default it is the target's level over
            the source's. With this and the noise both given, this is the textbook filter.

    Example:
        >>> model = hj.Harmonium(32, 16, 4, filter=hj.filters.Kalman(transition=0.9999))
    """

    transition: Float[Array, ""] = setting(1)
    process_noise: Float[Array, ""] = setting(zero=True)
    measurement_noise: Float[Array, ""] | None = setting()
    prior_variance: Float[Array, ""] | None = setting()

    def __init__(
        self,
        transition: ArrayLike = 1.0,
        process_noise: ArrayLike = 1e-8,
        measurement_noise: ArrayLike | None = None,
        prior_variance: ArrayLike | None = None,
    ) -> None:
        store(self, transition=transition, process_noise=process_noise)
        store(self, measurement_noise=measurement_noise, prior_variance=prior_variance)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> KalmanState:
        shape, num_taps = (num_stages, num_sources, num_bands), num_stages * num_sources
        covariance = Split.zeros((num_taps, num_taps, num_bands))
        if self.prior_variance is not None:
            covariance = _add_diagonal(covariance, jnp.full((num_taps, 1), self.prior_variance))
        levels = KalmanLevels.zeros(num_sources, num_bands)
        return KalmanState(Split.zeros(shape), Split.zeros(shape), covariance, levels)

    def step(
        self,
        state: KalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
        weights: Float[Array, " bands"] | None = None,
    ) -> tuple[KalmanState, FilterOutput]:
        check_frame(state.weights.shape, sources, target, weights)
        newest, weight = Split.of(sources), Weight.of(weights)
        memory = jax.tree.map(push, newest, state.memory)
        shape = memory.real.shape

        shares = (state.weights.conj() * memory).map(lambda part: part.sum(axis=1))
        estimates = shares.map(sum_through)
        estimate = estimates[-1]
        y = weight.target(Split.of(target), estimate)
        error = y - estimate
        levels, added = track(
            state.levels, newest.power(), y.power(), error.power(), self.process_noise
        )
        noise = levels.noise if self.measurement_noise is None else self.measurement_noise
        levels, added = weight.admit((levels, added), (state.levels, 0.0))
        kept = jnp.broadcast_to(self.transition, estimate.shape)
        if self.prior_variance is None:
            levels, valid = check_prior(levels)
            kept, added = jnp.where(valid, kept, 0), jnp.where(valid[None], added, 0)
        else:
            added = self.process_noise * self.prior_variance

        x = memory.map(lambda part: part.reshape(-1, shape[-1]))
        spread = _apply(state.covariance, x)
        uncertainty = jnp.maximum(_sum((x.conj() * spread).real), 0)
        variances = jnp.diagonal(state.covariance.real).T
        floor = _LARGEST_CONTRACTION * _sum(variances * x.power())
        weighted = jnp.maximum(noise, weight.value * floor + SILENCE) + weight.value * uncertainty
        precision = weight.value / weighted

        correction = spread * (error.conj() * precision)[None]
        taps = state.weights + correction.map(lambda part: part.reshape(shape))
        known = _outer_square(spread * safe_sqrt(precision)[None])
        loading = _LOADING * variances * kept[None] ** 2
        growth = jnp.broadcast_to(added, shape).reshape(variances.shape) + loading
        covariance = _add_diagonal((state.covariance - known) * kept[None, None] ** 2, growth)

        output = FilterOutput(estimate.join(), estimates.join(), uncertainty)
        return KalmanState(taps * kept[None, None], memory, covariance, levels), output

    def taps(
        self, state: KalmanState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        weights = state.weights if gates is None else state.weights * gates[:, None]
        return weights.conj().join()


def _apply(covariance: Split, vector: Split) -> Split:
    """P v."""
    return materialize((covariance.conj() * vector[:, None]).map(_sum))


def _outer_square(vector: Split) -> Split:
    """v vᴴ, Hermitian to the last bit: no later update would shrink an error in its symmetry.

    A fused multiply-add rounds one of two products, so both triangles must round the same one.
    """
    vector = materialize(vector)
    row, column = vector[:, None], vector[None]
    order = np.arange(len(vector.real))
    sign = np.sign(order[None] - order[:, None]).astype(vector.real.dtype)[..., None]
    first, second = jax.tree.map(
        functools.partial(jnp.where, sign > 0), (row, column), (column, row)
    )
    product = first * second.conj()
    return Split((row * column.conj()).real, product.imag * sign)


def _add_diagonal(matrix: Split, diagonal: Float[Array, "taps #bands"]) -> Split:
    identity = jnp.eye(len(diagonal))[:, :, None]
    return Split(matrix.real + identity * materialize(diagonal)[None], matrix.imag)


def _sum(value: Float[Array, "terms *shape"]) -> Float[Array, "*shape"]:
    return value.sum(axis=0)
