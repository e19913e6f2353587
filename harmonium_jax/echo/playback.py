"""The queue between `play` and `capture`, and the host's part in keeping it aligned.

export/live.c does the same in C. What to do is decided for both by `realignment`.
"""

import collections
import threading
from typing import Any

import numpy as np
from jaxtyping import Float

from harmonium_jax._internal.pieces import compile_step
from harmonium_jax.echo import realignment
from harmonium_jax.echo.dispatch import Dispatcher
from harmonium_jax.echo.realignment import ADVANCE, HISTORY, JUMP, KEEP, PERIOD, Decision
from harmonium_jax.echo.search import COARSE, WINDOW

Samples = Float[np.ndarray, "samples channels"]


class PlaybackQueue:
    """Samples in order, put in and taken out in any sizes, from any threads.

    The last `history` samples that were taken are kept, with any silence that stood in for them.
    """

    def __init__(self, history: int) -> None:
        self._waiting: collections.deque[Samples] = collections.deque()
        self._taken: collections.deque[Samples] = collections.deque()
        self._lock = threading.Lock()
        self._length, self._kept, self._history = 0, 0, history

    def __len__(self) -> int:
        return self._length

    def put(self, chunk: Samples) -> None:
        copy = chunk.copy()  # The caller may use its buffer again.
        with self._lock:
            self._waiting.append(copy)
            self._length += len(copy)

    def take(self, length: int, num_channels: int) -> Samples:
        """The oldest samples, and silence for any that are lacking."""
        taken, count = np.zeros((length, num_channels), np.float32), 0
        with self._lock:
            while self._waiting and count < length:
                chunk = self._waiting.popleft()
                used = min(len(chunk), length - count)
                taken[count : count + used] = chunk[:used]
                count += used
                if used < len(chunk):
                    self._waiting.appendleft(chunk[used:])
            self._length -= count
            self._taken.append(taken)
            self._kept += length
            while self._kept - len(self._taken[0]) >= self._history:
                self._kept -= len(self._taken.popleft())
        return taken

    def rewind(self, length: int) -> None:
        """Puts back samples that were taken."""
        with self._lock:
            while self._taken and length:
                chunk = self._taken.pop()
                if length < len(chunk):
                    self._taken.append(chunk[:-length])
                self._waiting.appendleft(chunk := chunk[-length:])
                length -= len(chunk)
                self._length, self._kept = self._length + len(chunk), self._kept - len(chunk)

    def peek(self, start: int, length: int, num_channels: int) -> Samples:
        """From `start` samples after the next to be taken, with silence where none are known."""
        with self._lock:
            chunks, place = [*self._taken, *self._waiting], -self._kept - start
        window = np.zeros((length, num_channels), np.float32)
        for chunk in chunks:
            if place >= length:
                break
            if place + len(chunk) > 0:
                window[max(place, 0) : place + len(chunk)] = chunk[max(-place, 0) : length - place]
            place += len(chunk)
        return window

    def clear(self) -> None:
        with self._lock:
            self._waiting.clear()
            self._length = 0


class Aligner:
    """Feeds a canceller from a queue, and carries out the rule at the end of each period."""

    def __init__(self, canceller: Any) -> None:
        self._hop, self._reach = canceller.hop_size, canceller.linear.tracker.max_delay
        self.queue = PlaybackQueue((self._reach + HISTORY) * self._hop)
        self.realignments = 0
        self._state: Any = None
        self._decision = Decision(*np.zeros(5))
        self._period: list[tuple[Samples, Samples, int]] = []

    def warm_up(self, dispatcher: Dispatcher) -> None:
        """Runs every compiled function once, at the cost of the dispatcher's state."""
        self.capture(dispatcher, np.zeros((PERIOD * self._hop, dispatcher.channels[1]), np.float32))
        dispatcher.correct(KEEP, 0, self.queue.take(self._hop, dispatcher.channels[0]))

    def capture(self, dispatcher: Dispatcher, microphone: Samples) -> Samples:
        outputs, references = [], dispatcher.channels[0]
        with dispatcher.whole_or_not_at_all():
            while len(microphone):
                length = (PERIOD - dispatcher.hops % PERIOD) * self._hop - dispatcher.waiting
                y, microphone = microphone[:length], microphone[length:]
                outputs.append(dispatcher.process(self.queue.take(len(y), references), y))
                self._period.append((y.copy(), outputs[-1].copy(), len(self.queue)))
                if len(y) == length:
                    period, self._period = self._period, []
                    self._follow(self._decide(dispatcher, period), dispatcher)
        return outputs[0] if len(outputs) == 1 else np.concatenate(outputs)

    def _decide(self, dispatcher: Dispatcher, period: list[Any]) -> Decision:
        hop, (*signals, lengths) = self._hop, zip(*period, strict=True)
        y, output = (np.concatenate(each).ravel() for each in signals)
        references, microphones = dispatcher.channels
        if len(y) != PERIOD * hop * microphones:  # Some of the period went to `process`.
            y = np.zeros(PERIOD * hop * microphones, np.float32)
        window, start = _NO_WINDOW, int(self._decision.start) * hop
        with np.errstate(all="ignore"):  # The rule takes invalid samples as zero.
            if self._decision.searching:
                window = _coarse(self.queue.peek(start, WINDOW * hop, references), WINDOW, hop)
            levels = lengths[-1] // hop, min(lengths) // hop
            numbers = y @ y, output @ output, *dispatcher.status, *levels
            report = np.concatenate([numbers, _coarse(y, PERIOD, hop), window], dtype=np.float32)
        state = _start() if self._state is None else self._state
        self._state, decision = _step(state, report, np.float32(self._reach))
        self._decision = Decision(*np.asarray(decision))
        return self._decision

    def _follow(self, decision: Decision, dispatcher: Dispatcher) -> None:
        if decision.action not in (ADVANCE, JUMP):
            return
        channels, length = dispatcher.channels[0], int(decision.move) * self._hop
        early = np.zeros((self._hop, channels), np.float32)
        if decision.action == ADVANCE:
            early = self.queue.take(self._hop, channels)
        elif length > 0:
            self.queue.take(length, channels)
        else:
            self.queue.rewind(-length)
        dispatcher.correct(float(decision.action), float(decision.lag), early)
        self.realignments += 1


_NO_WINDOW = np.zeros(WINDOW * COARSE, np.float32)
_start, _step = compile_step(realignment.init, "least"), compile_step(realignment.step_flat)


def _coarse(samples: np.ndarray, hops: int, hop: int) -> Float[np.ndarray, " hops*coarse"]:
    """Sums over the channels, and over `COARSE` runs of samples in each hop."""
    rows = samples.reshape(hops, -1)
    starts = np.arange(COARSE) * hop // COARSE * (rows.shape[1] // hop)
    return np.add.reduceat(rows, starts, axis=1).ravel()
