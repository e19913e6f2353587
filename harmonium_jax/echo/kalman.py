"""The canceller's own adaptive filter: a diagonal Kalman filter that knows about calls."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, sum_last
from harmonium_jax.filters import neural
from harmonium_jax.filters.base import FilterOutput, check_frame
from harmonium_jax.filters.diagonal import DiagonalKalman, update
from harmonium_jax.filters.diagonal_base import predict
from harmonium_jax.filters.statistics import Statistics, Temper

_TEMPER = Temper(
    misfit_rate=0.06,
    least_explained=0.14,
    pooling=4.0,
    harmless=0.03,
    certainty=1.4,  # The taps move faster than Kalman's too.
    least_kept=0.05,
)
_LEVEL_RATE = 0.03  # The share of each frame in the echo's usual power.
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
        prediction, y = predict(state, sources), Split.of(target)
        echo_level, live = track_level(state.echo_level, prediction[-1], y)
        return update(self, state._replace(echo_level=echo_level), prediction, y, _TEMPER, live)


class EchoNeuralKalmanState(NamedTuple):
    """A `NeuralKalman`'s state, and the echo's usual power, of which each band has a copy."""

    history: Split
    weights: Split
    variance: Float[Array, "stages sources bands"]
    statistics: Statistics
    gradient: Split
    memory: Any
    echo_level: Float[Array, " bands"]


class EchoNeuralKalman(neural.NeuralKalman):
    """The canceller's filter: a `NeuralKalman` whose controller was trained on simulated devices.

    That controller is pooled, since a moved device changes all bands at once. One rule remains,
    for a mute may last longer than any training call: the filter stands still while the microphone
    is 30 dB below the usual echo. That usual level follows the microphone whenever the estimate
    has its shape, so a loudspeaker that is turned down is not a mute.

    The arguments are those of `NeuralKalman`.
    """

    def __init__(
        self,
        controller: Any = None,
        taper: ArrayLike = 0.02,
        process_noise: ArrayLike = 1e-4,
        *,
        weights: str | os.PathLike[str] | None = None,
    ) -> None:
        if controller is None and weights is None:
            controller = neural.shipped_controller("harmonium_jax.echo")
        super().__init__(controller, taper, process_noise, weights=weights)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> EchoNeuralKalmanState:  # type: ignore[override]
        state = super().init(num_stages, num_sources, num_bands)
        return EchoNeuralKalmanState(*state, jnp.zeros(num_bands))

    def step(  # type: ignore[override]
        self,
        state: EchoNeuralKalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[EchoNeuralKalmanState, FilterOutput]:
        check_frame(state.weights.shape, sources, target)
        prediction, y = predict(state, sources), Split.of(target)
        level, live = track_level(state.echo_level[0], prediction[-1], y)
        state = state._replace(echo_level=jnp.broadcast_to(level, y.shape))
        return neural.update(self, state, prediction, y, live)


def compare(target: Split, estimate: Split) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The target's power, and the cosine of its angle with the estimate, over all bands."""
    products = target.power(), estimate.power(), (target * estimate.conj()).real
    heard, expected, shared = sum_last(jnp.stack(products))
    return heard, shared * jax.lax.rsqrt(heard + SILENCE) * jax.lax.rsqrt(expected + SILENCE)


def track_level(level: Array, estimate: Split, y: Split) -> tuple[Array, Array]:
    """Returns the echo's usual power, and 1 if the microphone is live or else 0."""
    heard, cosine = compare(y, estimate)
    level += _LEVEL_RATE * jnp.maximum(2 * cosine - 1, 0) ** 2 * (heard - level)
    level = jax.lax.stop_gradient(level)
    return level, materialize((heard > _MUTED * level).astype(heard.dtype))
