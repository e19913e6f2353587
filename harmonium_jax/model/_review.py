"""What follows each block when a front end is learned: an update, and perhaps a rebuild."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from harmonium_jax._internal.numerics import SILENCE, select
from harmonium_jax._internal.scan import run_if
from harmonium_jax.features import adapting
from harmonium_jax.features.base import AbstractScaled
from harmonium_jax.model import _learner, _monitor, _rebuild, _regression, _update
from harmonium_jax.model._learner import Learner
from harmonium_jax.model._settings import Settings
from harmonium_jax.model._state import State
from harmonium_jax.model._update import Problem, Trial

_INFORMATION_MEMORY = 64  # In blocks.
_LOUDER = 2.0  # At this many times the peak that they were measured on, scales are measured again.
_STALENESS_DECAY = 0.7  # For each block, since the band filters forget too.
# They are rebuilt only if the FIR filters leave less than this share of their error. Otherwise
# noise is what limits them.
_RESIDUAL_SHARE = 0.5
# One reason is that updates have changed this share of their error, and more than rounding would.
_STALE_SHARE, _LEAST_CHANGE = 0.3, 1e-7
# The other is an error this many times the usual, and above this share of the target.
_UPSET, _LEAST_UPSET = 30.0, 1e-4
_USUAL_GROWTH = 2.0  # For each block, so that an error that no rebuild cures becomes the usual.
_MOST_UPDATES = 2**30


def review(model: Settings, state: State) -> State:
    """Updates the parameters on a window that has just gained a block."""
    learner: Any = state.learner
    window = learner.window
    problem, level, restarted = _pose(model, learner, state.monitor)
    progress = _update.improve(problem, learner.taps / problem.unit, learner.damping)
    best, variance = progress.best, problem.unit**2
    noise = jax.lax.stop_gradient(_update.noise_power(problem, best))
    worked = problem.audible & jnp.isfinite(best.cost)

    stride = _learner.block_size(learner)
    behind, staleness, usual_share = _judge(problem, learner, best, noise)
    best, pruned = _rebuild.prune(problem, best, noise)
    rebuild = worked & (behind | restarted | progress.has_jumped | pruned)
    best = run_if(rebuild, lambda old: _rebuild.normalize(problem, old, noise), best)

    length, anew = problem.num_blocks * stride, rebuild | ~window.has_slid
    front_end = adapting.map_parts(
        "_settle",
        lambda part, *_: part._settle(length, stride, anew),
        adapting.with_arrays(problem.front_end, best.arrays),
        window.memory,
        problem.x,
    )
    news = (progress.information - problem.information) / _INFORMATION_MEMORY
    updated = learner._replace(
        arrays=adapting.arrays_of(front_end),
        taps=best.taps * problem.unit,
        information=(problem.information + news) * variance,
        damping=progress.damping,
        residual=noise * variance,
        level=level,
        staleness=jnp.where(rebuild, 0, staleness * variance),
        usual_share=usual_share,
        num_updates=(learner.num_updates + 1) % _MOST_UPDATES,
    )
    # Parameters under which the front end fails are given up at the next review.
    failed = learner._replace(level=jnp.where(problem.audible, 0, learner.level))
    first = jax.tree.map(lambda leaf: leaf[0], best.memories)
    last = jax.tree.map(lambda leaf: leaf[problem.num_blocks - 1], best.memories)
    state = state._replace(
        learner=select(worked, updated, failed), features=select(worked, last, state.features)
    )
    state = run_if(rebuild, lambda old: _rebuild.replay(model, old, problem, best), state)
    learner = state.learner
    window = _learner.slide(window, first)
    return state._replace(learner=learner._replace(window=window, band_error=0 * variance))


def _pose(
    model: Settings, learner: Learner, monitor: _monitor.Monitor
) -> tuple[Problem, Float[Array, ""], Bool[Array, ""]]:
    """The window as a problem, the learner's new level, and whether the front end starts afresh."""
    window, num_taps = learner.window, learner.taps.shape[1]
    invalid = window.invalid.reshape(-1, window.invalid.shape[-1])
    samples = _monitor.fill(monitor, window.samples.reshape(invalid.shape), invalid)
    length = window.num_hops * model.filterbank.hop_size
    time = jnp.arange(len(samples), dtype=length.dtype)
    # The end of a young window repeats its start, so that it has the range and the moments of that.
    x, y = samples[time % length, :-1], samples[:, -1]
    weights = ((time >= num_taps) & (time < length) & ~invalid.any(axis=1)).astype(x.dtype)
    target = _regression.centre(y, weights)
    variance = jax.lax.stop_gradient(_regression.mean_square(target, weights))
    audible = (jnp.minimum(variance, x.var(axis=0).max()) > SILENCE) & (weights.sum() > num_taps)
    variance = jnp.where(audible, variance, 1)

    front_end, level, restarted, comparable = _survey(model, learner, jax.lax.stop_gradient(x))
    problem = Problem(
        front_end=front_end,
        memory=window.memory,
        x=x,
        y=y,
        unit=jnp.sqrt(variance),
        num_blocks=window.num_hops // _learner.block_hops(window),
        target=jnp.where(audible, target * jax.lax.rsqrt(variance), 0),
        weights=weights,
        audible=audible,
        information=jnp.where(comparable, learner.information / variance, 0),
        expected_residual=jnp.minimum(learner.residual / variance, 1),
        turn=learner.num_updates,
    )
    return problem, level, restarted


def _survey(
    model: Settings, learner: Learner, x: Float[Array, "samples inputs"]
) -> tuple[Any, Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Fits the front end to the window's range and time.

    Also returns the level, whether it restarted, and whether its parameters mean what they did.
    """
    unscaled = any(
        part.scale is None for part in adapting.parts_of_kind(model.features, AbstractScaled)
    )
    peak, memory = jnp.abs(x).max(), learner.window.memory
    restart = (learner.level == 0) | (unscaled & (peak > _LOUDER * learner.level))
    arrays = run_if(
        restart,
        lambda _: adapting.arrays_of(_learner.starting_front_end(model, x.shape[1], x)),
        learner.arrays,
    )
    old = _learner.front_end_of(model, learner._replace(arrays=arrays))
    new = adapting.map_parts("_cover", lambda part, _, x: part._cover(x), old, memory, x)
    pairs = zip(adapting.trainable(new), adapting.trainable(old), strict=True)
    comparable = ~restart & jnp.stack([(a == b).all() for a, b in pairs]).all()
    new = adapting.map_parts("_recentre", lambda part, own, _: part._recentre(own), new, memory, x)
    return new, jnp.where(restart, peak, learner.level), restart, comparable


def _judge(
    problem: Problem, learner: Learner, best: Trial, noise: Float[Array, ""]
) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """Whether the band filters have fallen behind, and the new staleness and usual share."""
    difference = best.channels - _update.run(problem, learner.arrays)[0]
    change = _regression.centre(_regression.filtered(difference, best.taps), problem.weights)
    staleness = _STALENESS_DECAY * learner.staleness / problem.unit**2
    staleness += _regression.mean_square(change, problem.weights)

    block = problem.target.reshape(_learner.NUM_BLOCKS, -1)[problem.num_blocks - 1]
    error = learner.band_error / (len(block) * problem.unit**2)
    share = error / ((block**2).mean() + SILENCE)
    stale = staleness > _STALE_SHARE * error + _LEAST_CHANGE
    upset = share > _UPSET * learner.usual_share + _LEAST_UPSET
    usual_share = jnp.minimum(jnp.minimum(share, _USUAL_GROWTH * learner.usual_share), 1)
    behind = (stale | upset) & (noise < _RESIDUAL_SHARE * error)
    return jax.lax.stop_gradient((behind, staleness, jnp.maximum(usual_share, _LEAST_CHANGE)))
