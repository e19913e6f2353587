"""A transversal Kalman filter with one variance for each tap."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from harmonium_jax._internal.checks import check_range
from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import (
    HIGHEST,
    SILENCE,
    Split,
    push,
    safe_divide,
    sum_before,
    sum_first,
)
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, split_frame

_DIVERGED = 4.0  # An estimate with this many times the target's power is scaled back.
_LARGEST_COUPLING = 1e22  # Keeps products with a power inside float32.


class Statistics(NamedTuple):
    """Running powers. The first three tell how strongly each source can drive the target."""

    source: Float[Array, "sources bands"]  # over the filter's span
    active_source: Float[Array, "sources bands"]  # these two move only while the source is active
    active_target: Float[Array, "sources bands"]
    target: Float[Array, " bands"]
    estimate: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    correlation: Split  # of the error with the estimate, over the innovation variance
    explained: Float[Array, " bands"]  # the estimate's power, over the same


class DiagonalKalmanState(NamedTuple):
    """Each is (stages, sources, bands). Variances are shares of the target-to-source ratio."""

    history: Split
    weights: Split
    variance: Float[Array, "stages sources bands"]
    statistics: Statistics


class DiagonalKalman(AbstractFilter):
    """The cheapest filter, and the one for noisy targets: it ignores how taps covary.

        η = measured noise + Σ P |x|²,        H ← a H + r P x* error / η,
        P ← P (1 − P |x|² / η) + (q + t m) |H|² + (1 − a²) (prior − P).

    The misfit m is the squared regression of the error on the estimate. It is near 0 when the
    error is noise, however loud, and near 1 when the system has changed. A band whose estimate
    grows far above its target is scaled back, and its variances return to the prior.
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
        each, band = jnp.zeros(shape[1:]), jnp.zeros(num_bands)
        statistics = Statistics(each, each, each, band, band, band, Split(band, band), band)
        variance = jnp.broadcast_to(self._prior(shape), shape)
        return DiagonalKalmanState(Split.zeros(shape), Split.zeros(shape), variance, statistics)

    def step(
        self,
        state: DiagonalKalmanState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[DiagonalKalmanState, FilterOutput]:
        newest, y = split_frame(state.weights, sources, target)
        x = jax.tree.map(push, newest, state.history)
        statistics, activity, coupling = _track_coupling(state.statistics, newest, y)

        estimate = _sum_taps(operator.mul, state.weights, x)
        shares = (state.weights * x).map(lambda part: sum_first(part.swapaxes(0, 1)))
        partial_estimates = shares.map(sum_before) + shares
        uncertainty = _sum_taps(lambda p, x: p * x.power() * coupling[None], state.variance, x)

        statistics, kept = _check_divergence(statistics, estimate, y)
        error = y - estimate * kept
        noise = 0.6 * statistics.noise + 0.4 * error.power()
        precision = safe_divide(1.0, uncertainty + self.relaxation * noise)
        statistics, misfit = _track_misfit(statistics, estimate * kept, error, precision)

        learned = materialize(coupling * precision[None])
        step = materialize(error[None] * (self.relaxation * learned))[None]
        shrunk = state.weights * materialize(self.transition * kept)[None, None]
        weights = materialize(shrunk + x.conj() * step * state.variance)

        drive = activity * (self.process_noise + self.tracking * misfit)[None]
        drive = materialize(safe_divide(drive, coupling))
        reopen = 1 - self.transition**2 + 0.7 * (1 - kept)
        reopen = materialize(jnp.minimum(reopen[None] + 0.003 * activity * misfit[None] ** 2, 1))
        variance = state.variance * (1 - state.variance * x.power() * learned[None])
        variance += drive[None] * weights.power()
        variance += reopen[None] * (self._prior(variance.shape) - variance)

        state = DiagonalKalmanState(
            x, weights, jnp.minimum(variance, 1), statistics._replace(noise=noise)
        )
        return state, FilterOutput(estimate.join(), partial_estimates.join(), uncertainty)

    def taps(
        self, state: DiagonalKalmanState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return (state.weights if gates is None else state.weights * gates[:, None]).join()

    def _realign(self, state: DiagonalKalmanState, shift: Array, history: Split) -> Any:
        return self.realign(state, shift, history.join())

    def realign(
        self,
        state: DiagonalKalmanState,
        shift: Int[Array, ""],
        history: Complex[Array, "stages sources bands"],
    ) -> DiagonalKalmanState:
        """Follows sources that now come `shift` frames later, and doubts the taps again."""
        size = len(state.variance)
        stages = jnp.arange(size)[:, None, None] + shift

        def moved(taps: Array) -> Array:
            padded = jnp.pad(taps, [(size, size), (0, 0), (0, 0)])
            return jax.lax.dynamic_slice_in_dim(padded, size + jnp.clip(shift, -size, size), size)

        # After a long move the echo path itself has most likely changed.
        trusted = (stages >= 0) & (stages < size) & (jnp.abs(shift) <= 3)
        prior = self._prior(state.variance.shape)
        variance = jnp.where(trusted, jnp.maximum(moved(state.variance), 0.2 * prior), prior)
        return state._replace(
            history=Split.of(history), weights=state.weights.map(moved), variance=variance
        )

    def _prior(self, shape: tuple[int, ...]) -> Float[Array, "stages 1 1"]:
        profile = self.decay ** jnp.arange(shape[0], dtype=float)
        return materialize(profile / (profile.sum() * shape[1]))[:, None, None]


def _sum_taps(term: Callable[..., Any], *arrays: Any) -> Any:
    """Sums `term` over stages and sources. A first, written-out sum fuses with the term."""
    stages = len(jax.tree.leaves(arrays)[0])
    run = next(stages // parts for parts in (4, 5, 3, 2, 1) if stages % parts == 0)
    slices = (operator.itemgetter(slice(start, start + run)) for start in range(0, stages, run))
    partial = functools.reduce(operator.add, (term(*jax.tree.map(s, arrays)) for s in slices))

    def finish(x: Array) -> Array:
        return sum_first(
            sum_first(x) if run <= 8 else jnp.tensordot(jnp.ones(run), x, 1, precision=HIGHEST)
        )

    return materialize(jax.tree.map(finish, materialize(partial)))


def _track_coupling(old: Statistics, x: Split, y: Split) -> tuple[Statistics, Array, Array]:
    """Returns each source's activity, from 0 to 1, and the target's power over the source's."""
    source = 0.9 * old.source + 0.1 * x.power()
    activity = source / (source + old.active_source + SILENCE)
    active_source = old.active_source + 0.01 * activity * (source - old.active_source)
    active_target = old.active_target + 0.01 * activity * (y.power()[None] - old.active_target)
    coupling = safe_divide(active_target, active_source + active_target / _LARGEST_COUPLING)
    new = old._replace(source=source, active_source=active_source, active_target=active_target)
    return new, activity, materialize(coupling)


def _check_divergence(old: Statistics, estimate: Split, y: Split) -> tuple[Statistics, Array]:
    """Returns the share of each band's taps to keep."""
    target = 0.75 * old.target + 0.25 * y.power()
    power = 0.75 * old.estimate + 0.25 * estimate.power()
    allowed = jnp.minimum(power, _DIVERGED * target)
    kept = jnp.sqrt(jnp.maximum((allowed + SILENCE) / (power + SILENCE), SILENCE))
    return old._replace(target=target, estimate=allowed), materialize(kept)


def _track_misfit(
    old: Statistics, estimate: Split, error: Split, precision: Float[Array, " bands"]
) -> tuple[Statistics, Float[Array, " bands"]]:
    correlation = old.correlation * 0.95 + error * estimate.conj() * (0.05 * precision)
    explained = 0.95 * old.explained + 0.05 * precision * estimate.power()
    misfit = jnp.minimum((correlation * (1 / (explained + 0.08))).power(), 1)
    return old._replace(correlation=correlation, explained=explained), misfit
