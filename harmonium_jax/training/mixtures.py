"""Simulated calls: a reference, the microphone that hears its echo, and the clean near end.

The numbers here are the odds and the ranges of random draws, in dB, seconds and Hz.
"""

from typing import NamedTuple

import jax
import numpy as np

from harmonium_jax.systems import speech_like
from harmonium_jax.training import devices, sounds
from harmonium_jax.training.corpus import Corpus, random_crop
from harmonium_jax.training.sounds import (
    SAMPLE_RATE,
    Random,
    Signal,
    amplitude,
    normalize,
    postpone,
    wander,
)

_FLAWLESS = 0.12  # The share of calls in which the filter's own error is all that is left.
_UNSTEADY = 0.15  # Of the hard devices, those whose far end hisses and whose delay jumps as well.
_NOISY = 0.2  # Of the near ends, those with noise that may be as loud as they are.


class Mixture(NamedTuple):
    reference: Signal
    microphone: Signal
    near_end: Signal
    echoless: Signal  # the near end and its background noise


def make_mixture(random: Random, corpus: Corpus, length: int, aligned: bool = False) -> Mixture:
    """A call with the far end alone (27%), the near end alone (12%) or both, or a flawless one.

    An `aligned` call is as the filter sees it, behind the trackers of the delay and the drift.
    """
    if random.random() < _FLAWLESS and not aligned:
        return _flawless(random, corpus, length)
    scene = random.random()
    has_near_end, has_echo = scene > 0.27, scene < 0.88 or aligned
    hard = random.random() < (0.4 if has_near_end else 0.75)
    unsteady = hard and random.random() < _UNSTEADY
    reference, played = far_end(random, corpus, length, hissing=unsteady)
    echo, near_end = np.zeros((2, length), np.float32)
    if has_echo:
        echo = devices.echo(random, corpus.rooms, played, hard, aligned, jumpy=unsteady)
    elif random.random() < 0.45:  # Otherwise, a headset.
        reference = sounds.noise(random, length) * (random.random() < 0.7)

    if has_near_end:
        near_end = _near_end(random, corpus, length, late=has_echo and random.random() < 0.65)
        echo *= amplitude(np.clip(random.normal(1, 11), -30, 20 if hard else 27))
    noise = _background(random, corpus, length, loudest=-10 if has_near_end else 0)
    if has_near_end and random.random() < _NOISY:
        noise += _noise(random, corpus, length) * amplitude(random.uniform(-22, 0))
    heard = np.stack([near_end + echo + noise, near_end, near_end + noise])
    signals = [reference, *devices.record(random, heard, hard)]
    if random.random() < 0.25:
        high = random.choice([3900, random.uniform(5000, 7800)])
        signals = [sounds.colour(random, x, 0, high=high) for x in signals]
    return Mixture(*(x.astype(np.float32) for x in signals))


def _flawless(random: Random, corpus: Corpus, length: int) -> Mixture:
    """A still, quiet room and a linear device, as in a simulation."""
    synthetic = random.random() < 0.5
    reference = _synthetic(random, length) if synthetic else _programme(random, corpus, length, 0.1)
    reference = postpone(reference, random.uniform(0, 2) * (random.random() < 0.4))
    response = sounds.room(random, random.uniform(-8, 20), random.uniform(0.05, 0.5))
    if random.random() < 0.15:
        response = response[:1]
    echo = normalize(postpone(sounds.convolve(reference, response), 2 ** random.uniform(-10, -1.5)))
    near_end = np.zeros(length, np.float32)
    if random.random() < 0.5:
        near_end = _near_end(random, corpus, length, late=True) * amplitude(random.uniform(-22, 10))
    noise = random.standard_normal(length, np.float32) * amplitude(-random.uniform(35, 80))
    return Mixture(reference, near_end + echo + noise, near_end, near_end + noise)


def _synthetic(random: Random, length: int) -> Signal:
    return normalize(np.asarray(speech_like(jax.random.key(random.integers(2**31)), length)))


def _noise(random: Random, corpus: Corpus, length: int) -> Signal:
    if corpus.noise and random.random() < 0.45:
        x = random_crop(random, corpus.noise, length, 2 ** random.uniform(-0.7, 0.3))
        return normalize(sounds.colour(random, x, 3, random.uniform(-4, 1)))
    return sounds.noise(random, length)


def _background(random: Random, corpus: Corpus, length: int, loudest: float) -> Signal:
    """All that the microphone hears beside the echo and the near end."""
    x = _noise(random, corpus, length) * amplitude(random.uniform(-55, loudest))
    if random.random() < 0.25:
        x += sounds.knocks(random, length) * amplitude(random.uniform(-30, loudest + 5))
    if random.random() < 0.25:
        rumble = sounds.colour(random, sounds.noise(random, length), 2, -18)
        x += normalize(rumble) * amplitude(random.uniform(-30, 5))
    return x + _handling(random, length) * amplitude(random.uniform(-25, 1.5 * loudest + 12))


def _handling(random: Random, length: int) -> Signal:
    """Bumps that make a device's case ring, air, rustling, and a click at the start."""
    x = np.zeros(length, np.float32)
    if random.random() < 0.3:
        x += sounds.ring(random, sounds.knocks(random, length))
    if random.random() < 0.15:
        gusts = amplitude(random.uniform(4, 10) * wander(random, length, random.uniform(0.03, 0.4)))
        x += 0.5 * sounds.ring(random, sounds.noise(random, length) * gusts)
    if random.random() < 0.15:
        x += 0.3 * sounds.rustle(random, length)
    if random.random() < 0.3:
        click = np.exp(-np.arange(length) / random.uniform(50, 1000))
        x += 2 * sounds.noise(random, length) * click
    return x


def _programme(random: Random, corpus: Corpus, length: int, music_share: float) -> Signal:
    """One talker with pauses, or music, played at a random speed."""
    if random.random() < 0.02:
        return _synthetic(random, length)
    if random.random() < music_share:
        return _music(random, corpus, length)
    x = random_crop(random, corpus.speech, length, 2 ** random.uniform(-0.2, 0.25))
    if random.random() < 0.7:
        # Pauses go in at the quietest moment of every two seconds.
        powers = np.mean(x[: length // 32_000 * 32_000].reshape(-1, 100, 320) ** 2, axis=-1)
        cuts = 320 * (powers.argmin(axis=1) + 100 * np.arange(len(powers))) + 160
        pieces = []
        for piece in np.split(x, cuts):
            pause = int(random.uniform(0.2, 2) * SAMPLE_RATE) * (random.random() < 0.5)
            pieces += [piece * amplitude(random.normal(0, 2.5)), np.zeros(pause, np.float32)]
        x = np.concatenate(pieces)[:length]
    return normalize(x)


def _music(random: Random, corpus: Corpus, length: int) -> Signal:
    """Recordings or synthetic notes, at times smeared into a drone, or with bass and drums."""

    def part() -> Signal:
        if corpus.music and random.random() < 0.6:
            return normalize(
                random_crop(random, corpus.music, length, 2 ** random.uniform(-1.5, 0.6))
            )
        return sounds.notes(random, length, lines=int(random.integers(1, 6)), octaves=(5.5, 10))

    x = part()
    if random.random() < 0.35:
        x += part() * amplitude(random.uniform(-12, 0))
    if random.random() < 0.4:
        hall = sounds.room(random, random.uniform(-20, 0), random.uniform(1, 4))
        x = normalize(sounds.convolve(x, hall))
    if random.random() < 0.4:
        x = normalize(sounds.colour(random, x, 2, random.uniform(-9, 0)))
    if random.random() < 0.35:
        bass = sounds.notes(random, length, lines=1, octaves=(5.2, 6.5))
        x += sounds.colour(random, bass, 2, high=random.uniform(150, 1500)) * amplitude(
            random.uniform(-10, 10)
        )
    if random.random() < 0.25:
        x += sounds.drums(random, length) * amplitude(random.uniform(-15, 3))
    return normalize(x)


def far_end(
    random: Random, corpus: Corpus, length: int, hissing: bool = False
) -> tuple[Signal, Signal]:
    """The reference, and what the loudspeaker is given, which may have passed a codec."""
    x = _programme(random, corpus, length, music_share=0.13)
    if random.random() < 0.12:  # Someone else is in the far room.
        x = x + _programme(random, corpus, length, 0.2) * amplitude(-random.uniform(0, 25))
    if random.random() < 0.05:
        x = x * (random.random() < 0.7) + sounds.tones(random, length)
    x = normalize(sounds.colour(random, x, random.uniform(0, 5), random.uniform(-1.5, 4)))
    x = postpone(x, random.uniform(0, 2) * (random.random() < 0.7))
    if random.random() < 0.15:
        x[int(random.uniform(0.4, 0.9) * length) :] = 0
    if random.random() < 0.65:
        x += _noise(random, corpus, length) * amplitude(-random.uniform(5, 65))
    if random.random() < 0.2 or hissing:  # A far end that is more hiss than voice.
        white = random.standard_normal(length, np.float32)
        hiss = normalize(sounds.colour(random, white, 8, random.uniform(-2, 6)))
        x += hiss * amplitude(random.uniform(-20, 6))
    coded = devices.code(random, x) if random.random() < 0.15 else x
    return (coded, x) if random.random() < 0.5 else (x, coded)


def _near_end(random: Random, corpus: Corpus, length: int, late: bool) -> Signal:
    kind = random.random()
    if kind < 0.08:
        x = sounds.tones(random, length)
    elif kind < 0.26:
        x = _words(random, corpus, length)
    else:
        x = _programme(random, corpus, length, music_share=0.3)
    latest = 0.65 * length / SAMPLE_RATE if late else float(random.random() < 0.7)
    x = postpone(x, random.uniform(0, latest))
    if random.random() < 0.25:
        end = int(random.uniform(0.5, 0.95) * length)
        x[end:] *= np.exp(-np.arange(length - end) / 400)
    if random.random() < 0.2:
        x *= sounds.compress(random, x)
    if random.random() < 0.08:
        x = sounds.distort(random, x)
    if random.random() < 0.55:
        response = sounds.room(random, random.uniform(-8, 18), random.uniform(0.1, 0.7))
        x = sounds.convolve(x, response)
    low = 2 ** random.uniform(4, 8)
    return normalize(sounds.colour(random, x, random.uniform(0, 6), random.uniform(-2, 4), low))


def _words(random: Random, corpus: Corpus, length: int) -> Signal:
    """Single words, seconds apart."""
    x, start = np.zeros(length, np.float32), 0
    while start < length:
        size = int(random.uniform(0.2, 0.8) * SAMPLE_RATE)
        talk = random_crop(random, corpus.speech, 3 * size, 1)
        first = np.clip(np.abs(talk).argmax() - size // 2, 0, 2 * size)
        word = normalize(talk[first : first + size]) * sounds.fade(size, random.uniform(0.01, 0.08))
        x[start : start + size] = word[: length - start] * amplitude(random.normal(0, 3))
        start += size + int(random.uniform(0.7, 4) * SAMPLE_RATE)
    return x
