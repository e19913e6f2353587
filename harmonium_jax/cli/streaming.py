"""`hj.identify` on signals too long to hold: the same numbers, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harmonium_jax._internal.pieces import pad_samples
from harmonium_jax._internal.progress import progress
from harmonium_jax.cli.inputs import Signal
from harmonium_jax.cli.summary import Summary
from harmonium_jax.files.audio.blocks import regroup, shift
from harmonium_jax.model import Harmonium
from harmonium_jax.model._identify import consume_piece, error_of, finish, piece_size
from harmonium_jax.model._state import State


class Run(NamedTuple):
    summary: Summary
    state: State
    dependency_map: np.ndarray
    invalid_samples: int


def identify_in_blocks(
    model: Harmonium, state: State, x: Signal, y: Signal, show_progress: bool
) -> Run:
    size, length = piece_size(model), y.num_samples
    lateness, invalid_samples, dependency_map = model.latency + int(state.num_pending), 0, None

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return zip(*(regroup(each.blocks(), size, length) for each in (x, y)), strict=True)

    def late_estimates() -> Iterator[np.ndarray]:
        nonlocal state, invalid_samples, dependency_map
        for inputs, output in pairs():
            state, estimate, invalid = consume_piece(
                model, state, len(output), *(pad_samples(s, size) for s in (inputs, output[:, 0]))
            )
            invalid_samples += invalid
            yield estimate[:, None]
        tail, dependency_map = finish(model, state)
        yield np.asarray(tail)[:, None]

    summary, late = Summary(length), late_estimates()
    with progress("Identifying", length, show_progress) as advance:
        estimates = regroup(shift(late, lateness), size, length)
        for (inputs, output), estimate in zip(pairs(), estimates, strict=True):
            summary.add(
                np.hstack(
                    [inputs[:, :1], output, error_of(inputs, output[:, 0], estimate[:, 0])[:, None]]
                )
            )
            advance(len(output))
    for _ in late:  # With no latency, the estimate is whole before the map has been read.
        pass
    return Run(summary, state, np.asarray(dependency_map), invalid_samples)
