"""The canceller for live audio: NumPy chunks of any size in, as many samples out."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from harmonium_jax.echo.canceller import EchoCanceller, EchoState, check_channels, check_signals
from harmonium_jax.echo.dispatch import Dispatcher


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


class EchoStream:
    """Runs an `EchoCanceller` on chunks of any size, and keeps its state between them.

    The output is that of `cancel_echo`, `latency` samples late. The first chunk of each kind
    (short, and a second or more) compiles, so call `warm_up` before a live stream starts.

    Args:
        canceller: The default is `EchoCanceller()`, for 16 kHz.
        state: An earlier stream's `state`, to go on from there.

    Example:
        >>> stream = hj.EchoStream(hj.EchoCanceller(sample_rate=16000))
        >>> stream.process(np.zeros(160), np.zeros(160)).shape, stream.latency
        ((160,), 511)
    """

    _channels: tuple[int, int]
    _hop: int  # The canceller's property takes microseconds to read.
    _waiting: Float[np.ndarray, "samples references+microphones"]
    _output: Float[np.ndarray, "samples microphones"]

    def __init__(
        self, canceller: EchoCanceller | None = None, *, state: StreamState | None = None
    ) -> None:
        if not (canceller is None or isinstance(canceller, EchoCanceller)):
            raise TypeError(f"canceller={canceller!r} is no EchoCanceller: pass one, or nothing.")
        self.canceller = EchoCanceller() if canceller is None else canceller
        self._dispatcher: Dispatcher | None = None
        self._flat_output = True
        if state is not None:
            self._restore(state)

    @property
    def latency(self) -> int:
        """Samples by which the output lags the microphone: under 32 ms."""
        return self.canceller.latency + self.canceller.hop_size - 1

    @property
    def state(self) -> StreamState | None:
        """A pytree of arrays, which `hj.save` stores. It is None until the first chunk."""
        if self._dispatcher is None:
            return None
        waiting = len(self._waiting)
        inputs = np.pad(self._waiting, [(0, len(self._output)), (0, 0)])
        reference, microphone = np.hsplit(inputs, [self._channels[0]])
        output = np.pad(self._output, [(waiting, 0), (0, 0)])
        count = np.asarray(waiting, np.int32)
        return StreamState(self._dispatcher.state, reference, microphone, output, count)

    @property
    def delay(self) -> float:
        """The echo's lag behind the reference at the first microphone, in seconds."""
        if self._dispatcher is None:
            return 0.0
        return float(self.canceller.delay(self._dispatcher.state)[0])

    @property
    def invalid_samples(self) -> int:
        """How many input samples so far were NaN or infinite, and were taken as zero."""
        if self._dispatcher is None:
            return 0
        return int(self._dispatcher.state.invalid_samples + np.sum(~np.isfinite(self._waiting)))

    def warm_up(self, num_references: int = 1, num_microphones: int = 1) -> None:
        """Compiles the step for short chunks, and leaves this stream as it is."""
        hop = self.canceller.hop_size
        EchoStream(self.canceller).process(
            np.zeros((hop, num_references)), np.zeros((hop, num_microphones))
        )

    def process(self, reference: ArrayLike, microphone: ArrayLike) -> Float[np.ndarray, "n ..."]:
        """Takes the next samples of both signals, and returns as many of the output."""
        x, y = _as_chunks(reference, microphone)
        length = len(y)
        if not length:
            return y.copy()
        channels = x.size // length, y.size // length
        if self._dispatcher is None:
            self._dispatcher = self._start(self.canceller.init(*channels), channels)
        if channels != self._channels:
            check_channels(self._dispatcher.state, *channels)

        waiting = len(self._waiting)
        samples = np.empty((waiting + length, sum(channels)), y.dtype)
        samples[:waiting] = self._waiting
        samples[waiting:, : channels[0]] = x.reshape(length, -1)
        samples[waiting:, channels[0] :] = y.reshape(length, -1)
        whole = len(samples) - len(samples) % self._hop
        output = np.concatenate([self._output, *self._dispatcher.step(samples[:whole])])
        self._waiting, self._output = samples[whole:].copy(), output[length:].copy()
        self._flat_output = y.ndim == 1
        return output[:length].reshape(y.shape)

    def flush(self) -> Float[np.ndarray, "latency ..."]:
        """The last `latency` samples, as they are if silence follows. The stream can go on."""
        if self._dispatcher is None:
            return np.zeros(self.latency, np.float32)
        silence = (np.zeros((self.latency, count)) for count in self._channels)
        output = EchoStream(self.canceller, state=self.state).process(*silence)
        return output[:, 0] if self._flat_output and output.shape[1] == 1 else output

    def _start(self, state: EchoState, channels: tuple[int, int]) -> Dispatcher:
        self._channels, self._hop = channels, self.canceller.hop_size
        self._waiting = np.zeros((0, sum(channels)), np.float32)
        self._output = np.zeros((self._hop - 1, channels[1]), np.float32)
        return Dispatcher(self.canceller, state, channels[0])

    def _restore(self, state: StreamState) -> None:
        if not isinstance(state, StreamState):
            raise TypeError(f"state is a {type(state).__name__}: pass an EchoStream's state.")
        channels = state.reference.shape[1], state.microphone.shape[1]
        states = self.canceller.init(*channels), state.canceller
        needed, found = ([np.shape(x) for x in jax.tree.leaves(s)] for s in states)
        if needed != found:
            raise ValueError("state comes from a canceller with other settings: pass that one.")
        self._dispatcher = self._start(state.canceller, channels)
        waiting = int(state.waiting)
        self._waiting = np.hstack([state.reference, state.microphone])[:waiting]
        self._output = np.array(state.output)[waiting:]


def _as_chunks(reference: Any, microphone: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two float arrays of one length. The usual kind skips the full checks, which take long."""
    if (
        type(reference) is type(microphone) is np.ndarray
        and reference.dtype == microphone.dtype == np.float32
        and reference.ndim == 1
        and reference.shape == microphone.shape
    ):
        return reference, microphone
    if np.shape(reference)[:1] == np.shape(microphone)[:1] == (0,):
        return np.asarray(reference, np.float32), np.asarray(microphone, np.float32)
    x, y = check_signals(reference, microphone)
    return np.asarray(x), np.asarray(y)
