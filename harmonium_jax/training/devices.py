"""Random devices: what becomes of a sound between the reference and the recorded microphone.

A hard device fails the adaptive filter as the worst real ones do. The numbers here are the odds
and the ranges of random draws, in dB, seconds and Hz.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, signal

from harmonium_jax.training import sounds
from harmonium_jax.training.sounds import SAMPLE_RATE, Random, Signal, amplitude, normalize, wander

Signals = Float[np.ndarray, "signals samples"]
LEAD = 0.036  # The most seconds by which an aligned reference leads its echo.
_HOP = 128  # Of the frames in which a device processes sound. It divides every call's length.


def echo(
    random: Random,
    rooms: list[Signal],
    played: Signal,
    hard: bool,
    aligned: bool = False,
    jumpy: bool = False,
) -> Signal:
    """What the microphone hears of `played`, at unit level.

    An `aligned` echo has only what the canceller's trackers leave of its delay and drift. The
    delay of a `jumpy` one is sure to jump.
    """
    x, length = played, len(played)
    if not hard and random.random() < 0.07:  # A telephone line, or a digital loop.
        return normalize(_delay(random, x, hard, aligned))
    x = _through_loudspeaker(random, x, hard)
    direct_ratio, rt60 = random.uniform(-12, 20), 2 ** random.uniform(-3, 0.7 if hard else -0.3)

    def through_a_room() -> Signal:
        if rooms and random.random() < 0.2:
            response = rooms[random.integers(len(rooms))]
            response = response[max(0, np.abs(response).argmax() - 40) :][:SAMPLE_RATE]
            return sounds.convolve(x, response / np.linalg.norm(response))
        response = sounds.room(random, direct_ratio + random.normal(0, 2), rt60)
        return sounds.postpone(sounds.convolve(x, response), random.uniform(0, 0.002))

    heard, change = through_a_room(), random.random()
    if hard and change < 0.45:  # The device is carried about, from some moment or throughout.
        pace, start = 2 ** random.uniform(-2.5, 1), max(0, random.uniform(-0.8, 0.8)) * length
        moving = np.clip((np.arange(length, dtype=np.float32) - start) / SAMPLE_RATE * 4, 0, 1)
        for _ in range(2):
            angle = random.uniform(0.3, 1.5) * wander(random, length, pace) * moving
            heard = heard * np.cos(angle) + through_a_room() * np.sin(angle)
    elif change < 0.3:  # Someone moves.
        angle = random.uniform(0.02, 0.5) * wander(random, length, random.uniform(0.3, 3))
        heard = heard * np.cos(angle) + through_a_room() * np.sin(angle)
    elif change > 0.85:  # The path changes at once.
        moment = random.integers(length)
        heard[moment:] = through_a_room()[moment:] * amplitude(random.normal(0, 5))
    if random.random() < (0.4 if hard else 0.15):
        heard *= amplitude(random.uniform(0.5, 4) * wander(random, length, random.uniform(0.1, 2)))
    heard = _delay(random, heard, hard, aligned)
    for moment in random.integers(length, size=random.integers(1, 4)) if jumpy else ():
        heard[moment:] = np.roll(heard, random.choice([-1, 1]) * random.integers(8, 200))[moment:]
    for chance in (0.35, 0.15) if hard else ():
        if random.random() < chance:
            heard = _cancel_badly(random, heard)
    heard = normalize(heard)
    if random.random() < 0.15:  # The loudspeaker is off for a while.
        heard[_span(random, length)] *= amplitude(-random.uniform(20, 80))
    return heard


def record(random: Random, heard: Signals, hard: bool) -> Signals:
    """The microphone's own faults. The first signal drives them, and the others are its parts."""
    length = heard.shape[1]
    if random.random() < 0.2:
        heard = _gate(random, heard, random.uniform(5, 30))
    if random.random() < (0.25 if hard else 0.1):
        heard = heard * sounds.compress(random, heard[0])
    if random.random() < (0.3 if hard else 0.07):
        limit = amplitude(-random.uniform(1, 26 if hard else 9)) * np.abs(heard[0]).max() + 1e-20
        gain = limit / np.maximum(np.abs(heard[0]), limit)
        # What clipping scatters over the spectrum is no part of the near end.
        heard = np.vstack([heard[:1] * gain, heard[1:] * ndimage.uniform_filter1d(gain, 128)])
    if random.random() < 0.08:
        heard[0] = code(random, heard[0])
    if random.random() < 0.12:
        heard[:, : random.integers(SAMPLE_RATE)] = 0
    if random.random() < 0.07:  # A mute.
        heard[:, _span(random, length)] = 0
        hiss = amplitude(-random.uniform(45, 70)) * heard[0].std() * (random.random() < 0.5)
        heard[::2] += hiss * random.standard_normal(length, np.float32)
    return heard


def code(random: Random, x: Signal) -> Signal:
    """A transform codec: steps that follow the spectrum's envelope, and holes below them."""
    coarseness = amplitude(-random.uniform(0, 18))

    def quantize(spectra: np.ndarray) -> np.ndarray:
        envelope = ndimage.uniform_filter1d(np.abs(spectra), 9)
        step = 2 * coarseness * (np.abs(envelope) + 0.02 * envelope.mean()) + 1e-20
        return np.round(spectra / step) * step

    return _in_frames(x[None], quantize)[0]


def _span(random: Random, length: int) -> slice:
    start = int(max(0, random.uniform(-0.1, 0.6)) * length)
    return slice(start, start + int(random.uniform(0.1, 0.7) * length))


def _through_loudspeaker(random: Random, x: Signal, hard: bool) -> Signal:
    if random.random() < (0.45 if hard else 0.2):
        x = x * sounds.compress(random, x)
    if hard and random.random() < 0.25:  # A limiter for the bass, and another for the rest.
        bass = signal.lfilter(*signal.butter(2, random.uniform(0.03, 0.2)), x).astype(np.float32)
        x = sum(part * sounds.compress(random, part) for part in (bass, x - bass))  # type: ignore[assignment]
    for chance in (0.75, 0.35) if hard else (0.45,):
        if random.random() < chance:
            x = sounds.distort(random, x)
    low = 2 ** random.uniform(5, 9.7)
    return sounds.colour(random, x, random.uniform(0, 8), random.uniform(-2, 4), low)


def _delay(random: Random, x: Signal, hard: bool, aligned: bool) -> Signal:
    """A bulk delay, which may drift, wobble and jump."""
    time, length = np.arange(len(x)), len(x)
    longest = random.choice([0.01, 0.05, 0.25, 0.95], p=[0.1, 0.38, 0.4, 0.12])
    delay = np.full(
        length, float(int(random.uniform(0, LEAD if aligned else longest) * SAMPLE_RATE))
    )
    if random.random() < 0.25 and not aligned:
        delay += random.uniform(-2e-4, 2e-4) * time
    if random.random() < (0.35 if hard else 0.05):
        depth = 2 ** random.uniform(-2, 4.5 if hard else 1)
        delay += depth * wander(random, length, random.uniform(0.3, 3))
    jumps = random.integers(2, 25) if hard and random.random() < 0.15 else 0  # Jitter.
    for moment in random.integers(length, size=jumps):
        delay[moment:] += int(random.choice([-1, 1]) * 10 ** random.uniform(0, 2.3))
    if random.random() < 0.1:
        jump = int(random.choice([-1, 1]) * 10 ** random.uniform(0.5, 2.4 if aligned else 3.4))
        delay[random.integers(length) :] += jump
    return np.interp(time - np.maximum(delay, 0), time, x, left=0).astype(np.float32)


def _cancel_badly(random: Random, x: Signal) -> Signal:
    """What a device's own echo control leaves: the echo's peaks, or patches of it."""
    if random.random() < 0.5:
        x = _gate(random, x[None], random.uniform(-10, 15))[0]
        return sounds.colour(random, x, random.uniform(3, 9), random.uniform(0, 6))

    def patch(spectra: np.ndarray) -> np.ndarray:
        blur = random.integers(2, 30), random.integers(3, 60)
        field = ndimage.uniform_filter(random.standard_normal(spectra.shape[1:], np.float32), blur)
        return spectra * amplitude(np.minimum(field / field.std(), 1) * random.uniform(3, 20))

    return _in_frames(x[None], patch)[0]


def _gate(random: Random, signals: Signals, depth: float) -> Signals:
    """A device's own noise gate. It hears the first signal, and closes `depth` dB below it."""
    memory = random.uniform(0.2, 0.8)

    def close(spectra: np.ndarray) -> np.ndarray:
        power = signal.lfilter([1 - memory], [1, -memory], np.abs(spectra[0]) ** 2, axis=0)
        threshold = power.mean(axis=0) * 10 ** (-depth / 10) + 1e-20
        return spectra * (power / (power + threshold)).astype(np.float32)

    return _in_frames(signals, close)


def _in_frames(signals: Signals, change: Callable[[np.ndarray], np.ndarray]) -> Signals:
    """Changes the spectra, (signals, frames, bins), of frames that overlap by half."""
    window = np.sin(np.pi * (np.arange(2 * _HOP, dtype=np.float32) + 0.5) / (2 * _HOP))
    padded = np.pad(signals.astype(np.float32), [(0, 0), (_HOP, _HOP)])
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * _HOP, axis=1)[:, ::_HOP]
    frames = fft.irfft(change(fft.rfft(frames * window))) * window
    return (frames[:, :-1, _HOP:] + frames[:, 1:, :_HOP]).reshape(signals.shape)
