"""The diagonal Kalman filter, with a network in place of its hand-tuned rules."""

import functools
import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, safe_divide, sum_first
from harmonium_jax._internal.weights import shipped
from harmonium_jax.filters.base import FilterOutput, check_frame
from harmonium_jax.filters.controller import NUM_CONTROLS, NUM_CUES, load_controller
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
)
from harmonium_jax.filters.weighting import Weight

# The network shrinks wrong taps. This only bounds what it lets through, to 20 dB over the target.
_GUARD = Temper(diverged=100.0)
_NOISE_RATE = 0.4  # The share of each frame in the error's power. Double talk shows at once.
_TREND_RATE = 0.12  # Likewise in the correlations: a few windows that do not overlap.
_WATCHED_STAGES = 4  # The correlation with the first stages shows a change, and more costs time.
_LEAST_KEPT = 0.05  # Of a variance, after any one frame.
_CUE_SCALE, _LARGEST_CUE = 0.25, 4.0  # A cue of 1 is a ratio of 17 dB, and none is over 70 dB.
# Controls are sigmoid(slope · output + offset). Outputs of zero give a plain, cautious filter.
_SLOPES = np.array([3, 1, 1, 3, 3, 3, 2], np.float32)
_OFFSETS = np.array([0, 0.7, 0, -9, -9, -6, -3], np.float32)
_LARGEST_LOGIT = 30.0  # Keeps the sigmoid's derivative finite.


class Controls(NamedTuple):
    """What the controller sets in each band and frame, from 0 to 1, in the order of its outputs."""

    caution: Float[Array, " bands"]
    relaxation: Float[Array, " bands"]
    certainty: Float[Array, " bands"]
    shrinking: Float[Array, " bands"]
    reopening: Float[Array, " bands"]
    process_noise: Float[Array, " bands"]
    misfit: Float[Array, " bands"]


class NeuralKalmanState(NamedTuple):
    """A `DiagonalKalman`'s state, the first stages' mean gradient, and the controller's memory."""

    history: Split
    weights: Split
    variance: Float[Array, "stages sources bands"]
    statistics: Statistics
    gradient: Split
    memory: Any


class NeuralKalman(AbstractDiagonal):
    """A diagonal Kalman filter that a small network steers. It is the quickest after a change.

        u = Σ c P |x|²,        η = u + n × recent error power / weight,
        H ← (1 − s) H + r c P x* error / η,
        P ← P (1 − k c P |x|² / η) + q |H|² / c,        P ← min(P + ρ (prior − P), 1).

    P is a share of c, the target's power over the source's. For each band and frame the controller
    sets the noise n, the relaxation r, the certainty k, the shrinking s, the reopening ρ and the
    process noise q, and the share of the recent error that is added to u in `uncertainty`. It
    reads only ratios, so levels and sizes do not matter. While a source is silent, s, ρ and q are
    zero. After Haubner, Brendel and Kellermann, "End-to-end deep learning-based adaptation control
    for frequency-domain adaptive system identification", 2022.

    Args:
        controller: A `Controller`, or your own module with its `init` and `step`. By default, the
            shipped one.
        taper: The last stage's prior variance over the first's.
        process_noise: Added to q. The controller was trained on 8 s at a time, and without this
            could grow so sure of the taps that it took a slow change for noise.
        weights: A file from `harmonium train filter`, in place of `controller`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (300, 1, 2), complex)
        >>> y = jnp.where(jnp.arange(300)[:, None] < 200, 0.5, -2.0) * x[:, 0]
        >>> kalman = hj.filters.NeuralKalman()
        >>> state, _ = hj.filters.run(kalman, x, y, num_stages=4)
        >>> round(float(kalman.taps(state).real[0, 0, 0]), 1)
        -2.0
    """

    controller: Any
    taper: Float[Array, ""] = setting(1)
    process_noise: Float[Array, ""] = setting(1, zero=True)

    def __init__(
        self,
        controller: Any = None,
        taper: ArrayLike = 0.05,
        process_noise: ArrayLike = 1e-5,
        *,
        weights: str | os.PathLike[str] | None = None,
    ) -> None:
        if controller is None:
            controller = shipped_controller() if weights is None else load_controller(weights)
        elif weights is not None:
            raise ValueError("controller and weights are both given: pass one of them.")
        if isinstance(controller, type) or not all(
            hasattr(controller, m) for m in ("init", "step")
        ):
            raise TypeError(
                f"controller is a {type(controller).__name__}: pass a module with the `init` and "
                "`step` of hj.filters.Controller, or give a file as weights=."
            )
        self.controller = controller
        store(self, taper=taper, process_noise=process_noise)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> NeuralKalmanState:
        shape = num_stages, num_sources, num_bands
        return NeuralKalmanState(
            history=Split.zeros(shape),
            weights=Split.zeros(shape),
            variance=jnp.broadcast_to(self.prior(shape), shape),
            statistics=Statistics.zeros(num_sources, num_bands),
            gradient=Split.zeros((min(num_stages, _WATCHED_STAGES), *shape[1:])),
            memory=self.controller.init(num_bands),
        )

    def step(
        self,
        state: NeuralKalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
        weights: Float[Array, " bands"] | None = None,
    ) -> tuple[NeuralKalmanState, FilterOutput]:
        check_frame(state.weights.shape, sources, target, weights)
        return update(self, state, predict(state, sources), Split.of(target), weights=weights)

    def prior(self, shape: tuple[int, ...]) -> Float[Array, "stages 1 1"]:
        return geometric_prior(self.taper ** (1 / max(shape[0] - 1, 1)), shape)


def update(
    kalman: NeuralKalman,
    state: Any,
    prediction: tuple[Split, Split, Split],
    y: Split,
    live: Array | float = 1.0,
    weights: Float[Array, " bands"] | None = None,
) -> tuple[Any, FilterOutput]:
    """Learns from what `predict` gave. Where `live` is 0 the taps and variances stand still."""
    (newest, x, estimate), taps, variance = prediction, state.weights, state.variance
    weight, old = Weight.of(weights), state
    y = weight.target(y, estimate)
    each_stage = functools.partial(for_each_stage, stages=len(variance))
    statistics, activity, coupling = track_coupling(state.statistics, newest, y, live)
    partial_estimates = sum_stages(taps * x)
    uncertainty = sum_taps(lambda p, x, c: p * x.power() * c, variance, x, each_stage(coupling))
    statistics, scale = check_divergence(statistics, estimate * live, y, _GUARD)

    state = state._replace(history=x, statistics=statistics)
    state, cues = _observe(state, estimate * scale, y, uncertainty, activity, coupling)
    loudness = jnp.sqrt(statistics.target + SILENCE)
    memory, outputs = kalman.controller.step(state.memory, cues, loudness)
    control, noise = _controls(outputs, len(scale)), state.statistics.noise

    activity, scale = weight.admit((activity, scale), (0.0, 1.0))
    kept = scale * (1 - control.shrinking * sum_first(activity) / len(activity))
    trust = weight.value * (1 - control.caution)
    precision = safe_divide(live * trust, trust * uncertainty + control.caution * noise)
    rate = coupling * precision[None]
    correction = (y - estimate * kept)[None] * (2 * control.relaxation[None] * rate)
    taps = taps * each_stage(jnp.broadcast_to(kept, rate.shape))
    taps = materialize(taps + x.conj() * each_stage(correction) * variance)

    resolved = variance * x.power() * each_stage(2 * control.certainty[None] * rate)
    drift = safe_divide(activity * (control.process_noise + kalman.process_noise)[None], coupling)
    reopening = jnp.minimum(activity * control.reopening[None] + 1 - scale[None], 1)
    variance *= jnp.maximum(1 - resolved, _LEAST_KEPT)
    variance += each_stage(drift) * taps.power()
    variance += each_stage(reopening) * (kalman.prior(x.shape) - variance)

    state = state._replace(
        weights=taps,
        variance=jnp.minimum(variance, 1),
        statistics=weight.admit(state.statistics, old.statistics),
        gradient=weight.admit(state.gradient, old.gradient),
        memory=weight.keep(memory, old.memory),
    )
    uncertainty += control.misfit * noise
    return state, FilterOutput(estimate.join(), partial_estimates.join(), uncertainty)


def _observe(
    state: Any,
    estimate: Split,
    y: Split,
    uncertainty: Float[Array, " bands"],
    activity: Float[Array, "sources bands"],
    coupling: Float[Array, "sources bands"],
) -> tuple[Any, Float[Array, "11 bands"]]:
    """Updates the running means, and gives the cues that docs/building-blocks.md lists."""
    old, error = state.statistics, y - estimate
    noise = materialize(old.noise + _NOISE_RATE * (error.power() - old.noise))
    precision = materialize(safe_divide(1.0, error.power() + estimate.power()))
    agreement = error * estimate.conj() * precision
    correlation = materialize(old.correlation + (agreement - old.correlation) * _TREND_RATE)

    scales = jax.lax.rsqrt(noise + SILENCE)[None] * jax.lax.rsqrt(old.source + SILENCE)
    watched = state.history[:_WATCHED_STAGES]
    pull = watched.conj() * for_each_stage(error[None] * scales, watched.shape[0])
    gradient = materialize(state.gradient + (pull - state.gradient) * _TREND_RATE)
    length = sum_first(sum_first(gradient.power())) / math.prod(gradient.shape[:2])

    def ratio(power: Array, other: Array) -> Array:
        logarithm = jnp.log((power + SILENCE) / (other + SILENCE))
        return jnp.clip(_CUE_SCALE * logarithm, -_LARGEST_CUE, _LARGEST_CUE)

    expected = sum_first(coupling * old.source) / len(coupling)
    # Small whole factors and offsets bring each to a range of about −1 to 1.
    cues = (
        ratio(noise, uncertainty),
        ratio(error.power(), y.power()),
        2 * ratio(error.power(), noise),
        ratio(old.estimate, old.target),
        ratio(noise, old.target),
        ratio(uncertainty, expected) + 1,
        2 * sum_first(activity) / len(activity) - 1,
        2 * agreement.real,
        4 * correlation.real,
        8 * correlation.power(),
        2 * ratio(length, jnp.ones_like(length)) + 1,
    )
    statistics = old._replace(noise=noise, correlation=correlation)
    return state._replace(statistics=statistics, gradient=gradient), _rows(cues)


def _rows(rows: tuple[Float[Array, " bands"], ...]) -> Float[Array, "rows bands"]:
    """`jnp.stack`. XLA would fuse the rows into a concatenation, which does not vectorise."""
    stacked = jnp.zeros((len(rows), *rows[0].shape), rows[0].dtype)
    for index, row in enumerate(rows):
        stacked = jax.lax.dynamic_update_index_in_dim(stacked, row, index, 0)
    return stacked


def _controls(outputs: Float[Array, "7 bands"], num_bands: int) -> Controls:
    if jnp.shape(outputs) != (NUM_CONTROLS, num_bands):
        raise ValueError(
            f"The controller gave controls of shape {jnp.shape(outputs)}: from cues of "
            f"({NUM_CUES}, bands), its step must return (memory, ({NUM_CONTROLS}, bands))."
        )
    logits = jnp.maximum(_SLOPES[:, None] * outputs + _OFFSETS[:, None], -_LARGEST_LOGIT)
    return Controls(*jnp.unstack(materialize(1 / (1 + jnp.exp(-logits)))))


def shipped_controller(package: str = "harmonium_jax.filters") -> Any:
    """A copy of the controller that ships in this package, since NNX modules can change."""
    return jax.tree.map(lambda leaf: leaf, _read_shipped(package))


@functools.cache
def _read_shipped(package: str) -> Any:
    return load_controller(shipped(package, "controller.npz"))
