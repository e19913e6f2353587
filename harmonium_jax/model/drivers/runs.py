"""A run over a signal: its whole hops, its last frames, and the host's loop over its pieces."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from harmonium_jax._internal.effort import Effort
from harmonium_jax._internal.numerics import is_valid
from harmonium_jax._internal.pieces import compile_step, cut
from harmonium_jax.features import running
from harmonium_jax.model import pipeline, states
from harmonium_jax.model.adaptation import schedule
from harmonium_jax.model.frozen import freezing, maps
from harmonium_jax.model.harmonium import Harmonium
from harmonium_jax.model.memory import learning, monitoring, recording
from harmonium_jax.model.states import State

# Below this many values in the filter and in the map, compiling takes as long as minutes of signal.
_SMALL = 2**16


class Run:
    """Goes on from a state, outside every transformation. Its attributes follow the pieces."""

    def __init__(self, model: Harmonium, state: State) -> None:
        states.check_state(model, state)
        maps.check_size(model, state)
        self.model, self.state = model, state
        self.lateness = model.latency + int(state.num_pending)
        self.invalid_samples = 0
        self.dependency_map: Any = None  # Known once the estimates have run out.

    def late_estimates(
        self, blocks: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[Float[np.ndarray, " samples"]]:
        """Learns from each block of inputs and target. Estimates come `lateness` samples late."""
        effort, last_effort = efforts(self.model, self.state)
        gaps = False
        for block in blocks:
            gaps = gaps or has_gaps(self.state, *block)
            step = compile_step(consume if gaps else consume_valid, effort)
            for length, piece in cut(piece_size(self.model), *block):
                self.state, estimate, done, invalid = step(
                    self.model, self.state, *piece, np.int32(length)
                )
                self.invalid_samples += int(invalid)
                yield np.asarray(estimate)[: int(done)]
        tail, self.dependency_map = compile_step(finish, last_effort)(self.model, self.state)
        yield np.asarray(tail)


def efforts(model: Harmonium, state: State) -> tuple[Effort, Effort]:
    """How hard to optimise `consume`, and `finish`, which runs only once."""
    size = sum(leaf.size for leaf in jax.tree.leaves(state.lanes.filter))
    small = max(size, maps.num_cells(model, state)) < _SMALL
    return ("less", "least") if small else ("full", "less")


def has_gaps(state: State, x: Any, y: Any) -> bool:
    """Whether any sample is invalid, among these or those that the state still holds."""
    held = any(np.asarray(each).any() for each in (state.missing, state.pending_invalid))
    return held or not (is_valid(np.asarray(x)).all() and is_valid(np.asarray(y)).all())


def piece_size(model: Harmonium) -> int:
    """Outside a transformation, signals go through in pieces, so that all lengths compile once."""
    return 1024 * model.filterbank.hop_size


def error_of(x: Any, y: Any, estimate: Any) -> Any:
    """`y − estimate`, and zero where a sample is invalid. NumPy arrays stay on the host."""
    xp = np if isinstance(estimate, np.ndarray) else jnp
    return xp.where(is_valid(x).all(axis=1) & is_valid(y), y - estimate, 0)


def consume(
    model: Harmonium,
    state: State,
    x: Array,
    y: Array,
    length: Int[Array, ""] | int,
    gaps: bool = True,
) -> tuple[State, Float[Array, " samples"], Int[Array, ""], Int[Array, ""]]:
    """Scans the whole hops. Returns the late estimate, how much of it is real, and the faults."""
    states.check_state(model, state, x.shape[1])
    state, hops, invalid = pipeline.enqueue(state, x, y, length)
    state, estimate, _, failed = schedule.advance(model, state, hops._replace(gaps=gaps))
    return state, estimate, jnp.asarray(hops.num_hops * model.hop_size), invalid + failed


def consume_valid(model: Harmonium, state: State, x: Array, y: Array, length: Array) -> Any:
    """`consume` where `has_gaps` is false, which is a smaller program."""
    return consume(model, state, x, y, length, gaps=False)


def finish(model: Harmonium, state: State) -> tuple[Float[Array, " window"], Array]:
    """The estimate that is still inside the filterbank, and the map.

    The frames that reach past the end hold a cut-off target, so the frozen model predicts them.
    """
    bank, frozen = model.filterbank, freezing.freeze(model, state, hasty=True)
    front_end = learning.running_model(model, state.learner).features
    pending = monitoring.fill(state.monitor, state.pending, state.pending_invalid)[:, :-1]
    _, pending, _ = running.extend(front_end, state.features, pending)
    past = recording.latest(state.record.current)[bank.latency :, :-1]
    known = jnp.concatenate([past, state.analysis[:, :-1], pending])
    channels = freezing.mirror(known, len(known) - len(pending) + state.num_pending, bank.latency)
    estimate = freezing.predict(model, frozen, channels)
    tail = bank.synthesize_step(state.synthesis, estimate)[1]
    return tail, maps.dependency_map(model, state, frozen)
