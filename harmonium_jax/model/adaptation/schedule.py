"""A model whose front end is learned online.

The band filters run as ever, a block at a time. After each block, the parameters are updated on
the latest excerpt. If that leaves the band filters behind, they are rebuilt by running the excerpt
again. Neither touches a frame that has been estimated, so the error stays that of a prediction.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from harmonium_jax._internal.scan import run_if, scan_hops
from harmonium_jax.model import pipeline
from harmonium_jax.model.adaptation import update
from harmonium_jax.model.memory import learning
from harmonium_jax.model.pipeline import Hops
from harmonium_jax.model.settings import Settings
from harmonium_jax.model.states import State


def advance(model: Settings, state: State, hops: Hops) -> tuple[State, Array, Array, Array]:
    """`pipeline.advance`, in stretches that end where blocks do."""
    if state.learner is None:
        return pipeline.advance(model, state, hops)
    block, length = learning.block_hops(state.learner.excerpt), len(hops.samples)
    size, done = min(block, length), state.learner.excerpt.num_hops % block
    edges = block * jnp.arange((length + block - 2) // block + 2, dtype=done.dtype) - done
    edges = jnp.clip(edges, 0, hops.num_hops)
    padded = [jnp.pad(part, [(0, size), (0, 0), (0, 0)]) for part in hops[:2]]

    def stretch(state: State, span: tuple[Array, Array]) -> tuple[State, tuple[Array, ...]]:
        start, count = span
        real = (jnp.arange(size) < count)[:, None, None]
        parts = (jax.lax.dynamic_slice_in_dim(part, start, size) for part in padded)
        samples, invalid = (jnp.where(real, part, jnp.zeros_like(part)) for part in parts)
        live = learning.running_model(model, state.learner)
        part = Hops(samples, invalid, count, hops.gaps)
        state, estimate, error, failed = pipeline.advance(live, state, part)
        estimate, error = estimate.reshape(size, -1), error.reshape(size, -1)

        learner: Any = state.learner
        excerpt = learning.write(learner.excerpt, samples, invalid, count)
        energy = jax.lax.stop_gradient(jnp.where(real[:, 0], error**2, 0).sum())
        learner = learner._replace(excerpt=excerpt, band_error=learner.band_error + energy)
        due = (count > 0) & (excerpt.num_hops % block == 0)
        state = run_if(
            due, lambda old: update.after_block(model, old), state._replace(learner=learner)
        )
        return state, (estimate, error, failed)

    counts = jnp.diff(edges)
    state, (estimate, error, failed) = scan_hops(
        stretch, state, (edges[:-1], counts), (counts > 0).sum()
    )
    hop = jnp.arange(length, dtype=done.dtype)
    owner = (hop + done) // block
    place = owner, jnp.minimum(hop - edges[owner], size - 1)
    return state, estimate[place].ravel(), error[place].ravel(), failed.sum(dtype=jnp.int32)
