"""Calls the canceller on a few hops at a time, where the call costs more than the arithmetic."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from harmonium_jax.echo.canceller import EchoCanceller, EchoState, compiled_step
from harmonium_jax.echo.linear import BLOCK_HOPS

_FEW_HOPS = 4
_SMALL = 4096  # Arrays of one type with fewer entries travel together.


class _Layout(NamedTuple):
    """Packs a pytree into a short list of arrays: each one costs microseconds in every call."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]  # The leaves in each packed array.

    @classmethod
    def of(cls, tree: PyTree) -> "_Layout":
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[int | str, list[int]] = {}
        for index, leaf in enumerate(leaves):
            key = str(jnp.result_type(leaf)) if np.size(leaf) < _SMALL else index
            groups.setdefault(key, []).append(index)
        return cls(structure, tuple(map(np.shape, leaves)), tuple(map(tuple, groups.values())))

    def pack(self, tree: PyTree, xp: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [xp.concatenate([xp.ravel(leaves[i]) for i in group]) for group in self.groups]

    def unpack(self, packed: list[Any]) -> PyTree:
        leaves = {}
        for group, joined in zip(self.groups, packed, strict=True):
            end = 0
            for index in group:
                start, end = end, end + math.prod(self.shapes[index])
                leaves[index] = joined[start:end].reshape(self.shapes[index])
        return jax.tree.unflatten(self.structure, [leaves[index] for index in sorted(leaves)])


class Dispatcher:
    """Holds a canceller's state on the device, and updates it in place."""

    _packed: list[Any]

    def __init__(self, canceller: EchoCanceller, state: EchoState, num_references: int) -> None:
        self._canceller, self._num_references = canceller, num_references
        self._hop = canceller.hop_size
        settings, self._layout = _Layout.of(canceller), _Layout.of(state)
        self._settings = jax.device_put(settings.pack(canceller, np))
        self._step = _packed_step(settings, self._layout, num_references)
        self._hold(state)

    @property
    def state(self) -> EchoState:
        """A copy on the host, since the next step overwrites the original."""
        return self._layout.unpack([np.array(x) for x in self._packed])

    def step(self, samples: Float[np.ndarray, "samples channels"]) -> list[np.ndarray]:
        """Takes whole hops of the references and microphones side by side. Returns pieces."""
        hop, split, outputs = self._hop, self._num_references, []
        whole = len(samples) // (BLOCK_HOPS * hop) * BLOCK_HOPS * hop
        if whole:
            state = self.state
            for block in samples[:whole].reshape(-1, BLOCK_HOPS * hop, samples.shape[1]):
                state, output = compiled_step(self._canceller, state, *np.hsplit(block, [split]))
                outputs.append(np.asarray(output))
            self._hold(state)
        for start in range(whole, len(samples), _FEW_HOPS * hop):
            piece = samples[start : start + _FEW_HOPS * hop]
            message = np.zeros((_FEW_HOPS * hop + 1, piece.shape[1]), piece.dtype)
            message[: len(piece)], message[-1, 0] = piece, len(piece) // hop
            self._packed, output = self._step(self._settings, self._packed, message)
            outputs.append(np.asarray(output)[: len(piece)])
        return outputs

    def _hold(self, state: EchoState) -> None:
        self._packed = [jnp.array(x) for x in self._layout.pack(state, np)]


@functools.lru_cache(maxsize=32)
def _packed_step(settings: _Layout, layout: _Layout, split: int) -> Callable[..., Any]:
    def step(weights: list[Any], packed: list[Any], message: Any) -> tuple[list[Any], Any]:
        """The message's last row says how many of its hops to take."""
        canceller = settings.unpack(weights)
        hops = message[:-1].reshape(_FEW_HOPS, canceller.hop_size, -1)

        def advance(index: Any, carry: Any) -> Any:
            state, output = canceller.step(carry[0], hops[index, :, :split], hops[index, :, split:])
            return state, carry[1].at[index].set(output)

        start = layout.unpack(packed), jnp.zeros_like(hops[..., split:])
        state, output = jax.lax.fori_loop(0, message[-1, 0].astype(int), advance, start)
        return layout.pack(state, jnp), output.reshape(-1, output.shape[-1])

    return jax.jit(step, donate_argnums=1)
