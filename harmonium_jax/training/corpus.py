"""The recordings from which calls are simulated."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harmonium_jax.training.sounds import SAMPLE_RATE, Random, Signal

_SUFFIXES = {".wav", ".flac", ".ogg", ".mp3"}
_MOST_SAMPLES = 4 * 3600 * SAMPLE_RATE  # Of one folder, to bound the memory taken.


class Corpus(NamedTuple):
    """Recordings at 16 kHz. All but speech may be empty."""

    speech: list[Signal]
    music: list[Signal]
    rooms: list[Signal]
    noise: list[Signal]

    def split(self) -> tuple["Corpus", "Corpus"]:
        """Holds out the last tenth of each kind, or shares a kind that has only one file."""
        sizes = [-(-len(kind) // 10) for kind in self]
        training = [kind[:-size] or kind for kind, size in zip(self, sizes, strict=True)]
        validation = [kind[-size:] for kind, size in zip(self, sizes, strict=True)]
        return Corpus(*training), Corpus(*validation)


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


def random_crop(random: Random, recordings: list[Signal], length: int, speed: float) -> Signal:
    """A segment of one recording, repeated if it is short, and played at `speed`."""
    import soxr

    recording = recordings[random.integers(len(recordings))]
    start = random.integers(len(recording))
    segment = recording.take(np.arange(start, start + int(length * speed) + 64), mode="wrap")
    return soxr.resample(segment, SAMPLE_RATE * speed, SAMPLE_RATE)[:length]
