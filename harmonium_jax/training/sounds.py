"""Random sounds and rooms, from which the suppressor's training calls are made."""

import numpy as np
from jaxtyping import Float
from scipy import fft, signal

SAMPLE_RATE = 16_000
Signal = Float[np.ndarray, " samples"]
Random = np.random.Generator


def amplitude(decibels: float | np.ndarray) -> np.ndarray:
    return np.exp(np.asarray(decibels, np.float32) * np.float32(np.log(10) / 20))


def normalize(x: Signal) -> Signal:
    """Scales the louder half of the signal's 32 ms blocks that are not silent to unit power."""
    powers = np.mean(x[: len(x) // 512 * 512].reshape(-1, 512) ** 2, axis=1)
    powers = powers[powers >= 1e-4 * powers.max()]
    return (x / np.sqrt(powers[powers >= np.median(powers)].mean() + 1e-20)).astype(np.float32)


def postpone(x: Signal, seconds: float) -> Signal:
    return np.pad(x, (int(seconds * SAMPLE_RATE), 0))[: len(x)]


def fade(length: int, seconds: float) -> Signal:
    """A gain that rises from zero over `seconds`, and falls again at the end."""
    time = np.arange(length, dtype=np.float32) / SAMPLE_RATE
    return np.minimum(1, np.minimum(time, time[::-1]) / seconds)


def wander(random: Random, length: int, seconds: float) -> Signal:
    """A random curve of about unit size, that changes over `seconds`."""
    knots = random.standard_normal(int(length / SAMPLE_RATE / seconds) + 2)
    coarse = np.interp(np.linspace(0, len(knots) - 1, length // 16 + 1), range(len(knots)), knots)
    return np.repeat(coarse.astype(np.float32), 16)[:length]


def colour(
    random: Random, x: Signal, depth: float, tilt: float = 0, low: float = 0, high: float = 1e5
) -> Signal:
    """Equalises at random by `depth` dB, tilts by dB an octave, and passes `low` to `high` Hz."""
    frequency = np.linspace(4, SAMPLE_RATE / 2, 2049)
    octave = np.log2(frequency / 1000)
    knots = np.linspace(-5, 3, random.integers(4, 24))
    curve = np.interp(octave, knots, depth * random.standard_normal(len(knots)))
    gain = amplitude(curve + tilt * np.maximum(octave, -6))
    gain = gain / np.sqrt((1 + (low / frequency) ** 6) * (1 + (frequency / high) ** 80))
    # The minimum-phase response, by way of the cepstrum.
    cepstrum = fft.irfft(np.log(gain + 1e-6 * gain.max()))
    cepstrum[1:2048] *= 2
    cepstrum[2049:] = 0
    return convolve(x, fft.irfft(np.exp(fft.rfft(cepstrum)))[:2048])


def convolve(x: Signal, response: Signal) -> Signal:
    return signal.oaconvolve(x.astype(np.float32), response.astype(np.float32))[: len(x)]


def room(random: Random, direct_ratio: float, rt60: float) -> Signal:
    """A direct path `direct_ratio` dB above reflections whose treble dies first."""
    time = np.arange(int(rt60 * SAMPLE_RATE)) / SAMPLE_RATE
    dense = random.standard_normal(len(time)) * (random.random(len(time)) < 0.03 + 20 * time)
    bass = signal.lfilter([0.4], [1, -0.6], dense)
    tail = (bass + (dense - bass) * amplitude(-random.uniform(0, 60) * time / rt60)) * amplitude(
        -60 * time / rt60
    )
    response = tail / np.linalg.norm(tail)
    response[0] = amplitude(direct_ratio)
    return response / np.linalg.norm(response)


def noise(random: Random, length: int) -> Signal:
    """Background noise: coloured, at times swelling, at times with hum."""
    white = random.standard_normal(length, np.float32)
    x = normalize(colour(random, white, random.uniform(1, 7), random.uniform(-7, 1)))
    if random.random() < 0.35:
        x *= amplitude(random.uniform(1, 6) * wander(random, length, random.uniform(0.1, 2)))
    if random.random() < 0.12:
        period = random.standard_normal(random.choice([133, 160, 267, 320]))
        x += random.uniform(0.2, 2) * normalize(colour(random, np.resize(period, length), 8, -9))
    return normalize(x)


def knocks(random: Random, length: int) -> Signal:
    """Clicks, thumps and rustling, as when a device is handled."""
    envelope = np.zeros(length, np.float32)
    for start in random.integers(length, size=random.integers(1, 14)):
        decay = np.exp(-np.arange(min(8000, length - start)) / 10 ** random.uniform(1.3, 3.2))
        envelope[start : start + len(decay)] += amplitude(random.uniform(-20, 0)) * decay
    x = colour(random, envelope * random.standard_normal(length), 6, random.uniform(-9, 1))
    return normalize(convolve(x, room(random, 5, 0.3)))


def ring(random: Random, x: Signal) -> Signal:
    """Passes `x` through a few low resonances."""
    time = np.arange(4000) / SAMPLE_RATE
    response = np.zeros(len(time))
    for frequency in 2 ** random.uniform(5, 9, random.integers(1, 6)):
        decay = np.exp(-time * frequency / random.uniform(0.5, 8))
        response += np.sin(2 * np.pi * frequency * time) * decay * amplitude(random.normal(0, 6))
    return normalize(
        normalize(convolve(x, response)) + amplitude(random.uniform(-35, -5)) * normalize(x)
    )


def rustle(random: Random, length: int) -> Signal:
    """Cloth or paper: broad noise that flickers, in spells."""
    flicker = random.uniform(2, 7) * wander(random, length, random.uniform(0.005, 0.06))
    spells = random.uniform(0, 10) * wander(random, length, random.uniform(0.3, 3))
    white = random.standard_normal(length, np.float32) * amplitude(flicker + spells)
    return normalize(colour(random, white, 4, random.uniform(-4, 3)))


def drums(random: Random, length: int) -> Signal:
    """A bar of two to four kinds of hit, from a low thud to a cymbal, repeated."""
    x, beat = np.zeros(length, np.float32), int(SAMPLE_RATE * random.uniform(0.1, 0.3))
    time = np.arange(SAMPLE_RATE // 2) / SAMPLE_RATE
    for pitch in 2 ** random.uniform(5.5, 12, random.integers(2, 5)):
        hit = normalize(colour(random, random.standard_normal(len(time)), 5, -2, low=pitch))
        if pitch < 400:
            hit = np.sin(2 * np.pi * pitch * (time - 0.01 * np.exp(-40 * time))) + 0.1 * hit
        bar = (random.random(8) < random.uniform(0.2, 0.8)) * random.uniform(0.4, 1, 8)
        beats = np.zeros(length, np.float32)
        beats[::beat] = np.resize(np.append(1, bar[1:]), len(beats[::beat]))
        x += convolve(beats, hit * np.exp(-time * random.uniform(8, 60)))
    return normalize(x)


def notes(random: Random, length: int, lines: int, octaves: tuple[float, float]) -> Signal:
    """Synthetic instruments and voices. Each line's lowest note is 2 to one of `octaves`, in Hz."""
    x = np.zeros(length, np.float32)
    for _ in range(lines):
        root, pace = 2 ** random.uniform(*octaves), 2 ** random.uniform(-2.7, 2)
        glide, fade = random.choice([0, 0, 0.005, 0.1]), random.uniform(0, 4)
        harmonics = np.arange(1, 64)
        timbre = harmonics ** -random.uniform(0.3, 3.5) * amplitude(random.normal(0, 6, 63))
        start = 0
        while start < length:
            size = int(pace * SAMPLE_RATE * random.uniform(0.5, 2))
            pitch = root * 2 ** (random.integers(12) / 12)
            table = fft.irfft(np.append(0, timbre * (harmonics * pitch < 7000)) * 1j, 4096)
            phase = np.cumsum(pitch * 2 ** (glide * wander(random, size, 0.15)) / SAMPLE_RATE)
            time = np.linspace(0, 1, size)
            envelope = np.minimum(1, np.minimum(time * 2 ** random.uniform(1.5, 8), 8 * (1 - time)))
            note = table[(phase * 4096).astype(int) % 4096] * envelope * np.exp(-fade * time)
            x[start : start + size] += note[: length - start] * random.uniform(0.3, 1)
            start += int(size * random.uniform(0.8, 1.4))
    return normalize(x)


def tones(random: Random, length: int) -> Signal:
    """Runs of beeps, key tones or rings, of one to three frequencies each."""
    x, start = np.zeros(length, np.float32), 0
    size = int(2 ** random.uniform(-4.3, 0) * SAMPLE_RATE)
    time = np.arange(size) / SAMPLE_RATE
    envelope = fade(size, 10 ** random.uniform(-4, -1.8)) * np.exp(-time * random.choice([0, 0, 8]))
    count, steady = random.integers(1, 4), random.random() < 0.4
    frequencies = 2 ** random.uniform(8, 12, count)
    while start < length:
        notes = frequencies * (1 if steady else 2 ** random.uniform(-0.3, 0.3, count))
        beep = np.sin(2 * np.pi * np.outer(notes, time)).sum(axis=0) * envelope
        x[start : start + size] = beep[: length - start]
        pause = random.uniform(1, 4) if random.random() < 0.2 else random.uniform(0.05, 0.4)
        start += size + int(pause * SAMPLE_RATE)
    return normalize(x)


def compress(random: Random, x: Signal) -> Signal:
    """The gain of an automatic level control that hears `x`."""
    rate = 10 ** random.uniform(-3.7, -2.2)
    power = signal.lfilter([rate], [1, rate - 1], normalize(x) ** 2)
    return (1 + power * 10 ** random.uniform(-0.5, 1.3)) ** -random.uniform(0.1, 0.45)


def distort(random: Random, x: Signal) -> Signal:
    """An overdriven amplifier and loudspeaker."""
    x = x / (np.abs(x).max() + 1e-20)
    kind = random.integers(5)
    if kind == 0:
        return np.clip(x, -random.uniform(0.15, 0.9), random.uniform(0.15, 0.9))
    if kind == 1:
        return np.tanh(random.uniform(1, 8) * x + random.uniform(-0.4, 0.4) * np.abs(x))
    if kind == 2:
        return np.tanh(x * np.where(x > 0, random.uniform(1, 4), random.uniform(0.4, 2)))
    if kind == 3:  # The cone's excursion, which is mostly bass, modulates everything else.
        excursion = normalize(signal.lfilter([1], [1, -0.95], x))
        return x * (1 + random.uniform(0.05, 0.6) * np.tanh(excursion) ** random.integers(1, 3))
    rattle = colour(random, random.standard_normal(len(x)), 8, 1) * np.abs(x) ** random.uniform(
        1, 2
    )
    return normalize(x) + amplitude(random.uniform(-30, -5)) * normalize(rattle)
