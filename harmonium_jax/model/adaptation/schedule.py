"""A model whose front end is learned online.

The band filters run as ever, a block at a time. After each block, the parameters are updated on
the latest segment. If that leaves the band filters behind, they are rebuilt by running the segment
again. Neither touches a frame that has been estimated, so the error stays that of a prediction.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from harmonium_jax._internal.scan import run_if, scan_hops
from harmonium_jax.model import pipeline
from harmonium_jax.model.adaptation import rebuilding, update
from harmonium_jax.model.memory import learning
from harmonium_jax.model.pipeline import Hops, Late
from harmonium_jax.model.settings import Settings
from harmonium_jax.model.states import State


def advance(model: Settings, state: State, hops: Hops) -> tuple[State, Late, Int[Array, ""]]:
    """`within_block`, in pieces that end where blocks do, with the updates between them."""
    if state.learner is None:
        return within_block(model, state, hops)
    block, length = learning.block_hops(state.learner.excerpt), len(hops.samples)
    size, done = min(block, length), state.learner.excerpt.num_hops % block
    edges = block * jnp.arange((length + block - 2) // block + 2, dtype=done.dtype) - done
    edges = jnp.clip(edges, 0, hops.num_hops)
    padded = [jnp.pad(part, [(0, size), (0, 0), (0, 0)]) for part in hops[:2]]

    def after_block(state: State) -> State:
        state, plan = update.after_block(model, state)
        return run_if(plan.needed, lambda old: rebuilding.replay(model, old, plan), state)

    def piece(state: Any, span: tuple[Array, Array]) -> tuple[State, tuple[Late, Array]]:
        start, count = span
        real = (jnp.arange(size) < count)[:, None, None]
        parts = (jax.lax.dynamic_slice_in_dim(part, start, size) for part in padded)
        samples, invalid = (jnp.where(real, part, jnp.zeros_like(part)) for part in parts)
        state, late, faults = within_block(model, state, Hops(samples, invalid, count))
        due = (count > 0) & (state.learner.excerpt.num_hops % block == 0)
        return run_if(due, after_block, state), (late, faults)

    counts = jnp.diff(edges)
    state, (late, faults) = scan_hops(piece, state, (edges[:-1], counts), (counts > 0).sum())
    hop = jnp.arange(length, dtype=done.dtype)
    owner = (hop + done) // block
    place = owner, jnp.minimum(hop - edges[owner], size - 1)
    late = Late(*(part.reshape(len(counts), size, -1)[place].ravel() for part in late))
    return state, late, faults.sum(dtype=jnp.int32)


def within_block(model: Settings, state: State, hops: Hops) -> tuple[State, Late, Int[Array, ""]]:
    """`pipeline.advance` on hops that pass no block's end. The learner takes note of them."""
    live = learning.running_model(model, state.learner)
    state, late, invalid, faults = pipeline.advance(live, state, hops)
    if (learner := state.learner) is not None:
        count = jnp.asarray(hops.num_hops, jnp.int32)
        real = jnp.arange(len(late.error), dtype=jnp.int32) < count * hops.samples.shape[1]
        energy = jax.lax.stop_gradient(jnp.where(real, late.error**2, 0).sum())
        samples = jnp.where(invalid, 0, hops.samples)
        segment = learning.write(learner.excerpt, samples, invalid, count)
        learner = learner._replace(excerpt=segment, band_error=learner.band_error + energy)
    return state._replace(learner=learner), late, faults
