"""New band filters for new parameters: the segment is run again, from a fresh state.

A lattice cannot be told that its past sources have changed, and would take seconds to forget them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from harmonium_jax._internal.numerics import HIGHEST, SILENCE
from harmonium_jax.detectors import Fixed
from harmonium_jax.features import adapting
from harmonium_jax.features.base import Filters
from harmonium_jax.model import pipeline, states
from harmonium_jax.model.adaptation import fir, gauss_newton, selection
from harmonium_jax.model.adaptation.fir import Signal
from harmonium_jax.model.adaptation.gauss_newton import Candidate, Problem
from harmonium_jax.model.memory import learning
from harmonium_jax.model.settings import Settings
from harmonium_jax.model.states import State

_IDLE = 1.5  # A channel is given up below this many times what it would explain of noise alone.
_EXPLAINED = 0.1  # With more of the target left over, as in a pause, no channel is given up.
_COPY_RESIDUAL = 1e-4  # A lattice loses 30 dB and more on sources that differ by less than this.
_KEPT = "pending", "num_pending", "pending_invalid", "synthesis", "ranges"


class Plan(NamedTuple):
    """A rebuild, if it is `needed`: the segment, and the front end's `memory` before it.

    The band filters leave out the `muted` channels, and give their spare slots out by `ranks`.
    """

    needed: Bool[Array, ""]
    hops: pipeline.Hops
    memory: Any
    muted: Bool[Array, " channels"]
    ranks: Int[Array, " channels"]


def simplify(
    problem: Problem, candidate: Candidate, noise: Float[Array, ""], muted: Bool[Array, " channels"]
) -> tuple[Candidate, Bool[Array, ""]]:
    """The plainest parameters that fit as well, and whether they are worth a rebuild."""
    taps, inputs, strengths = candidate.taps, problem.x.shape[1], _strengths(candidate)
    chance = candidate.cost * gauss_newton.chance(problem, candidate).filter
    real = selection.CHANCE * chance + selection.ROUNDING
    idle = jnp.where(noise < _EXPLAINED, _IDLE * chance + selection.ROUNDING, 0)
    pressing = [jnp.zeros((), bool)]

    def change(part: Any, own: slice) -> Any:
        nonlocal taps
        if adapting.has(part, "simplify_channels"):
            filters = Filters(problem.x, taps[:inputs], taps[own], strengths[own], real, idle)
            part, filters, now = part.simplify_channels(filters)
            taps = taps.at[:inputs].set(filters.input_taps).at[own].set(filters.taps)
            pressing.append(now & ~muted[own].all())
        return part

    front_end = adapting.with_arrays(problem.front_end, candidate.arrays)
    arrays = adapting.arrays_of(adapting.map_channels(change, front_end, inputs))
    return candidate._replace(arrays=arrays, taps=taps), jnp.stack(pressing).any()


def rerun(problem: Problem, candidate: Candidate) -> Candidate:
    """Brings its channels and memories up to date with its arrays."""
    channels, memories, _ = gauss_newton.run(problem, candidate.arrays)
    return candidate._replace(channels=channels, memories=memories)


def plan(
    needed: Bool[Array, ""],
    segment: learning.Segment,
    problem: Problem,
    candidate: Candidate,
    muted: Bool[Array, " channels"],
) -> Plan:
    muted |= _copied_inputs(jnp.where(muted[None], 0, candidate.channels), problem.x.shape[1])
    ranks = jnp.argsort(jnp.argsort(-_strengths(candidate))) + jnp.where(muted, len(muted), 0)
    y = jnp.where(segment.has_slid, _from_rest(problem, candidate), problem.y)
    samples = segment.samples.at[..., -1].set(y.reshape(segment.samples.shape[:2]))
    hops = pipeline.Hops(jnp.where(segment.invalid, 0, samples), segment.invalid, segment.num_hops)
    return Plan(needed, hops, segment.memory, muted, ranks.astype(jnp.int32))


def restart(model: Settings, state: State, plan: Plan) -> State:
    """The state from which the plan's hops are run."""
    learner: Any = state.learner
    live, inputs = learning.running_model(model, learner), state.pending.shape[1] - 1
    fresh = states.start(live, inputs, plan.ranks)
    return fresh._replace(features=plan.memory, learner=learner._replace(muted=plan.muted))


def conclude(state: State, fresh: State, rebuilt: State) -> State:
    """Goes on from `state` with the band filters that were `rebuilt` from `fresh`."""
    kept = {name: getattr(state, name) for name in _KEPT}
    return rebuilt._replace(search=fresh.search, learner=fresh.learner, **kept)


def replay(model: Settings, state: State, plan: Plan) -> State:
    """The search sits this out."""
    fresh, live = restart(model, state, plan), learning.running_model(model, state.learner)
    if not isinstance(model.detector, Fixed):
        live = eqx.tree_at(lambda m: m.detector, live, Fixed())
    return conclude(state, fresh, pipeline.advance(live, fresh, plan.hops)[0])


def _from_rest(problem: Problem, candidate: Candidate) -> Signal:
    """The target, had the system been at rest before the segment, as a fresh filter takes it to be.

    Its first samples hold the response to earlier input, so the FIR filters stand in for them.
    """
    x, num_taps = problem.x, candidate.taps.shape[1]
    about_zero = (x.mean(axis=0) ** 2 < x.var(axis=0)).all()
    rest = jnp.where(about_zero, 0, candidate.channels.mean(axis=0))
    response = problem.unit * fir.filtered(candidate.channels - rest[None], candidate.taps)
    offset = fir.mean(problem.y - response, problem.weights)
    return problem.y.at[:num_taps].set(response[:num_taps] + offset)


def _strengths(candidate: Candidate) -> Float[Array, " channels"]:
    """The power that each channel adds to the estimate."""
    return jax.lax.stop_gradient(
        jax.vmap(_response)(candidate.channels.T, candidate.taps).var(axis=1)
    )


def _response(channel: Signal, taps: Float[Array, " taps"]) -> Signal:
    return fir.filtered(channel[:, None] - channel.mean(), taps[None])


def _copied_inputs(channels: Float[Array, "samples all"], inputs: int) -> Bool[Array, " all"]:
    """The inputs that a channel of the front end all but equals."""
    centred = jax.lax.stop_gradient(channels - channels.mean(axis=0, keepdims=True))
    centred *= jax.lax.rsqrt((centred**2).sum(axis=0, keepdims=True) + SILENCE)
    correlation = jnp.matmul(centred.T, centred[:, inputs:], precision=HIGHEST)
    copied = (correlation**2 > 1 - _COPY_RESIDUAL).any(axis=1)
    return copied & (jnp.arange(len(copied)) < inputs)
