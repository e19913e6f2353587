"""The canceller's own adaptive filter: a diagonal Kalman filter that knows about calls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import (
    SILENCE,
    Split,
    push,
    safe_divide,
    sum_last,
)
from harmonium_jax.filters._statistics import (
    Statistics,
    check_divergence,
    track_coupling,
    track_misfit,
)
from harmonium_jax.filters.base import FilterOutput, check_frame
from harmonium_jax.filters.diagonal import DiagonalKalman, _sum_stages, _sum_taps

# Running means take this share of each new frame.
_NOISE_RATE = 0.4  # Fast, so that a word from the near end stops the learning at once.
_MISFIT_RATE = 0.06
_LEVEL_RATE = 0.03

_HARMLESS = 0.03  # An estimate with this share of the usual target's power has not diverged.
_LEAST_EXPLAINED = 0.14  # Keeps the misfit low where there is little estimate to regress on.
_POOLING = 4.0  # The weight of the misfit of all bands together, which has far less noise.
_CERTAINTY = 1.4  # Variances fall this much faster than Kalman's, as the taps move faster.
_LEAST_KEPT = 0.05  # The share of a variance that one frame always leaves.
_REOPEN_DIVERGED, _REOPEN_MISFIT = 0.7, 0.003  # How fast each takes variances back to the prior.
_MUTED = 1e-3  # A frame with this share of the echo's usual power teaches nothing.


class EchoKalmanState(NamedTuple):
    """A `DiagonalKalman`'s state, and the power of the frames that the estimate has matched."""

    history: Split
    weights: Split
    variance: Float[Array, "stages sources bands"]
    statistics: Statistics
    echo_level: Float[Array, ""]


class EchoKalman(DiagonalKalman):
    """A `DiagonalKalman` whose bands share what they know of the echo path.

    A moved device changes all bands at once, so each band's misfit has that of all bands added
    to it. And the filter stands still while the microphone is 30 dB below the usual echo, so
    its taps outlast a pause, or a mute of any length. That usual level follows the microphone
    whenever the estimate has its shape, so a loudspeaker that is turned down is not a mute.

    The arguments are those of `DiagonalKalman`.
    """

    def __init__(
        self,
        transition: ArrayLike = 0.99999,
        process_noise: ArrayLike = 6e-4,
        tracking: ArrayLike = 0.4,
        decay: ArrayLike = 0.83,
        relaxation: ArrayLike = 1.6,
    ) -> None:
        super().__init__(transition, process_noise, tracking, decay, relaxation)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> EchoKalmanState:  # type: ignore[override]
        return EchoKalmanState(*super().init(num_stages, num_sources, num_bands), jnp.zeros(()))

    def step(  # type: ignore[override]
        self,
        state: EchoKalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[EchoKalmanState, FilterOutput]:
        check_frame(state.weights.shape, sources, target)
        newest, y = Split.of(sources), Split.of(target)
        x = jax.tree.map(push, newest, state.history)
        estimate = _sum_taps(Split.__mul__, state.weights, x)
        echo_level, live = _track_level(state.echo_level, estimate, y)
        statistics, activity, coupling = track_coupling(state.statistics, newest, y, live)
        uncertainty = _sum_taps(lambda p, x: p * x.power() * coupling[None], state.variance, x)

        harmless = _HARMLESS * statistics.active_target[0]
        statistics, kept = check_divergence(statistics, estimate * live, y, harmless)
        error = y - estimate * kept
        noise = _follow(statistics.noise, error.power(), _NOISE_RATE)
        precision = safe_divide(live, uncertainty + self.relaxation * noise)
        statistics, misfit = track_misfit(
            statistics, estimate * kept, error, precision, _MISFIT_RATE, _LEAST_EXPLAINED
        )
        evidence = sum_last(statistics.explained + _LEAST_EXPLAINED)
        pooled = materialize(sum_last(statistics.correlation.real) / evidence)
        misfit = jnp.minimum(misfit + _POOLING * pooled**2, 1)

        learned = materialize(coupling * precision[None])
        step = materialize(error[None] * (self.relaxation * learned))[None]
        leak = live * (1 - self.transition)
        shrunk = state.weights * materialize((1 - leak) * kept)[None, None]
        weights = materialize(shrunk + x.conj() * step * state.variance)

        drive = activity * (self.process_noise + self.tracking * misfit)[None]
        drive = materialize(safe_divide(drive, coupling))
        reopen = 2 * leak + _REOPEN_DIVERGED * (1 - kept)
        reopen = reopen[None] + _REOPEN_MISFIT * activity * misfit[None] ** 2
        resolved = _CERTAINTY * state.variance * x.power() * learned[None]
        variance = state.variance * jnp.maximum(1 - resolved, _LEAST_KEPT)
        variance += drive[None] * weights.power()
        variance += materialize(reopen)[None] * (self._prior(variance.shape) - variance)

        partial_estimates = _sum_stages(state.weights * x)
        statistics = statistics._replace(noise=noise)
        state = EchoKalmanState(x, weights, jnp.minimum(variance, 1), statistics, echo_level)
        return state, FilterOutput(estimate.join(), partial_estimates.join(), uncertainty)


def compare(target: Split, estimate: Split) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The target's power, and the cosine of its angle with the estimate, over all bands."""
    products = target.power(), estimate.power(), (target * estimate.conj()).real
    heard, expected, shared = sum_last(jnp.stack(products))
    return heard, shared * jax.lax.rsqrt(heard + SILENCE) * jax.lax.rsqrt(expected + SILENCE)


def _follow(mean: Array, value: Array, rate: Array | float) -> Array:
    return mean + rate * (value - mean)


def _track_level(level: Array, estimate: Split, y: Split) -> tuple[Array, Array]:
    """Returns the echo's usual power, and 1 if the microphone is live or else 0."""
    heard, cosine = compare(y, estimate)
    level = _follow(level, heard, _LEVEL_RATE * jnp.maximum(2 * cosine - 1, 0) ** 2)
    level = jax.lax.stop_gradient(level)
    return level, materialize((heard > _MUTED * level).astype(heard.dtype))
