"""A transversal Kalman filter with one variance for each tap."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import (
    Split,
    safe_divide,
)
from harmonium_jax.filters.base import FilterOutput, check_frame
from harmonium_jax.filters.diagonal_base import (
    AbstractDiagonal,
    for_each_stage,
    geometric_prior,
    predict,
    sum_stages,
    sum_taps,
)
from harmonium_jax.filters.settings import setting, store
from harmonium_jax.filters.statistics import (
    Statistics,
    Temper,
    check_divergence,
    track_coupling,
    track_misfit,
)
from harmonium_jax.filters.weighting import Weight

_GENERAL = Temper()
_NOISE_MEMORY = 0.6  # So short that the first frames of double talk already slow the learning.
_REOPEN_ON_DIVERGENCE = 0.7  # A band that loses all its taps gets most of its prior back.
_REOPEN_ON_MISFIT = 0.003  # Slowly, for taps near zero, which process noise does not reach.


class DiagonalKalmanState(NamedTuple):
    """Each is (stages, sources, bands). Variances are shares of the target-to-source ratio."""

    history: Split
    weights: Split
    variance: Float[Array, "stages sources bands"]
    statistics: Statistics


class DiagonalKalman(AbstractDiagonal):
    """The cheapest filter, and the one for noisy targets: it ignores how taps covary.

        η = Σ c P |x|² + r × noise / weight,        H ← a s H + r c P x* error / η,
        P ← P (1 − c P |x|² / η) + v (q + t m) |H|² / c,        P ← min(P + ρ (prior − P), 1).

    P is a share of c, the target's power over the source's, and v is the source's activity, from
    0 to 1. The misfit m is the squared regression of the error on the estimate. It is near 0 when
    the error is noise, however loud, and near 1 when the system has changed. s is 1 unless a
    band's estimate has grown far above its target: then it scales that back, also in the error.
    The variances return to the prior at the rate ρ = min(1 − a² + 0.7 (1 − s) + 0.003 v m², 1).
    After Enzner and Vary, "Frequency-domain adaptive Kalman filter for acoustic echo control
    in hands-free telephones", 2006.

    Args:
        transition: a, by which the taps shrink each frame.
        process_noise: q, the variance that a tap gains each frame, as a share of its power.
        tracking: t, the same per unit of misfit.
        decay: The ratio of each stage's prior variance to that of the stage before.
        relaxation: r. Overlapping frames make the diagonal model too cautious, and a value
            between 1 and 2 makes up for it.

    Example:
        >>> kalman = hj.filters.DiagonalKalman()
        >>> state = kalman.init(num_stages=1, num_sources=1, num_bands=1)
        >>> frames = jnp.exp(1j * jnp.arange(40.0)).reshape(40, 1, 1)
        >>> state, _ = jax.lax.scan(lambda old, x: kalman.step(old, x, 0.5 * x[0]), state, frames)
        >>> round(float(kalman.taps(state).real[0, 0, 0]), 2)
        0.5
    """

    transition: Float[Array, ""] = setting(1)
    process_noise: Float[Array, ""] = setting(1, zero=True)
    tracking: Float[Array, ""] = setting(1, zero=True)
    decay: Float[Array, ""] = setting(1)
    relaxation: Float[Array, ""] = setting(2)

    def __init__(
        self,
        transition: ArrayLike = 1.0,
        process_noise: ArrayLike = 1e-4,
        tracking: ArrayLike = 0.4,
        decay: ArrayLike = 0.95,
        relaxation: ArrayLike = 1.3,
    ) -> None:
        store(self, transition=transition, process_noise=process_noise, tracking=tracking)
        store(self, decay=decay, relaxation=relaxation)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> DiagonalKalmanState:
        shape = num_stages, num_sources, num_bands
        statistics = Statistics.zeros(num_sources, num_bands)
        variance = jnp.broadcast_to(self.prior(shape), shape)
        return DiagonalKalmanState(Split.zeros(shape), Split.zeros(shape), variance, statistics)

    def step(
        self,
        state: DiagonalKalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
        weights: Float[Array, " bands"] | None = None,
    ) -> tuple[DiagonalKalmanState, FilterOutput]:
        check_frame(state.weights.shape, sources, target, weights)
        prediction = predict(state, sources)
        return update(self, state, prediction, Split.of(target), _GENERAL, weights=weights)

    def prior(self, shape: tuple[int, ...]) -> Float[Array, "stages 1 1"]:
        return geometric_prior(self.decay, shape)


def update(
    kalman: DiagonalKalman,
    state: Any,
    prediction: tuple[Split, Split, Split],
    y: Split,
    temper: Temper,
    live: Array | float = 1.0,
    weights: Float[Array, " bands"] | None = None,
) -> tuple[Any, FilterOutput]:
    """Learns from what `predict` gave. Where `live` is 0 the filter stands still."""
    (newest, x, estimate), taps, variance = prediction, state.weights, state.variance
    weight = Weight.of(weights)
    y = weight.target(y, estimate)
    each_stage = functools.partial(for_each_stage, stages=len(variance))
    statistics, activity, coupling = track_coupling(state.statistics, newest, y, live)
    partial_estimates = sum_stages(taps * x)
    uncertainty = sum_taps(lambda p, x, c: p * x.power() * c, variance, x, each_stage(coupling))

    statistics, scale = check_divergence(statistics, estimate * live, y, temper)
    activity, scale = weight.admit((activity, scale), (0.0, 1.0))
    error = y - estimate * scale
    noise = _NOISE_MEMORY * statistics.noise + (1 - _NOISE_MEMORY) * error.power()
    precision = safe_divide(
        live * weight.value, weight.value * uncertainty + kalman.relaxation * noise
    )
    statistics, misfit = track_misfit(statistics, estimate * scale, error, precision, temper)

    rate, leak = coupling * precision[None], live * (1 - kalman.transition)
    correction = each_stage(error[None] * (kalman.relaxation * rate))
    taps = taps * each_stage(jnp.broadcast_to((1 - leak) * scale, rate.shape))
    taps = materialize(taps + x.conj() * correction * variance)

    drift = activity * (kalman.process_noise + kalman.tracking * misfit)[None]
    reopening = leak * (1 + kalman.transition) + _REOPEN_ON_DIVERGENCE * (1 - scale)
    reopening = reopening[None] + _REOPEN_ON_MISFIT * activity * misfit[None] ** 2
    resolved = temper.certainty * variance * x.power() * each_stage(rate)
    variance *= jnp.maximum(1 - resolved, temper.least_kept)
    variance += each_stage(safe_divide(drift, coupling)) * taps.power()
    variance += each_stage(jnp.minimum(reopening, 1)) * (kalman.prior(x.shape) - variance)

    state = state._replace(
        history=x,
        weights=taps,
        variance=jnp.minimum(variance, 1),
        statistics=weight.admit(statistics._replace(noise=noise), state.statistics),
    )
    return state, FilterOutput(estimate.join(), partial_estimates.join(), uncertainty)
