"""Calls made of public speech and measured rooms, with some of each set apart for testing."""

import numpy as np
from scipy.signal import fftconvolve

from benchmarks.echo_scoring import read_audio
from benchmarks.peers import SAMPLE_RATE

# By sorted file name. No shipped filter was trained on the speakers before the 160th, or any room.
SPEAKERS = {"test": slice(0, 40), "validation": slice(40, 60), "train": slice(60, None)}
ROOMS = {"test": slice(0, None, 3), "validation": slice(1, 2), "train": slice(2, None, 3)}
TAPS = 768  # An echo path is cut to these 48 ms, so that the filters' memory holds it.


class Scenes:
    def __init__(self, folder, part, seed=0):
        self.speech = [*map(read_audio, sorted((folder / "speech").glob("*.flac"))[SPEAKERS[part]])]
        self.rooms = [*map(read_audio, sorted((folder / "rooms").glob("*.wav"))[ROOMS[part]])]
        self.random = np.random.default_rng(seed)

    def talk(self, speaker, length):
        recording = self.speech[speaker]
        x = np.resize(np.roll(recording, self.random.integers(len(recording))), length)
        return (x - x.mean()) / x.std()

    def calls(self, count, seconds):
        """Four arrays: the far ends, their echoes, near ends, and noise.

        The near end never stops, and is within 5 dB of the echo. The noise is 40 to 60 dB down.
        """
        random, length = self.random, round(seconds * SAMPLE_RATE)

        def call():
            speakers = random.choice(len(self.speech), 2, replace=False)
            far, near = (self.talk(speaker, length) for speaker in speakers)
            room = self.rooms[random.integers(len(self.rooms))]
            echo = fftconvolve(far, np.pad(room, (random.integers(16, 96), 0))[:TAPS])[:length]
            gains = 10 ** (random.uniform([-5, -60], [5, -40]) / 20)
            return far, echo / echo.std(), gains[0] * near, gains[1] * random.normal(size=length)

        return np.float32([call() for _ in range(count)]).swapaxes(0, 1)


def decibels(error, signal, start=0.0):
    """The error's energy over the signal's, after this share of their length."""
    first = int(start * np.shape(signal)[-1])
    energies = [np.sum(np.asarray(each)[..., first:] ** 2, axis=-1) for each in (error, signal)]
    return 10 * np.log10(energies[0] / energies[1])
