"""A seeded simulation of an audio stack: two threads on two clocks, and what goes wrong in them."""

from typing import NamedTuple

import numpy as np
import soxr
from scipy.signal import oaconvolve

PLAY, CAPTURE = 0, 1


class Fault(NamedTuple):
    """What happens `at` seconds into the call, and lasts for `seconds`. The kinds are:

    - lost capture: the microphone's samples never arrive.
    - repeated capture: they arrive twice.
    - lost playback: samples were given to `play`, and the loudspeaker skipped them.
    - unreported playback: samples were sounded, and never given to `play`.
    - early playback: capture begins late.
    - capture stall: the capture thread stops, and then delivers its backlog.
    - playback stall: the loudspeaker falls silent, and then goes on.
    - late playback: the loudspeaker goes on, and the calls of `play` come in a burst.
    """

    kind: str = "none"
    seconds: float = 0.0
    at: float = 6.0


NO_FAULT = Fault()


class Call(NamedTuple):
    """The calls that a program would make, in order, as (PLAY or CAPTURE, 16-bit samples)."""

    events: list
    microphone: np.ndarray  # all that is captured
    recovery: int  # where in that the fault has ended


def simulate(seed, far_end, room, fault=NO_FAULT, *, rate=16_000, ppm=0, ahead=0.0, near_end=0):
    """Playback is `ppm` fast, and is queued `ahead` seconds before a live far end's would be.

    Each thread has chunks of an odd size, and calls that are up to 8 ms late. The loudspeaker's
    buffer adds 20 to 80 ms to the `room`, an impulse response, which is None for a headset.
    """
    random = np.random.default_rng(seed)
    start, length = round(fault.at * rate), round(fault.seconds * rate)
    buffer, clock = round(random.uniform(0.02, 0.08) * rate), 1 + ppm / 1e6
    given = sounded = far_end
    if fault.kind == "lost playback":
        sounded = np.delete(far_end, slice(start, start + length))
    elif fault.kind == "playback stall":
        sounded = np.insert(far_end, start, np.zeros(length))
    elif fault.kind == "unreported playback":
        given = np.delete(far_end, slice(start, start + length))

    size = int(min(len(sounded), len(far_end)) / clock) - 1
    microphone = 10 ** (-65 / 20) * random.standard_normal(size) + np.resize(near_end, size)
    if room is not None:
        heard = soxr.resample(sounded, rate * clock, rate) if ppm else sounded
        echo = oaconvolve(heard, np.pad(room, (buffer, 0)))[:size]
        microphone += echo * far_end.std() / echo.std()

    def chunks(kind, samples, due):
        """`due` gives the time of the call for a chunk's first and last sample."""
        step = round(random.uniform(0.004, 0.025) * rate) | 1
        firsts = np.arange(0, len(samples), step)
        times = due(firsts, firsts + step) + random.uniform(0, 0.008 * rate, len(firsts))
        pcm = np.round(32768 * samples).clip(-32768, 32767).astype("<i2")
        times = np.maximum.accumulate(times)
        return [(time, kind, pcm[n : n + step]) for time, n in zip(times, firsts, strict=True)]

    def held(times, kind):
        stalled = (fault.kind == kind) & (times >= start) & (times < start + length)
        return np.where(stalled, start + length, times)

    def play_due(first, _):
        if fault.kind == "lost playback":
            first = first - np.clip(first - start, 0, length)
        elif fault.kind in ("playback stall", "unreported playback"):
            first = first + length * (
                first >= start + ahead * rate * (fault.kind == "playback stall")
            )
        return held(first / clock - (0.008 + ahead) * rate, "late playback")

    index, recovery = np.arange(size), start + length
    if fault.kind == "lost capture":
        index, recovery = np.delete(index, slice(start, start + length)), start
    elif fault.kind == "repeated capture":
        index = np.insert(index, start, index[start - length : start])
    elif fault.kind == "early playback":
        index, recovery = index[length:], 0
    elif fault.kind == "lost playback":
        recovery = start

    def capture_due(_, last):
        return held(index[np.minimum(last, len(index) - 1)], "capture stall")

    plays, captures = chunks(PLAY, given, play_due), chunks(CAPTURE, microphone[index], capture_due)
    events = [event[1:] for event in sorted(plays + captures, key=lambda event: event[0])]
    return Call(events, microphone[index], recovery)


def run(stream, call):
    """The output of anything with `play` and `capture`, as floats."""
    outputs = [
        stream.capture(chunk.tobytes()) if kind == CAPTURE else stream.play(chunk.tobytes())
        for kind, chunk in call.events
    ]
    return np.frombuffer(b"".join(filter(None, outputs)), "<i2") / 32768


def removed(microphone, output, start, length):
    """In dB, up to 60."""
    heard, left = (np.sum(x[start : start + length] ** 2) for x in (microphone, output))
    return 10 * np.log10(heard / (left + 1e-6 * heard))


def pair_up(call, most):
    """The reference and the microphone, from a plain queue that keeps `most` samples to spare."""
    queue, reference = bytearray(), bytearray()
    for kind, chunk in call.events:
        if kind == PLAY:
            queue += chunk.tobytes()
        else:
            reference += queue[: chunk.nbytes].ljust(chunk.nbytes, b"\0")
            del queue[: max(chunk.nbytes, len(queue) - 2 * most)]
    return np.frombuffer(reference, "<i2") / 32768, call.microphone


def key_tone(random, seconds, rate=16_000):
    """A random key of a telephone, up to 1% out of tune, and with up to 4 dB of twist."""
    hertz = random.choice([697, 770, 852, 941]), random.choice([1209, 1336, 1477, 1633])
    turns = np.outer(np.arange(round(seconds * rate)) / rate, hertz * random.uniform(0.99, 1.01, 2))
    return np.sin(2 * np.pi * (turns + random.random(2))) @ [1, 10 ** random.uniform(-0.2, 0.2)]
