"""`hj.identify` on signals too long to hold: the same numbers, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harmonium_jax._internal.progress import progress
from harmonium_jax.cli.records import Signal
from harmonium_jax.cli.summary import Summary
from harmonium_jax.files.audio.blocks import regroup, shift
from harmonium_jax.model import Harmonium
from harmonium_jax.model.drivers import runs
from harmonium_jax.model.states import State


class Run(NamedTuple):
    summary: Summary
    state: State
    dependency_map: np.ndarray
    invalid_samples: int


def identify_in_blocks(
    model: Harmonium, state: State, x: Signal, y: Signal, show_progress: bool
) -> Run:
    size, length, run = runs.piece_size(model), y.num_samples, runs.Run(model, state, y.num_samples)

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        inputs, outputs = (regroup(each.blocks(), size, length) for each in (x, y))
        return zip(inputs, (output[:, 0] for output in outputs), strict=True)

    summary, late = Summary(length), run.late_estimates(pairs())
    with progress("Identifying", length, show_progress) as advance:
        estimates = regroup(shift(late, run.lateness), size, length)
        for (inputs, output), estimate in zip(pairs(), estimates, strict=True):
            error = runs.error_of(output, estimate)
            summary.add(np.column_stack([inputs[:, 0], output, error]))
            advance(len(output))
    for _ in late:  # With no latency, the estimate is whole before the last update is made.
        pass
    dependency_map = np.asarray(run.dependency_map())
    return Run(summary, run.state, dependency_map, run.invalid_samples)
