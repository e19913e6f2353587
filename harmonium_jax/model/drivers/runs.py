"""The host's loop over a signal, outside every transformation.

It does what `schedule.advance` does, with a program for each part. So all lengths compile once, a
rebuild reuses the program of the hops, and what runs seldom is compiled in haste.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from harmonium_jax._internal.effort import Effort
from harmonium_jax._internal.pieces import compile_step, pad_samples
from harmonium_jax.model import pipeline, states
from harmonium_jax.model.adaptation import rebuilding, schedule, update
from harmonium_jax.model.drivers import ending
from harmonium_jax.model.frozen import maps
from harmonium_jax.model.harmonium import Harmonium
from harmonium_jax.model.memory import learning
from harmonium_jax.model.states import State

_PIECE_HOPS = 1024  # Enough that the host's call costs nothing beside them.
_BRIEF = 2**30  # Hops times the values in the filter: some seconds of hasty code.
_NEVER = np.int32(2**30)  # Frames to a detection, for a search that sits out.


class Run:
    """Goes on from a state. Its attributes follow the pieces.

    A `length` says that the process will run no more samples than these.
    """

    def __init__(self, model: Harmonium, state: State, length: int | None = None) -> None:
        states.check_state(model, state)
        maps.check_size(model, state)
        self.model, self.state = model, state
        self.lateness = model.latency + int(state.num_pending)
        self.invalid_samples = 0
        self._effort, self._rare_effort = states.efforts(model, state)
        self._update_effort: Effort = "less"
        if length is not None and length // model.hop_size * states.size(state) < _BRIEF:
            self._effort, self._rare_effort, self._update_effort = "less", "least", "least"
        learner = state.learner
        self._size = piece_size(model) if learner is None else learning.block_size(learner)

    def late_estimates(
        self, blocks: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[Float[np.ndarray, "samples 2"]]:
        """Learns from each block of inputs and target.

        Yields the estimate, beside a 1 where the target is missing, `lateness` samples late.
        """
        for x, y in blocks:
            while len(y):
                room = self._room()
                self.state, *late, done, faults = self._consume(self.state, x[:room], y[:room])
                self.invalid_samples += int(faults)
                yield np.column_stack(late)[: int(done)]
                if self.state.learner is not None and len(y) >= room:
                    self._update()
                x, y = x[room:], y[room:]
        last_samples = compile_step(ending.last_samples, self._rare_effort)
        yield np.column_stack(last_samples(self.model, self.state))

    def dependency_map(self) -> Float[Array, "stages bands source_bins"]:
        return maps.dependency_map(self.model, self.state, self._rare_effort)

    def _room(self) -> int:
        """The samples that the next piece may have. A learner's pieces end with its blocks."""
        if (learner := self.state.learner) is None:
            return self._size
        done = int(learner.excerpt.num_hops) * self.model.hop_size + int(self.state.num_pending)
        return self._size - done % self._size

    def _consume(self, state: State, x: np.ndarray, y: np.ndarray) -> Any:
        piece = (pad_samples(signal, self._size) for signal in (x, y))
        return compile_step(_consume, self._effort)(self.model, state, *piece, np.int32(len(y)))

    def _update(self) -> None:
        self.state, plan = compile_step(update.after_block, self._update_effort)(
            self.model, self.state
        )
        if not plan.needed:
            return
        rebuilt = fresh = compile_step(rebuilding.restart, "least")(self.model, self.state, plan)
        if fresh.search is not None:
            rebuilt = fresh._replace(search=fresh.search._replace(countdown=_NEVER))
        samples, invalid, count = jax.device_get(plan.hops)
        signals = np.where(invalid, np.nan, samples)[:count]
        for block in signals.reshape(-1, self._size, signals.shape[-1]):
            rebuilt = self._consume(rebuilt, block[:, :-1], block[:, -1])[0]
        self.state = rebuilding.conclude(self.state, fresh, rebuilt)


def piece_size(model: Harmonium) -> int:
    return _PIECE_HOPS * model.hop_size


def error_of(y: Float[np.ndarray, " samples"], aligned: Float[np.ndarray, "samples 2"]) -> Any:
    """`y − estimate`, and zero where a sample is missing."""
    return np.where(aligned[:, 1], 0, y - aligned[:, 0])


def _consume(
    model: Harmonium, state: State, x: Array, y: Array, length: Int[Array, ""]
) -> tuple[State, Array, Array, Array, Array]:
    """The state, the late estimate and its missing samples, how many are real, and the faults."""
    states.check_state(model, state, x.shape[1])
    state, hops, invalid = pipeline.enqueue(state, x, y, length)
    state, late, faults = schedule.within_block(model, state, hops)
    done = jnp.asarray(hops.num_hops * model.hop_size)
    return state, late.estimate, late.missing, done, invalid + faults
