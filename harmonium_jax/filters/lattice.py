"""The paper's Algorithm 2: multichannel lattices, whose cost is linear in the stages."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import safe_divide, sum_through
from harmonium_jax._internal.stacked import Stacked, dot
from harmonium_jax.filters import prediction, transversal
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, check_frame
from harmonium_jax.filters.levels import LEAST_FREEDOM, Energies
from harmonium_jax.filters.settings import setting, store

_NOISE_MEMORY = 0.9  # The recent noise is that of about ten frames.
# A frame counts for less once the recent noise exceeds the usual noise by this factor.
_NOISE_MARGIN = 3.0
_LARGEST_SPREAD = 1e4  # By then each frame's error is removed in full. It bounds the wind-up.


class _AbstractLattice(AbstractFilter):
    """A filter whose state has a `predictor`, `weights` on its backward errors, and `energies`."""

    def taps(
        self, state: Any, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        weights = state.weights if gates is None else state.weights * gates[:, None]
        return transversal.to_taps(state.predictor.coefficients, weights)

    def frozen_taps(self, state: Any) -> Complex[Array, "stages sources bands"]:
        coefficients, roots = (
            state.predictor.coefficients,
            state.predictor.backward_covariance.root(),
        )
        return transversal.with_prior(coefficients, roots, state.energies, self.taps(state))


class LeastSquaresLatticeState(NamedTuple):
    """The recent noise is `residual / freedom`: least-squares error per degree of freedom."""

    predictor: prediction.Predictor
    weights: Stacked
    residual: Float[Array, " bands"]
    freedom: Float[Array, " bands"]
    energies: Energies


class LeastSquaresLattice(_AbstractLattice):
    """Recursive least squares in lattice form: the most accurate filter on a clean system.

    It minimises Σ λ^age |error|² exactly. With b the backward prediction errors and g their gains,

        e[m+1] = target − Σ_{j≤m} H[j]ᴴ b[j],        H[m] += g[m] e[m+1]*.

    Least squares has no prior, so `frozen_taps` adds one, if stages × sources is at most 192.
    Helwani et al., "Neural Harmonium", Algorithm 2, with the least-squares conversion factor.

    Args:
        forgetting: λ, or one for each band. The filter remembers about 1 / (1 − λ) frames, which
            should be several times its stages × sources.

    Example:
        >>> filter = hj.filters.LeastSquaresLattice(forgetting=0.995)
        >>> state = filter.init(num_stages=1, num_sources=1, num_bands=1)
        >>> source = jnp.ones((1, 1), complex)
        >>> state, output = filter.step(state, source, 2 * source[0])
        >>> round(float(filter.taps(state)[0, 0, 0].real), 1)
        2.0
    """

    forgetting: Float[Array, "*bands"] = setting(1, by_band=True)

    def __init__(self, forgetting: ArrayLike = 0.999) -> None:
        store(self, forgetting=forgetting)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> LeastSquaresLatticeState:
        shape = num_stages, num_sources, num_bands
        return LeastSquaresLatticeState(
            prediction.init(*shape),
            Stacked.zeros(shape),
            jnp.zeros(num_bands),
            jnp.zeros(num_bands),
            Energies.zeros(num_sources, num_bands),
        )

    def step(
        self,
        state: LeastSquaresLatticeState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[LeastSquaresLatticeState, FilterOutput]:
        x, y = _frame(state.weights, sources, target)
        predictor, novelty = prediction.step(state.predictor, x, self.forgetting)

        estimates = _partial_estimates(state.weights, predictor)
        errors = y[None] - estimates
        weights = state.weights + predictor.backward_gain * errors[:, None].conj()

        frame = _energies(x, y, errors[-1], novelty)
        residual = _NOISE_MEMORY * state.residual + frame.residual
        freedom = _NOISE_MEMORY * state.freedom + frame.freedom
        energies = state.energies.add(frame, self.forgetting)
        uncertainty = state.residual / (state.freedom + LEAST_FREEDOM) * novelty
        output = FilterOutput(estimates[-1].join(), estimates.join(), uncertainty)
        return LeastSquaresLatticeState(predictor, weights, residual, freedom, energies), output


class KalmanLatticeState(NamedTuple):
    """`spread` is s, and `noise` is the recent noise power. The usual one is in `energies`."""

    predictor: prediction.Predictor
    weights: Stacked
    spread: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    energies: Energies


class KalmanLattice(_AbstractLattice):
    """A lattice whose weights follow a Kalman filter, so that it learns less from noisy frames.

    The predictors are those of `LeastSquaresLattice`, with gains g. The weights' covariance is s
    times that of least squares. With ν the frame's novelty xᴴ R⁻¹ x, r the recent noise over the
    usual noise, and ŷ[m] the estimate of the stages up to m:

        μ = s (1 + ν) / (r + s ν),        H[m] ← a (H[m] + g[m] (μ error + ŷ − ŷ[m])*),
        s ← a² s ((1 + ν) / (1 + s ν / r))^(1 / taps) + Γ × the target's energy / usual noise.

    ŷ − ŷ[m] keeps the filter the same while the predictors change under its weights, as they do
    all the time on speech. Under steady noise, and with no Γ, this is least squares.
    After Helwani et al., "Neural Harmonium", Algorithm 2.

    Args:
        forgetting: λ, or one for each band.
        transition: a, by which the weights shrink each frame.
        process_noise: Γ, the variance that each weight gains each frame, as a share of the
            target's level over the source's.

    Example:
        >>> model = hj.Harmonium(32, 16, 15, filter=hj.filters.KalmanLattice(process_noise=1e-6))
    """

    forgetting: Float[Array, "*bands"] = setting(1, by_band=True)
    transition: Float[Array, ""] = setting(1)
    process_noise: Float[Array, ""] = setting(zero=True)

    def __init__(
        self,
        forgetting: ArrayLike = 0.999,
        transition: ArrayLike = 1.0,
        process_noise: ArrayLike = 1e-6,
    ) -> None:
        store(self, forgetting=forgetting, transition=transition, process_noise=process_noise)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> KalmanLatticeState:
        shape = num_stages, num_sources, num_bands
        return KalmanLatticeState(
            prediction.init(*shape),
            Stacked.zeros(shape),
            jnp.ones(num_bands),
            jnp.zeros(num_bands),
            Energies.zeros(num_sources, num_bands),
        )

    def step(
        self,
        state: KalmanLatticeState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[KalmanLatticeState, FilterOutput]:
        x, y = _frame(state.weights, sources, target)
        predictor, novelty = prediction.step(state.predictor, x, self.forgetting)
        estimates = _partial_estimates(state.weights, predictor)
        estimate, variance = estimates[-1], state.spread * novelty
        error = y - estimate

        frame = _energies(x, y, error, variance)
        energies = state.energies.add(frame, self.forgetting)
        noise = _NOISE_MEMORY * state.noise + (1 - _NOISE_MEMORY) * frame.residual
        excess = jnp.maximum(safe_divide(noise, _NOISE_MARGIN * energies.noise), 1)

        rate = state.spread * ((1 + novelty) / (excess + variance))
        errors = materialize(error * rate + estimate)[None] - estimates
        weights = state.weights + predictor.backward_gain * errors[:, None].conj()

        num_taps = math.prod(weights.shape[:2])
        spread = state.spread * ((1 + novelty) / (1 + variance / excess)) ** (1 / num_taps)
        drift = self.process_noise * safe_divide(energies.target, energies.noise)
        spread = jnp.minimum(self.transition**2 * spread + drift, _LARGEST_SPREAD)

        output = FilterOutput(estimate.join(), estimates.join(), state.energies.noise * variance)
        weights = weights * self.transition
        return KalmanLatticeState(predictor, weights, spread, noise, energies), output


def _frame(weights: Stacked, sources: Array, target: Array) -> tuple[Stacked, Stacked]:
    check_frame(weights.shape, sources, target)
    return materialize((Stacked.of(sources), Stacked.of(target)))


def _partial_estimates(weights: Stacked, predictor: prediction.Predictor) -> Stacked:
    """Σ_{j≤m} H[j]ᴴ b[j], for each m."""
    return materialize(dot(predictor.backward_error, weights.conj(), 1)).map(sum_through)


def _energies(x: Stacked, y: Stacked, error: Stacked, novelty: Array) -> Energies:
    """One frame's. The more novel it is, the less its error says of the noise."""
    freedom = 1 / (1 + novelty)
    return Energies(x.power(), y.power(), error.power() * freedom, freedom)
