"""A transversal Kalman filter with one variance for each tap."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from harmonium_jax._internal.checks import check_range
from harmonium_jax._internal.fusion import LONGEST_WRITTEN_OUT, materialize
from harmonium_jax._internal.numerics import (
    HIGHEST,
    Split,
    push,
    safe_divide,
    sum_before,
    sum_first,
)
from harmonium_jax.filters._statistics import (
    Statistics,
    Temper,
    check_divergence,
    track_coupling,
    track_misfit,
)
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, check_frame

_GENERAL = Temper()
_NOISE_MEMORY = 0.6  # So short that the first frames of double talk already slow the learning.
_REOPEN_ON_DIVERGENCE = 0.7  # A band that loses all its taps gets most of its prior back.
_REOPEN_ON_MISFIT = 0.003  # Slowly, for taps near zero, which process noise does not reach.
_LONGEST_TRUSTED_SHIFT = 3  # In frames. After a longer move the system has most likely changed.
_REOPEN_ON_SHIFT = 0.2  # The least share of its prior that a tap has after any move.


class DiagonalKalmanState(NamedTuple):
    """Each is (stages, sources, bands). Variances are shares of the target-to-source ratio."""

    history: Split
    weights: Split
    variance: Float[Array, "stages sources bands"]
    statistics: Statistics


class DiagonalKalman(AbstractFilter):
    """The cheapest filter, and the one for noisy targets: it ignores how taps covary.

        η = Σ c P |x|² + r × measured noise,        H ← a s H + r c P x* error / η,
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

    transition: Float[Array, ""]
    process_noise: Float[Array, ""]
    tracking: Float[Array, ""]
    decay: Float[Array, ""]
    relaxation: Float[Array, ""]

    def __init__(
        self,
        transition: ArrayLike = 1.0,
        process_noise: ArrayLike = 1e-4,
        tracking: ArrayLike = 0.4,
        decay: ArrayLike = 0.95,
        relaxation: ArrayLike = 1.3,
    ) -> None:
        self.transition = check_range(transition, "transition", 0, 1, open_below=True)
        self.process_noise = check_range(process_noise, "process_noise", 0, 1)
        self.tracking = check_range(tracking, "tracking", 0, 1)
        self.decay = check_range(decay, "decay", 0, 1, open_below=True)
        self.relaxation = check_range(relaxation, "relaxation", 0, 2, open_below=True)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> DiagonalKalmanState:
        shape = num_stages, num_sources, num_bands
        statistics = Statistics.zeros(num_sources, num_bands)
        variance = jnp.broadcast_to(self._prior(shape), shape)
        return DiagonalKalmanState(Split.zeros(shape), Split.zeros(shape), variance, statistics)

    def step(
        self,
        state: DiagonalKalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[DiagonalKalmanState, FilterOutput]:
        check_frame(state.weights.shape, sources, target)
        x, estimate = self._predict(state, sources)
        return self._learn(state, x, estimate, Split.of(target), _GENERAL)

    def taps(
        self, state: Any, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return (state.weights if gates is None else state.weights * gates[:, None]).join()

    def realign(
        self,
        state: Any,  # A subclass may add fields.
        shift: Int[Array, ""],
        history: Complex[Array, "stages sources bands"],
    ) -> Any:
        """Follows sources that now come `shift` frames later, and is less sure of the taps."""
        size = len(state.variance)
        stages = jnp.arange(size)[:, None, None] + shift

        def moved(taps: Array) -> Array:
            padded = jnp.pad(taps, [(size, size), (0, 0), (0, 0)])
            return jax.lax.dynamic_slice_in_dim(padded, size + jnp.clip(shift, -size, size), size)

        trusted = (stages >= 0) & (stages < size) & (jnp.abs(shift) <= _LONGEST_TRUSTED_SHIFT)
        prior = self._prior(state.variance.shape)
        variance = jnp.where(
            trusted, jnp.maximum(moved(state.variance), _REOPEN_ON_SHIFT * prior), prior
        )
        return state._replace(
            history=Split.of(history), weights=state.weights.map(moved), variance=variance
        )

    def _predict(self, state: Any, sources: Array) -> tuple[tuple[Split, Split], Split]:
        """The newest frame and the delay line that it heads, and the estimate."""
        newest = Split.of(sources)
        line = jax.tree.map(push, newest, state.history)
        return (newest, line), _sum_taps(operator.mul, state.weights, line)

    def _learn(
        self,
        state: Any,
        sources: tuple[Split, Split],
        estimate: Split,
        y: Split,
        temper: Temper,
        live: Array | float = 1.0,
    ) -> tuple[Any, FilterOutput]:
        """The update. Where `live` is 0 the filter stands still."""
        (newest, x), weights, variance = sources, state.weights, state.variance
        statistics, activity, coupling = track_coupling(state.statistics, newest, y, live)
        partial_estimates = _sum_stages(weights * x)
        uncertainty = _sum_taps(lambda p, x: p * x.power() * coupling[None], variance, x)

        statistics, scale = check_divergence(statistics, estimate * live, y, temper)
        error = y - estimate * scale
        noise = _NOISE_MEMORY * statistics.noise + (1 - _NOISE_MEMORY) * error.power()
        precision = safe_divide(live, uncertainty + self.relaxation * noise)
        statistics, misfit = track_misfit(statistics, estimate * scale, error, precision, temper)

        rate, leak = _for_each_stage(coupling * precision[None]), live * (1 - self.transition)
        correction = _for_each_stage(error[None] * (self.relaxation * rate[0]))
        weights = weights * _for_each_stage((1 - leak) * scale)[None]
        weights = materialize(weights + x.conj() * correction * variance)

        drift = activity * (self.process_noise + self.tracking * misfit)[None]
        reopening = leak * (1 + self.transition) + _REOPEN_ON_DIVERGENCE * (1 - scale)
        reopening = reopening[None] + _REOPEN_ON_MISFIT * activity * misfit[None] ** 2
        resolved = temper.certainty * variance * x.power() * rate
        variance *= jnp.maximum(1 - resolved, temper.least_kept)
        variance += _for_each_stage(safe_divide(drift, coupling)) * weights.power()
        variance += _for_each_stage(jnp.minimum(reopening, 1)) * (self._prior(x.shape) - variance)

        state = state._replace(
            history=x,
            weights=weights,
            variance=jnp.minimum(variance, 1),
            statistics=statistics._replace(noise=noise),
        )
        return state, FilterOutput(estimate.join(), partial_estimates.join(), uncertainty)

    def _prior(self, shape: tuple[int, ...]) -> Float[Array, "stages 1 1"]:
        profile = self.decay ** jnp.arange(shape[0], dtype=float)
        return materialize(profile / (profile.sum() * shape[1]))[:, None, None]


def _for_each_stage(value: Any) -> Any:
    """Adds the axis of the stages to a value that is computed once, and not by each of them."""
    return materialize(value)[None]


def _sum_stages(terms: Split) -> Split:
    """Row m is the sum over all sources, and over the stages up to m."""
    shares = terms.map(lambda part: sum_first(part.swapaxes(0, 1)))
    return shares.map(sum_before) + shares


def _sum_taps(term: Callable[..., Any], *arrays: Any) -> Any:
    """Sums `term` over stages and sources. A first, written-out sum fuses with the term."""
    stages = len(jax.tree.leaves(arrays)[0])
    run = next(stages // parts for parts in (4, 5, 3, 2, 1) if stages % parts == 0)
    slices = (operator.itemgetter(slice(start, start + run)) for start in range(0, stages, run))
    partial = functools.reduce(operator.add, (term(*jax.tree.map(s, arrays)) for s in slices))

    def finish(x: Array) -> Array:
        return sum_first(
            sum_first(x)
            if run <= LONGEST_WRITTEN_OUT
            else jnp.tensordot(jnp.ones(run), x, 1, precision=HIGHEST)
        )

    return materialize(jax.tree.map(finish, materialize(partial)))
