"""The canceller as the command runs it: one compiled step, on blocks of one size."""

import os
from typing import Any

import numpy as np

from harmonium_jax._internal.pieces import compile_step
from harmonium_jax.echo.canceller import BLOCK_HOPS, EchoCanceller
from harmonium_jax.files.audio.sound import Block

# Up to this many microphone samples, less optimisation saves more time than a few runs lose.
_SHORT = 3_000_000
# These spare a third of what is left. XLA takes them only for the whole process, as it starts.
_HASTE = "--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling"


class Program:
    """Cancels blocks of `block_size` samples, `latency` late. The status follows each block.

    Args:
        settings: Those of `EchoCanceller`.
        channels: The numbers of references and of microphones.
        length: The samples to come, in each channel.
    """

    def __init__(self, settings: dict[str, Any], channels: tuple[int, int], length: int) -> None:
        short = length * channels[1] < _SHORT and settings["preset"] != "paper"
        if short:
            os.environ.setdefault("XLA_FLAGS", _HASTE)
        self._canceller = canceller = EchoCanceller(**settings)
        self._state = canceller.init(*channels)
        self._step = compile_step(_step, "less" if short else "full")
        self.block_size, self.latency = BLOCK_HOPS * canceller.hop_size, canceller.latency
        self.delay, self.invalid_samples = 0.0, 0

    def process(self, reference: Block, microphone: Block) -> Block:
        self._state, output, delay = self._step(self._canceller, self._state, reference, microphone)
        self.delay, self.invalid_samples = float(delay), int(self._state.invalid_samples)
        return np.asarray(output)


def _step(canceller: EchoCanceller, state: Any, reference: Any, microphone: Any) -> Any:
    state, output = canceller.step(state, reference, microphone)
    return state, output, canceller.delay(state)[0]
