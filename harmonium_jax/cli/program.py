"""The canceller as one exported program, so that a later run needs neither Flax nor a trace."""

import io
import os
from pathlib import Path
from typing import Any

import jax
import jax.export
import numpy as np

from harmonium_jax._internal import cache
from harmonium_jax._internal.effort import compiler_options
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
        weights = settings.get("weights") and cache.digest(Path(settings["weights"]).read_bytes())
        subject = settings | {"weights": weights}, channels
        content = cache.remember("cancel", subject, lambda: _export(settings, channels))
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            program, sizes, *self._state = archive.values()
        self.block_size, self.latency = sizes.tolist()
        self.delay, self.invalid_samples = 0.0, 0

        options = compiler_options("less" if short else "full")
        step = jax.jit(jax.export.deserialize(bytearray(program)).call, compiler_options=options)
        blocks = (np.zeros((self.block_size, count), np.float32) for count in channels)
        self._step = step.lower(self._state, *blocks).compile()

    def process(self, reference: Block, microphone: Block) -> Block:
        self._state, output, delay, invalid = self._step(self._state, reference, microphone)
        self.delay, self.invalid_samples = float(delay), int(invalid)
        return np.asarray(output)


def _export(settings: dict[str, Any], channels: tuple[int, int]) -> bytes:
    """An archive of the program, with its weights inside, its two sizes, and its first state."""
    from harmonium_jax.echo.canceller import BLOCK_HOPS, EchoCanceller

    canceller = EchoCanceller(**settings)
    start, structure = jax.tree.flatten(canceller.init(*channels))
    start, size = jax.device_get(start), BLOCK_HOPS * canceller.hop_size

    def step(leaves: list[Any], reference: Any, microphone: Any) -> tuple[Any, ...]:
        state, output = canceller.step(jax.tree.unflatten(structure, leaves), reference, microphone)
        return jax.tree.leaves(state), output, canceller.delay(state)[0], state.invalid_samples

    blocks = (np.zeros((size, count), np.float32) for count in channels)
    program = np.frombuffer(jax.export.export(jax.jit(step))(start, *blocks).serialize(), np.uint8)
    np.savez(archive := io.BytesIO(), program, [size, canceller.latency], *start)
    return archive.getvalue()
