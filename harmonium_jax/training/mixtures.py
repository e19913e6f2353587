"""Simulated calls: a reference, the microphone that hears its echo, and the clean near end."""

import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from harmonium_jax.systems import speech_like
from harmonium_jax.training import sounds
from harmonium_jax.training.sounds import SAMPLE_RATE, Random, Signal, amplitude, normalize, wander

_SUFFIXES = {".wav", ".flac", ".ogg", ".mp3"}
_MOST_SAMPLES = 4 * 3600 * SAMPLE_RATE  # Of one folder, to bound the memory taken.


class Corpus(NamedTuple):
    """Recordings at 16 kHz. Music and rooms may be empty."""

    speech: list[Signal]
    music: list[Signal]
    rooms: list[Signal]

    def split(self) -> tuple["Corpus", "Corpus"]:
        """Holds out the last tenth of each kind, or shares a kind that has only one file."""
        sizes = [-(-len(kind) // 10) for kind in self]
        training = [kind[:-size] or kind for kind, size in zip(self, sizes, strict=True)]
        validation = [kind[-size:] for kind, size in zip(self, sizes, strict=True)]
        return Corpus(*training), Corpus(*validation)


class Mixture(NamedTuple):
    reference: Signal
    microphone: Signal
    near_end: Signal
    echoless: Signal  # the near end and its background noise


def read_folder(folder: str | os.PathLike[str] | None, name: str) -> list[Signal]:
    """The first channel of the audio files under `folder`, by name, up to four hours in all."""
    import soundfile
    import soxr

    if folder is None:
        return []
    recordings, total = [], 0
    for path in sorted(Path(folder).rglob("*")):
        if path.suffix.lower() not in _SUFFIXES or not path.is_file() or total > _MOST_SAMPLES:
            continue
        try:
            samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise ValueError(f"{path} cannot be read as audio: remove or convert it.") from error
        if not (np.isfinite(samples).all() and samples[:, 0].any()):
            raise ValueError(f"{path} is silent or holds NaN or infinity: remove it.")
        recordings.append(soxr.resample(samples[:, 0], rate, SAMPLE_RATE))
        total += len(recordings[-1])
    if not recordings:
        raise ValueError(
            f"{name}={os.fspath(folder)!r} holds no audio: name a folder of WAV, FLAC, Ogg or MP3."
        )
    return recordings


def make_mixture(random: Random, corpus: Corpus, length: int) -> Mixture:
    """A call with the far end alone (25%), the near end alone (16%) or both."""
    scene = random.random()
    has_near_end, has_echo = scene > 0.25, scene < 0.84
    reference = _far_end(random, corpus, length)
    echo = _echo(random, corpus, reference) if has_echo else np.zeros(length, np.float32)
    if not has_echo and random.random() < 0.45:  # Otherwise, a headset.
        reference = sounds.noise(random, length) * (random.random() < 0.7)

    near_end = np.zeros(length, np.float32)
    if has_near_end:
        near_end = _near_end(random, corpus, length, late=has_echo and random.random() < 0.6)
        echo *= amplitude(np.clip(random.normal(-2, 10), -30, 20))
    noise = sounds.noise(random, length) * amplitude(-random.uniform(10 if has_near_end else 5, 55))
    if random.random() < 0.25:
        noise += sounds.knocks(random, length) * amplitude(
            random.uniform(-30, -5 if has_near_end else 3)
        )
    if random.random() < 0.25:
        rumble = sounds.colour(random, sounds.noise(random, length), 2, -18)
        noise += normalize(rumble) * amplitude(random.uniform(-30, 5))
    noise += _handling(random, length) * amplitude(random.uniform(-25, -5 if has_near_end else 10))
    return _record(random, Mixture(reference, near_end + echo + noise, near_end, near_end + noise))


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
    if random.random() < 0.04:
        return normalize(np.asarray(speech_like(jax.random.key(random.integers(2**31)), length)))
    if random.random() < music_share:
        return _music(random, corpus, length)
    x = _excerpt(random, corpus.speech, length, 2 ** random.uniform(-0.2, 0.25))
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
    """A recording or synthetic notes, at times with a bass line and drums."""
    if corpus.music and random.random() < 0.5:
        x = normalize(_excerpt(random, corpus.music, length, 2 ** random.uniform(-1, 0.7)))
    else:
        x = sounds.notes(random, length, lines=int(random.integers(1, 5)), octaves=(6.5, 10))
    if random.random() < 0.5:
        bass = sounds.notes(random, length, lines=1, octaves=(5.2, 6.5))
        x += sounds.colour(random, bass, 2, high=random.uniform(150, 1500)) * amplitude(
            random.uniform(-10, 10)
        )
    if random.random() < 0.4:
        x += sounds.drums(random, length) * amplitude(random.uniform(-15, 3))
    return normalize(x)


def _excerpt(random: Random, recordings: list[Signal], length: int, speed: float) -> Signal:
    import soxr

    recording = recordings[random.integers(len(recordings))]
    start = random.integers(len(recording))
    excerpt = recording.take(np.arange(start, start + int(length * speed) + 64), mode="wrap")
    return soxr.resample(excerpt, SAMPLE_RATE * speed, SAMPLE_RATE)[:length]


def _postpone(x: Signal, seconds: float) -> Signal:
    return np.pad(x, (int(seconds * SAMPLE_RATE), 0))[: len(x)]


def _far_end(random: Random, corpus: Corpus, length: int) -> Signal:
    x = _programme(random, corpus, length, music_share=0.1)
    x = normalize(sounds.colour(random, x, random.uniform(0, 4), random.uniform(-1.5, 2)))
    x = _postpone(x, random.uniform(0, 2) * (random.random() < 0.7))
    if random.random() < 0.15:
        x[int(random.uniform(0.4, 0.9) * length) :] = 0
    if random.random() < 0.8:
        x += sounds.noise(random, length) * amplitude(-random.uniform(5, 65))
    return x


def _near_end(random: Random, corpus: Corpus, length: int, late: bool) -> Signal:
    x = _programme(random, corpus, length, music_share=0.2)
    x = _postpone(
        x,
        random.uniform(0, 0.65 * length / SAMPLE_RATE if late else 1)
        * (late or random.random() < 0.7),
    )
    if random.random() < 0.2:
        end = int(random.uniform(0.7, 0.95) * length)
        x[end:] *= np.exp(-np.arange(length - end) / 400)
    if random.random() < 0.2:
        x *= sounds.compress(random, x)
    if random.random() < 0.08:
        x = sounds.distort(random, x)
    if random.random() < 0.55:
        x = sounds.convolve(
            x, sounds.room(random, random.uniform(-5, 18), random.uniform(0.1, 0.6))
        )
    low = 2 ** random.uniform(4, 8)
    return normalize(sounds.colour(random, x, random.uniform(0, 6), random.uniform(-2, 4), low))


def _echo(random: Random, corpus: Corpus, reference: Signal) -> Signal:
    x, length = reference, len(reference)
    if random.random() < 0.35:
        x = x * sounds.compress(random, x)
    for chance in (0.7, 0.3):
        if random.random() < chance:
            x = sounds.distort(random, x)
    low = 2 ** random.uniform(5, 9.7)
    x = sounds.colour(random, x, random.uniform(0, 8), random.uniform(-2, 3), low)

    def through_a_room() -> Signal:
        if corpus.rooms and random.random() < 0.2:
            response = corpus.rooms[random.integers(len(corpus.rooms))]
            response = response[max(0, np.abs(response).argmax() - 40) :][:SAMPLE_RATE]
            return sounds.convolve(x, response / np.linalg.norm(response))
        response = sounds.room(random, direct_ratio + random.normal(0, 2), rt60)
        return _postpone(sounds.convolve(x, response), random.uniform(0, 0.002))

    direct_ratio, rt60 = random.uniform(-12, 20), 2 ** random.uniform(-3, 0.1)
    echo, change = through_a_room(), random.random()
    if change < 0.35:  # Someone moves.
        share = random.uniform(0.05, 0.7) * wander(random, length, random.uniform(0.3, 3))
        echo = echo * np.cos(share) + through_a_room() * np.sin(share)
    elif change < 0.5:  # The path changes at once.
        moment = random.integers(length)
        echo[moment:] = through_a_room()[moment:] * amplitude(random.normal(0, 4))
    if random.random() < 0.3:
        echo *= amplitude(random.uniform(0.5, 4) * wander(random, length, random.uniform(0.1, 2)))
    echo = _delay(random, echo)
    if random.random() < 0.18:
        (echo,) = sounds.gate(random, [echo], random.uniform(-10, 15))
        echo = sounds.colour(random, echo, 5, random.uniform(0, 6))
    return normalize(echo)


def _delay(random: Random, x: Signal) -> Signal:
    """A bulk delay, which may drift, wobble and jump."""
    time = np.arange(len(x))
    longest = random.choice([0.05, 0.25, 0.95], p=[0.5, 0.42, 0.08])
    delay = np.full(len(x), float(int(random.uniform(0, longest) * SAMPLE_RATE)))
    if random.random() < 0.25:
        delay += random.uniform(-2e-4, 2e-4) * time
    if random.random() < 0.15:
        delay += random.uniform(0.2, 4) * wander(random, len(x), random.uniform(0.5, 3))
    if random.random() < 0.12:
        delay[random.integers(len(x)) :] += int(
            random.choice([-1, 1]) * 10 ** random.uniform(0.5, 3.4)
        )
    return np.interp(time - np.maximum(delay, 0), time, x, left=0).astype(np.float32)


def _record(random: Random, mixture: Mixture) -> Mixture:
    """The microphone's own faults, and the bandwidth of the call."""
    reference, heard = mixture.reference, np.stack(mixture[1:])  # The microphone comes first.
    if random.random() < 0.2:
        heard = np.stack(sounds.gate(random, list(heard), random.uniform(5, 30)))
    if random.random() < 0.15:
        heard = heard * sounds.compress(random, heard[0])
    if random.random() < 0.15:
        limit = random.uniform(0.25, 0.9) * np.abs(heard[0]).max()
        heard = heard * limit / np.maximum(np.abs(heard[0]), limit)
    if random.random() < 0.12:
        heard[:, : random.integers(SAMPLE_RATE)] = 0
    signals = [reference, *heard]
    if random.random() < 0.25:
        high = random.choice([3800, random.uniform(5000, 7800)])
        signals = [sounds.colour(random, x, 0, high=high) for x in signals]
    return Mixture(*(x.astype(np.float32) for x in signals))
