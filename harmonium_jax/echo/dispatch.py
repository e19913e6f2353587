"""Calls the canceller on a few hops at a time, where the call costs more than the arithmetic."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from harmonium_jax._internal.effort import compiler_options
from harmonium_jax._internal.pieces import compile_step, cut
from harmonium_jax.echo import corrections
from harmonium_jax.echo.canceller import EchoCanceller
from harmonium_jax.echo.host import block_step
from harmonium_jax.echo.linear import BLOCK_HOPS
from harmonium_jax.echo.state import EchoState

_correct = compile_step(corrections.correct, "least")
_SCORE_UNITS = 2**16  # The summary is of integers.
_FEW_HOPS = 4
_SMALL = 4096  # Arrays of one type with fewer entries travel together.


class StreamState(NamedTuple):
    """The canceller's state, and the samples that wait for a whole hop.

    The first `waiting` rows of the inputs are yet to be processed, and the rows of `output`
    after those are yet to be returned.
    """

    canceller: EchoState
    reference: Float[Any, "hop-1 references"]
    microphone: Float[Any, "hop-1 microphones"]
    output: Float[Any, "hop-1 microphones"]
    waiting: Any


class _Layout(NamedTuple):
    """Packs a pytree into a short list of arrays: each one costs microseconds in every call.

    Leaves that are no arrays, such as a front end's functions, stay in the layout.
    """

    structure: Any
    leaves: tuple[Any, ...]  # An array is here as its shape.
    groups: tuple[tuple[int, ...], ...]  # The leaves in each packed array.

    @classmethod
    def of(cls, tree: PyTree) -> "_Layout":
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[int | str, list[int]] = {}
        for index, leaf in enumerate(leaves):
            if eqx.is_array(leaf):
                key = str(jnp.result_type(leaf)) if leaf.size < _SMALL else index
                groups.setdefault(key, []).append(index)
                leaves[index] = leaf.shape
        return cls(structure, tuple(leaves), tuple(map(tuple, groups.values())))

    def pack(self, tree: PyTree, xp: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [xp.concatenate([xp.ravel(leaves[i]) for i in group]) for group in self.groups]

    def unpack(self, packed: list[Any]) -> PyTree:
        leaves = list(self.leaves)
        for group, joined in zip(self.groups, packed, strict=True):
            end = 0
            for index in group:
                start, end = end, end + math.prod(self.leaves[index])
                leaves[index] = joined[start:end].reshape(self.leaves[index])
        return jax.tree.unflatten(self.structure, leaves)


class _Progress(NamedTuple):
    """All that a chunk changes."""

    packed: list[Any]
    summary: Any  # `_summarize` of the state
    waiting: np.ndarray  # samples that do not yet fill a hop
    output: np.ndarray  # samples that are not yet due
    hops: int = 0


class Dispatcher:
    """Gathers samples into hops, and keeps a canceller's state on the device.

    Nothing is overwritten, and a chunk takes effect in one assignment. So any thread may read the
    status, and a chunk that is interrupted, as by Ctrl-C, is either taken whole or not at all.
    """

    def __init__(self, canceller: EchoCanceller, state: StreamState) -> None:
        self._canceller, self._hop = canceller, canceller.hop_size
        self._split, waiting = state.reference.shape[1], int(state.waiting)
        self.channels = self._split, state.microphone.shape[1]
        settings, self._layout = _Layout.of(canceller), _Layout.of(state.canceller)
        self._settings = jax.device_put(settings.pack(canceller, np))
        self._step = _packed_step(settings, self._layout, self._split)
        self._block_step = block_step(canceller)
        samples = np.hstack([state.reference, state.microphone])[:waiting]
        output = np.array(state.output)[waiting:]
        self._progress = _Progress(*self._pack(state.canceller), samples, output)

    @classmethod
    def start(
        cls, canceller: EchoCanceller, num_references: int, num_microphones: int
    ) -> "Dispatcher":
        x, y = (
            np.zeros((canceller.hop_size - 1, count), np.float32)
            for count in (num_references, num_microphones)
        )
        state = canceller.init(num_references, num_microphones)
        return cls(canceller, StreamState(state, x, y, y, 0))

    @property
    def state(self) -> StreamState:
        """A copy on the host."""
        packed, _, waiting, output, _ = self._progress
        inputs = np.hsplit(np.pad(waiting, [(0, len(output)), (0, 0)]), [self._split])
        output = np.pad(output, [(len(waiting), 0), (0, 0)])
        count = np.asarray(len(waiting), np.int32)
        return StreamState(self._unpack(packed), inputs[0], inputs[1], output, count)

    @property
    def delay(self) -> float:
        hops = int(np.asarray(self._progress.summary)[0])
        return hops * self._hop / self._canceller.sample_rate

    @property
    def invalid_samples(self) -> int:
        _, summary, waiting, *_ = self._progress
        return int(np.asarray(summary)[1] + np.sum(~np.isfinite(waiting)))

    @property
    def status(self) -> tuple[float, float]:
        """That of `corrections.status`."""
        lag, confidence = np.asarray(self._progress.summary)[2:]
        return lag, confidence / _SCORE_UNITS

    @property
    def waiting(self) -> int:
        """Samples that do not yet fill a hop."""
        return len(self._progress.waiting)

    @property
    def hops(self) -> int:
        """How many it has processed."""
        return self._progress.hops

    @contextlib.contextmanager
    def whole_or_not_at_all(self) -> Iterator[None]:
        """Makes several calls as one chunk."""
        before = self._progress
        try:
            yield
        except BaseException:
            self._progress = before
            raise

    def correct(
        self, action: float, lag: float, early: Float[np.ndarray, "hop references"]
    ) -> None:
        """Calls `corrections.correct`."""
        arguments = self._unpack(self._progress.packed), np.float32(action), np.float32(lag), early
        packed, summary = self._pack(_correct(self._canceller, *arguments))
        self._progress = self._progress._replace(packed=packed, summary=summary)

    def process(
        self, x: Float[np.ndarray, "n references"], y: Float[np.ndarray, "n microphones"]
    ) -> Float[np.ndarray, "n microphones"]:
        (packed, summary, waiting, output, done), hop, split = (
            self._progress,
            self._hop,
            self._split,
        )
        samples = np.empty((len(waiting) + len(y), waiting.shape[1]), y.dtype)
        samples[: len(waiting)] = waiting
        samples[len(waiting) :, :split], samples[len(waiting) :, split:] = x, y
        blocks, hops = (len(samples) // size * size for size in (BLOCK_HOPS * hop, hop))

        outputs = [output]
        if blocks:
            state = self._unpack(packed)
            for _, pair in cut(BLOCK_HOPS * hop, *np.hsplit(samples[:blocks], [split])):
                state, block = self._block_step(state, *pair)
                outputs.append(np.asarray(block))
            packed, summary = self._pack(state)
        for start in range(blocks, hops, _FEW_HOPS * hop):
            piece = samples[start : min(start + _FEW_HOPS * hop, hops)]
            message = np.zeros((_FEW_HOPS * hop + 1, piece.shape[1]), piece.dtype)
            message[: len(piece)], message[-1, 0] = piece, len(piece) // hop
            packed, output, summary = self._step(self._settings, packed, message)
            outputs.append(np.asarray(output)[: len(piece)])
        ready = np.concatenate(outputs)
        left = samples[hops:].copy(), ready[len(y) :].copy()
        self._progress = _Progress(packed, summary, *left, done + hops // hop)
        return ready[: len(y)]

    def _pack(self, state: EchoState) -> tuple[list[Any], np.ndarray]:
        return jax.device_put(self._layout.pack(state, np)), _summarize(state, np)

    def _unpack(self, packed: list[Any]) -> EchoState:
        return self._layout.unpack([np.array(x) for x in packed])


def _summarize(state: EchoState, xp: Any) -> Any:
    """The first microphone's delay in hops, the count of invalid samples, and the status."""
    tracker = state.microphones.linear.tracker
    peak = xp.ravel(tracker.peak)
    lag, confidence = corrections.status(peak, xp.ravel(tracker.confidence))
    score = (_SCORE_UNITS * confidence).astype(peak.dtype)
    return xp.stack([peak[0], xp.asarray(state.invalid_samples), lag, score])


@functools.lru_cache(maxsize=32)
def _packed_step(settings: _Layout, layout: _Layout, split: int) -> Callable[..., Any]:
    def step(weights: list[Any], packed: list[Any], message: Any) -> tuple[list[Any], Any, Any]:
        """The message's last row says how many of its hops to take."""
        canceller = settings.unpack(weights)
        hops = message[:-1].reshape(_FEW_HOPS, canceller.hop_size, -1)

        def advance(index: Any, carry: Any) -> Any:
            state, output = canceller.step(carry[0], hops[index, :, :split], hops[index, :, split:])
            return state, carry[1].at[index].set(output)

        start = layout.unpack(packed), jnp.zeros_like(hops[..., split:])
        state, output = jax.lax.fori_loop(0, message[-1, 0].astype(int), advance, start)
        return layout.pack(state, jnp), output.reshape(-1, output.shape[-1]), _summarize(state, jnp)

    options = compiler_options("full")
    if options:  # Splitting sums this short only adds kernels, and buffers to set up in each call.
        options = options | {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
    return jax.jit(step, compiler_options=options)
