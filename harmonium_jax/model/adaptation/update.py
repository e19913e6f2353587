"""What follows each block when a front end is learned: an update, and a plan for a rebuild."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from harmonium_jax._internal.numerics import SILENCE, select
from harmonium_jax._internal.scan import run_if
from harmonium_jax.features import adapting
from harmonium_jax.model.adaptation import fir, gauss_newton, rebuilding, selection
from harmonium_jax.model.adaptation.gauss_newton import Candidate, Problem
from harmonium_jax.model.memory import accumulating, learning, monitoring
from harmonium_jax.model.memory.learning import Learner
from harmonium_jax.model.settings import Settings, is_prescribed
from harmonium_jax.model.states import State

_INFORMATION_MEMORY = 64  # In blocks.
_LOUDER = 2.0  # At this many times the peak that they were measured on, scales are measured again.
_STALENESS_DECAY = 0.7  # For each block, since the band filters forget too.
# They are rebuilt only if the FIR filters leave less than this share of their error. Otherwise
# noise is what limits them.
_RESIDUAL_SHARE = 0.5
# One reason is that updates have changed this share of their error, and more than rounding would.
_STALE_SHARE, _LEAST_CHANGE = 0.3, 1e-7
# The frozen model mixes the old channels in too, and should stay within this of the FIR filters.
_FROZEN_ERROR = 10.0
# The other is an error this many times the usual, and above this share of the target.
_UPSET, _LEAST_UPSET = 30.0, 1e-4
_USUAL_GROWTH = 2.0  # For each block, so that an error that no rebuild cures becomes the usual.
# While the error stays within this factor of the last, there is little left to learn, and the hold
# grows. Parameters that only rare samples reach then keep what earlier segments taught them.
_STEADY, _HOLD_GROWTH = 0.7, 2.0
_MOST_UPDATES = 2**30  # The count wraps here, within int32.


def after_block(model: Settings, state: State) -> tuple[State, rebuilding.Plan]:
    """Updates the parameters on a segment that has just gained a block."""
    learner: Any = state.learner
    segment = learner.excerpt
    problem, level, restarted = _pose(model, learner, state.monitor)
    progress, evidence, jumped = gauss_newton.improve(
        problem, learner.taps / problem.unit, learner.damping, learner.hold
    )
    best, variance = progress.best, problem.unit**2
    noise = jax.lax.stop_gradient(gauss_newton.noise_power(problem, best))
    worked = problem.audible & jnp.isfinite(best.cost)

    stride = learning.block_size(learner)
    evidence = gauss_newton.test_parts(problem, best, evidence)
    muted, was_muted = (_muted(model, problem, each) for each in (evidence, learner.evidence))
    behind, staleness, usual_share = _judge(problem, learner, best, noise, muted)
    simpler, pressing = rebuilding.simplify(problem, best, noise, muted)
    unused = muted[problem.x.shape[1] :].all()
    changed = (restarted | jumped) & ~unused
    rebuild = worked & (behind | changed | pressing | (muted != was_muted).any())
    best = run_if(rebuild | (worked & unused), lambda _: rebuilding.rerun(problem, simpler), best)

    length, anew = problem.num_blocks * stride, rebuild | ~segment.has_slid
    front_end = adapting.map_parts(
        "end_update",
        lambda part, *_: part.end_update(length, stride, anew),
        adapting.with_arrays(problem.front_end, best.arrays),
        segment.memory,
        problem.x,
    )
    news = (progress.information - problem.information) / _INFORMATION_MEMORY
    steady = (noise > _STEADY * problem.expected_residual) & (
        _STEADY * noise < problem.expected_residual
    )
    updated = learner._replace(
        arrays=adapting.arrays_of(front_end),
        taps=best.taps * problem.unit,
        information=(problem.information + news) * variance,
        damping=progress.damping,
        hold=jnp.where(steady, jnp.minimum(_HOLD_GROWTH * progress.hold, 1), learning.LEAST_HOLD),
        residual=noise * variance,
        level=level,
        staleness=jnp.where(rebuild, 0, staleness * variance),
        usual_share=usual_share,
        evidence=evidence,
        num_updates=(learner.num_updates + 1) % _MOST_UPDATES,
    )
    # Parameters under which the front end fails are given up at the next update.
    failed = learner._replace(level=jnp.where(problem.audible, 0, learner.level))
    first = jax.tree.map(lambda leaf: leaf[0], best.memories)
    last = jax.tree.map(lambda leaf: leaf[problem.num_blocks - 1], best.memories)
    learner = select(worked, updated, failed)
    learner = learner._replace(
        excerpt=learning.slide(segment, first),
        band_error=0 * variance,
        plain=_accumulate_block(problem, learner.plain),
    )
    state = state._replace(learner=learner, features=select(worked, last, state.features))
    return state, rebuilding.plan(rebuild, segment, problem, best, muted)


def _muted(model: Settings, problem: Problem, evidence: Array) -> Bool[Array, " channels"]:
    """A prescribed map says which channels are used."""
    if is_prescribed(model):
        return jnp.zeros(len(evidence), bool)
    return selection.muted(selection.parts_of(problem.front_end, problem.x.shape[1]), evidence)


def _accumulate_block(
    problem: Problem, statistics: accumulating.Statistics
) -> accumulating.Statistics:
    """Takes in the newest block, with silence for the front end's channels."""
    _, hop, signals = statistics.current.samples.shape
    x = jnp.pad(problem.x, [(0, 0), (0, signals - 1 - problem.x.shape[1])])
    blocks = jnp.column_stack([x, problem.y]).reshape(learning.NUM_BLOCKS, -1, hop, signals)
    errors = jnp.zeros((blocks.shape[1], statistics.current.errors.shape[1]), x.dtype)
    return accumulating.extend(statistics, blocks[problem.num_blocks - 1], errors, 0, len(errors))


def _pose(
    model: Settings, learner: Learner, monitor: monitoring.Monitor
) -> tuple[Problem, Float[Array, ""], Bool[Array, ""]]:
    """The segment as a problem, the learner's new level, and whether the front end restarts."""
    segment, num_taps = learner.excerpt, learner.taps.shape[1]
    invalid = segment.invalid.reshape(-1, segment.invalid.shape[-1])
    samples = monitoring.fill(monitor, segment.samples.reshape(invalid.shape), invalid)
    length = segment.num_hops * model.filterbank.hop_size
    time = jnp.arange(len(samples), dtype=length.dtype)
    # The end of a young segment repeats its start, to keep that one's range and moments.
    x, y = samples[time % length, :-1], samples[:, -1]
    weights = ((time >= num_taps) & (time < length) & ~invalid.any(axis=1)).astype(x.dtype)
    target = fir.centre(y, weights)
    variance = jax.lax.stop_gradient(fir.mean_square(target, weights))
    audible = (jnp.minimum(variance, x.var(axis=0).max()) > SILENCE) & (weights.sum() > num_taps)
    variance = jnp.where(audible, variance, 1)

    front_end, level, restarted, comparable = _survey(model, learner, jax.lax.stop_gradient(x))
    problem = Problem(
        front_end=front_end,
        memory=segment.memory,
        x=x,
        y=y,
        unit=jnp.sqrt(variance),
        num_blocks=segment.num_hops // learning.block_hops(segment),
        target=jnp.where(audible, target * jax.lax.rsqrt(variance), 0),
        weights=weights,
        audible=audible,
        information=jnp.where(comparable, learner.information / variance, 0),
        expected_residual=jnp.minimum(learner.residual / variance, 1),
        turn=learner.num_updates,
        evidence=learner.evidence,
    )
    return problem, level, restarted


def _survey(
    model: Settings, learner: Learner, x: Float[Array, "samples inputs"]
) -> tuple[Any, Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Fits the front end to the segment's range and time.

    Also returns the level, whether it restarted, and whether its parameters mean what they did.
    """
    old = learning.front_end_of(model, learner)
    unscaled = learning.lacks_scale(model, old)
    peak, memory = jnp.abs(x).max(), learner.excerpt.memory
    restart = (learner.level == 0) | (unscaled & (peak > _LOUDER * learner.level))
    arrays = run_if(
        restart,
        lambda _: adapting.arrays_of(learning.starting_front_end(model, x.shape[1], x)),
        learner.arrays,
    )
    old = adapting.with_arrays(old, arrays)
    new = adapting.map_parts("cover_range", lambda part, _, x: part.cover_range(x), old, memory, x)
    pairs = zip(adapting.trainable(new), adapting.trainable(old), strict=True)
    comparable = ~restart & jnp.stack([(a == b).all() for a, b in pairs]).all()
    new = adapting.map_parts(
        "begin_update", lambda part, *seen: part.begin_update(*seen), new, memory, x
    )
    return new, jnp.where(restart, peak, learner.level), restart, comparable


def _judge(
    problem: Problem, learner: Learner, best: Candidate, noise: Float[Array, ""], muted: Array
) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """Whether the band filters have fallen behind, and the new staleness and usual share."""
    difference = best.channels - gauss_newton.run(problem, learner.arrays)[0]
    change = fir.centre(
        fir.filtered(jnp.where(muted[None], 0, difference), best.taps), problem.weights
    )
    staleness = _STALENESS_DECAY * learner.staleness / problem.unit**2
    staleness += fir.mean_square(change, problem.weights)

    block = problem.target.reshape(learning.NUM_BLOCKS, -1)[problem.num_blocks - 1]
    error = learner.band_error / (len(block) * problem.unit**2)
    share = error / ((block**2).mean() + SILENCE)
    stale = staleness > _STALE_SHARE * jnp.minimum(error, _FROZEN_ERROR * noise) + _LEAST_CHANGE
    upset = share > _UPSET * learner.usual_share + _LEAST_UPSET
    usual_share = jnp.minimum(jnp.minimum(share, _USUAL_GROWTH * learner.usual_share), 1)
    behind = (stale | upset) & (noise < _RESIDUAL_SHARE * error)
    return jax.lax.stop_gradient((behind, staleness, jnp.maximum(usual_share, _LEAST_CHANGE)))
