"""The checkpoint from which an interrupted training run goes on."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from harmonium_jax._internal.paths import PathLike, check_outputs
from harmonium_jax._internal.weights import read_weights, write_weights


class Checkpoint:
    """A file beside a run's `output`, kept until the run ends.

    Making one refuses a run that could not end in `output`, or has nothing to resume from.
    """

    def __init__(self, output: PathLike, resume: bool) -> None:
        self._output, self._resume = output, resume
        self._path = Path(f"{os.fspath(output)}.checkpoint")
        check_outputs([output, self._path], [])
        if resume and not self._path.exists():
            raise ValueError(
                f"resume needs {self._path}, which does not exist: start without resume."
            )

    def start(self, fresh: PyTree, settings: list[int]) -> PyTree:
        """The state to start from. `settings` are what a resumed run must share with the first."""
        self._settings = jnp.array(settings)
        if not self._resume:
            return fresh
        try:
            saved, state = read_weights(self._path, (self._settings, fresh))
        except ValueError:
            saved = None
        if saved is None or not np.array_equal(saved, self._settings):
            raise ValueError(
                f"{self._path} is damaged, or from a run with other settings or data: "
                "repeat those, or start without resume."
            )
        return state

    def save(self, state: PyTree) -> None:
        write_weights(self._path, (self._settings, state))

    def finish(self, weights: PyTree) -> None:
        """Writes the output, and removes the checkpoint."""
        write_weights(self._output, weights)
        self._path.unlink()
