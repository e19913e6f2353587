"""The paper's Algorithm 2: multichannel lattices, whose cost is linear in the stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.checks import check_range
from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, sum_through
from harmonium_jax.filters import _levels, _prediction
from harmonium_jax.filters._covariance import Covariance, inner, observe, project, quadratic_form
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, split_frame

_NOISE_MEMORY = 0.9


class LeastSquaresLatticeState(NamedTuple):
    """The noise power is `residual / freedom`: recent least-squares error per degree of freedom."""

    predictor: _prediction.Predictor
    weights: Split
    residual: Float[Array, " bands"]
    freedom: Float[Array, " bands"]


class LeastSquaresLattice(AbstractFilter):
    """Recursive least squares in lattice form: the most accurate filter on a clean system.

    It minimises Σ λ^age |error|² exactly. With b the backward prediction errors and g their gains,

        e[m+1] = target − Σ_{j≤m} H[j]ᴴ b[j],        H[m] += g[m] e[m+1]*.

    Helwani et al., "Neural Harmonium", Algorithm 2, with the least-squares conversion factor.

    Args:
        forgetting: λ. The filter remembers about 1 / (1 − λ) frames, which should be several
            times its stages × sources.

    Example:
        >>> filter = hj.filters.LeastSquaresLattice(forgetting=0.995)
        >>> state = filter.init(num_stages=1, num_sources=1, num_bands=1)
        >>> source = jnp.ones((1, 1), complex)
        >>> state, output = filter.step(state, source, 2 * source[0])
        >>> round(float(filter.taps(state)[0, 0, 0].real), 1)
        2.0
    """

    forgetting: Float[Array, ""]

    def __init__(self, forgetting: ArrayLike = 0.999) -> None:
        self.forgetting = check_range(forgetting, "forgetting", 0, 1, open_below=True)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> LeastSquaresLatticeState:
        shape = num_stages, num_sources, num_bands
        return LeastSquaresLatticeState(
            _prediction.init(*shape), Split.zeros(shape), jnp.zeros(num_bands), jnp.zeros(num_bands)
        )

    def step(
        self,
        state: LeastSquaresLatticeState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[LeastSquaresLatticeState, FilterOutput]:
        x, y = materialize(split_frame(state.weights, sources, target))
        predictor, novelty = _prediction.step(state.predictor, x, self.forgetting)

        shares = materialize(jax.vmap(inner)(state.weights, predictor.backward_error))
        estimates = shares.map(sum_through)
        errors = y[None] - estimates
        weights = state.weights + predictor.backward_gain * errors.conj()[:, None]

        estimate = estimates[-1]
        uncertainty = state.residual / (state.freedom + 1e-12) * novelty
        residual = _NOISE_MEMORY * state.residual + (y - estimate).power() / (1 + novelty)
        freedom = _NOISE_MEMORY * state.freedom + 1 / (1 + novelty)
        output = FilterOutput(estimate.join(), estimates.join(), uncertainty)
        return LeastSquaresLatticeState(predictor, weights, residual, freedom), output

    def taps(
        self, state: LeastSquaresLatticeState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return _taps(state.predictor, state.weights, gates)


class KalmanLatticeState(NamedTuple):
    predictor: _prediction.Predictor
    weights: Split
    covariance: Covariance
    levels: _levels.Levels


class KalmanLattice(AbstractFilter):
    """A lattice whose weights follow a Kalman filter, so that it learns less from noisy frames.

    The predictors are those of `LeastSquaresLattice`. Each stage's weights have a covariance P:

        η = measured noise + Σ b[m]ᴴ P[m] b[m],        H[m] ← a (H[m] + P[m] b[m] error* / η).

    Helwani et al., "Neural Harmonium", Algorithm 2.

    Args:
        forgetting: The predictors' λ.
        transition: a, by which the weights shrink each frame.
        process_noise: The variance that each weight gains each frame, as a share of its prior
            variance, which is the target's level over the source's.

    Example:
        >>> model = hj.Harmonium(32, 16, 15, filter=hj.filters.KalmanLattice(process_noise=1e-6))
    """

    forgetting: Float[Array, ""]
    transition: Float[Array, ""]
    process_noise: Float[Array, ""]

    def __init__(
        self,
        forgetting: ArrayLike = 0.999,
        transition: ArrayLike = 1.0,
        process_noise: ArrayLike = 1e-6,
    ) -> None:
        self.forgetting = check_range(forgetting, "forgetting", 0, 1, open_below=True)
        self.transition = check_range(transition, "transition", 0, 1, open_below=True)
        self.process_noise = check_range(process_noise, "process_noise", 0)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> KalmanLatticeState:
        shape = num_stages, num_sources, num_bands
        return KalmanLatticeState(
            _prediction.init(*shape),
            Split.zeros(shape),
            Covariance.diagonal(0, *shape),
            _levels.Levels.zeros(num_sources, num_bands),
        )

    def step(
        self,
        state: KalmanLatticeState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[KalmanLatticeState, FilterOutput]:
        x, y = materialize(split_frame(state.weights, sources, target))
        predictor, _ = _prediction.step(state.predictor, x, self.forgetting)

        shares = materialize(jax.vmap(inner)(state.weights, predictor.backward_error))
        estimates = shares.map(sum_through)
        estimate = estimates[-1]
        error = y - estimate
        levels, added = _levels.track(
            state.levels, x.power(), y.power(), error.power(), self.process_noise
        )

        projected = jax.vmap(project)(state.covariance, predictor.backward_error)
        uncertainty = quadratic_form(state.covariance, projected).sum(axis=0)
        covariance = state.covariance._replace(
            variances=tuple(
                self.transition**2 * variance + added[index, None]
                for index, variance in enumerate(state.covariance.variances)
            )
        )
        own = materialize(quadratic_form(covariance, projected))
        # To one stage, the doubt of all the others is more noise.
        others = jnp.maximum(own.sum(axis=0, keepdims=True) - own, 1e-6 * own)
        covariance, gain = jax.vmap(observe)(
            covariance, projected, materialize(others + levels.noise[None] + SILENCE)
        )
        weights = (state.weights + materialize(gain) * error.conj()[None, None]) * self.transition

        output = FilterOutput(estimate.join(), estimates.join(), uncertainty)
        return KalmanLatticeState(predictor, weights, covariance, levels), output

    def taps(
        self, state: KalmanLatticeState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return _taps(state.predictor, state.weights, gates)


def _taps(
    predictor: _prediction.Predictor, weights: Split, gates: Float[Array, "stages bands"] | None
) -> Complex[Array, "stages sources bands"]:
    return _prediction.to_taps(predictor, weights if gates is None else weights * gates[:, None])
