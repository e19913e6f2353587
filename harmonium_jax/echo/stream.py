"""The canceller for live audio: chunks of any size in, as many samples out."""

import threading
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from harmonium_jax._internal import checks
from harmonium_jax.echo.canceller import EchoCanceller
from harmonium_jax.echo.chunks import Chunk, as_chunk, is_bytes, to_bytes
from harmonium_jax.echo.dispatch import Dispatcher, StreamState
from harmonium_jax.echo.host import off_mesh, on_one_device
from harmonium_jax.echo.playback import Aligner
from harmonium_jax.echo.state import take_over

Audio = ArrayLike | bytes | bytearray | memoryview


class EchoStream:
    """Runs an `EchoCanceller` on chunks of any size, and keeps its state between them.

    Give both signals to `process`, or give them apart to `play` and `capture`. The output is that
    of `cancel_echo`, `latency` samples late. Chunks are arrays, or bytes of 16-bit little-endian
    PCM, and a microphone chunk of bytes gives bytes. Any thread may call any method, and neither
    `play` nor the status (`delay`, `invalid_samples`, `queued`, `realignments`) waits for the
    canceller.

    The first chunk of each kind (short, and a second or more) compiles, so call `warm_up` before
    a live stream starts.

    Args:
        canceller: The default is `EchoCanceller()`, for 16 kHz.
        state: An earlier stream's `state`, to go on from there.
        num_references: The loudspeakers. By default the first chunk tells, and bytes are mono.
        num_microphones: Likewise, the microphones. Channels in bytes are interleaved.

    Example:
        >>> stream = hj.EchoStream(hj.EchoCanceller(sample_rate=16000))
        >>> stream.process(np.zeros(160), np.zeros(160)).shape, stream.latency
        ((160,), 511)
        >>> stream.play(bytes(2048))
        >>> len(stream.capture(bytes(320))), stream.queued
        (320, 864)
    """

    def __init__(
        self,
        canceller: EchoCanceller | None = None,
        *,
        state: StreamState | None = None,
        num_references: int | None = None,
        num_microphones: int | None = None,
    ) -> None:
        if not (canceller is None or isinstance(canceller, EchoCanceller)):
            raise TypeError(f"canceller={canceller!r} is no EchoCanceller: pass one, or nothing.")
        self.canceller = EchoCanceller() if canceller is None else canceller
        self._channels = {
            name: checks.check_integer(count, f"num_{name}s", 1, checks.MAX_CHANNELS)
            for name, count in (("reference", num_references), ("microphone", num_microphones))
            if count is not None
        }
        self._lock, self._aligner = threading.RLock(), Aligner(self.canceller)
        self._dispatcher: Dispatcher | None = None
        self._flat_output, self._bytes_output = True, False
        if state is not None:
            self._restore(state)

    @property
    def latency(self) -> int:
        """Samples by which the output lags the microphone: under 32 ms."""
        return self.canceller.latency + self.canceller.hop_size - 1

    @property
    def state(self) -> StreamState | None:
        """A pytree for `hj.save`, without queued playback. It is None until the first chunk."""
        with self._lock:
            return None if self._dispatcher is None else self._dispatcher.state

    @property
    def delay(self) -> float:
        """The echo's lag behind the reference at the first microphone, in seconds."""
        dispatcher = self._dispatcher
        return 0.0 if dispatcher is None else dispatcher.delay

    @property
    def invalid_samples(self) -> int:
        """How many input samples so far were NaN or infinite, and were taken as zero."""
        dispatcher = self._dispatcher
        return 0 if dispatcher is None else dispatcher.invalid_samples

    @property
    def queued(self) -> int:
        """Samples that `play` has queued, and `capture` has not yet reached."""
        return len(self._aligner.queue)

    @property
    def realignments(self) -> int:
        """How often `capture` has put the playback queue back in step with its echo."""
        return self._aligner.realignments

    def warm_up(
        self, num_references: int | None = None, num_microphones: int | None = None
    ) -> None:
        """Compiles all that short chunks need, and leaves this stream as it is."""
        counts = {"reference": num_references, "microphone": num_microphones}
        channels = [count or self._channels.get(name, 1) for name, count in counts.items()]
        with on_one_device():
            Aligner(self.canceller).warm_up(Dispatcher.start(off_mesh(self.canceller), *channels))

    def process(self, reference: Audio, microphone: Audio) -> Any:
        """Takes the next samples of both signals, and returns as many of the output."""
        x, y = self._read(reference, "reference"), self._read(microphone, "microphone")
        checks.check_same_length(x, y, "reference", "microphone")
        with self._lock:
            return self._cancel(x, y, is_bytes(microphone))

    def play(self, reference: Audio) -> None:
        """Queues what the loudspeakers are about to play."""
        x = self._read(reference, "reference")
        if len(x):
            self._aligner.queue.put(self._columns(x, "reference"))

    def capture(self, microphone: Audio) -> Any:
        """`process`, with as much of the queued playback, or silence where there is none.

        If the echo shows that the queue has fallen out of step, the queue is put right.
        """
        y = self._read(microphone, "microphone")
        with self._lock:
            return self._cancel(None, y, is_bytes(microphone))

    def clear_playback(self) -> None:
        """Drops the queued playback, for when it is cut short. What was learned stays."""
        self._aligner.queue.clear()

    def reset(self) -> None:
        """Starts a new call with the same channels. Nothing compiles again."""
        with self._lock:
            self._dispatcher, self._aligner = None, Aligner(self.canceller)

    def flush(self) -> Any:
        """The last `latency` samples, as they are if silence follows. The stream can go on."""
        if (state := self.state) is None:
            output = np.zeros((self.latency, self._channels.get("microphone", 1)), np.float32)
        else:
            silence = (np.zeros((self.latency, x.shape[1])) for x in state[1:3])
            output = EchoStream(self.canceller, state=state).process(*silence)
        if self._bytes_output:
            return to_bytes(output)
        return output[:, 0] if self._flat_output and output.shape[1] == 1 else output

    def _read(self, audio: Audio, name: str) -> Chunk:
        """A chunk with the stream's channels. One that is refused changes nothing."""
        chunk = as_chunk(audio, name, self._channels.get(name))
        if len(chunk) and name in self._channels:
            self._columns(chunk, name)
        return chunk

    def _columns(self, chunk: Chunk, name: str) -> Float[np.ndarray, "samples channels"]:
        """The first chunk of each signal settles its channels."""
        columns = chunk.reshape(len(chunk), -1)
        if columns.shape[1] != self._channels.setdefault(name, columns.shape[1]):
            raise ValueError(
                f"{name} has {columns.shape[1]} channel(s), and the stream is for "
                f"{self._channels[name]}: keep the channels, or make a stream with "
                f"num_{name}s={columns.shape[1]}."
            )
        return columns

    def _cancel(self, x: Chunk | None, y: Chunk, as_bytes: bool) -> Any:
        """Without `x`, the reference comes from the queue."""
        if not len(y):
            return b"" if as_bytes else y.copy()
        played = None if x is None else self._columns(x, "reference")
        heard = self._columns(y, "microphone")
        with on_one_device():
            if self._dispatcher is None:
                channels = self._channels.setdefault("reference", 1), heard.shape[1]
                self._dispatcher = Dispatcher.start(off_mesh(self.canceller), *channels)
            if played is None:
                output = self._aligner.capture(self._dispatcher, heard)
            else:
                output = self._dispatcher.process(played, heard)
        self._flat_output, self._bytes_output = y.ndim == 1, as_bytes
        return to_bytes(output) if as_bytes else output.reshape(y.shape)

    def _restore(self, state: StreamState) -> None:
        if not isinstance(state, StreamState):
            raise TypeError(f"state is a {type(state).__name__}: pass an EchoStream's state.")
        pair = (
            self._columns(state.reference, "reference"),
            self._columns(state.microphone, "microphone"),
        )
        canceller, state = off_mesh((self.canceller, state))
        with on_one_device():
            accepted = take_over(canceller, state.canceller, *(s.shape[1] for s in pair))
            self._dispatcher = Dispatcher(canceller, state._replace(canceller=accepted))
