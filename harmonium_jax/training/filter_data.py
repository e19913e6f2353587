"""The calls and the plain systems on which a `NeuralKalman`'s controller is trained.

The numbers here are the odds and the ranges of random draws, in dB, seconds and Hz.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import signal

from harmonium_jax.filterbank import Filterbank
from harmonium_jax.training import devices, mixtures, sounds
from harmonium_jax.training.corpus import Corpus, random_crop
from harmonium_jax.training.mixtures import Mixture
from harmonium_jax.training.sounds import SAMPLE_RATE, Random, amplitude, normalize

SEGMENT = 256  # Frames that a gradient spans: 2 s.
NUM_SEGMENTS = 4

_BANK = Filterbank(512, 128, "hann")  # The canceller's, at 16 kHz.
_FRAMES = SEGMENT * NUM_SEGMENTS
_STORED_BANDS = 48  # Of each call. A batch takes some of those.
_KNEE = 16  # Bands are drawn evenly up to about this one, and ever more thinly above it.
_SPAN = 6  # A response falls by its random factor this many times, however many its stages.


class Scenes(NamedTuple):
    """Spectra of (scenes, frames, ..., bands). A perfect filter would leave `unrelated`."""

    sources: Any
    target: Any
    unrelated: Any


def calls(corpus: Corpus, count: int, seed: tuple[int, ...], device_share: float) -> Scenes:
    """Calls on simulated devices, and others in which a flawless device is moved."""

    def draw(random: Random) -> Scenes:
        length = _FRAMES * _BANK.hop_size
        if random.random() < device_share:
            call = mixtures.make_mixture(random, corpus, length, aligned=True)
        else:
            call = _moved(random, corpus, length)
        signals = np.stack([call.reference, call.microphone, call.echoless], axis=1)
        odds = 1 / (np.arange(1, _BANK.num_bands) + _KNEE)
        bands = random.choice(len(odds), _STORED_BANDS, replace=False, p=odds / odds.sum())
        # Each band stands for those that were not drawn, so it gets their energy too.
        spectra = np.asarray(_analyze(signals))[:_FRAMES, :, 1 + bands] / np.sqrt(odds[bands])
        return Scenes(spectra[:, :1], spectra[:, 1], spectra[:, 2])

    return _gather(draw, count, seed)


def systems(count: int, seed: tuple[int, ...], num_stages: int, num_sources: int) -> Scenes:
    """Single bands of random systems, under the inputs of a laboratory rather than of a call."""
    return _gather(lambda random: _system(random, num_stages, num_sources), count, seed)


def batch(scenes: Scenes, step: int, seed: int, size: int, num_bands: int) -> tuple[Scenes, Any]:
    """Arrays of (frames, ..., size, bands), and which rows start a new scene.

    Each row works through one scene after another, out of step with the rest.
    """
    turns, segments = np.divmod(step + np.arange(size), NUM_SEGMENTS)
    rows = []
    for row, (turn, segment) in enumerate(zip(turns, segments, strict=True)):
        random = np.random.default_rng([seed, row, turn])
        index = random.integers(len(scenes.target))
        bands = random.permutation(scenes.target.shape[-1])[:num_bands]
        frames = slice(segment * SEGMENT, (segment + 1) * SEGMENT)
        rows.append([each[index, frames][..., bands] for each in scenes])
    stacked = (np.stack(each, axis=-2) for each in zip(*rows, strict=True))
    return Scenes(*stacked), (segments == 0) | (step == 0)


_analyze = jax.jit(_BANK.analyze)


def _gather(draw: Callable[[Random], Scenes], count: int, seed: tuple[int, ...]) -> Scenes:
    stores: list[np.ndarray] = []
    for index in range(count):
        scene = draw(np.random.default_rng([*seed, index]))
        stores = stores or [np.empty((count, *each.shape), np.complex64) for each in scene]
        for store, each in zip(stores, scene, strict=True):
            store[index] = each
    return Scenes(*stores)


def _moved(random: Random, corpus: Corpus, length: int) -> Mixture:
    """A linear device in a quiet room, whose path changes at once up to three times."""

    def talker() -> np.ndarray:
        x = random_crop(random, corpus.speech, length, 2 ** random.uniform(-0.6, 0.2))
        x = normalize(sounds.colour(random, x, random.uniform(0, 4), random.uniform(-3, 2)))
        if random.random() < 0.6:  # Someone who hardly pauses.
            x = normalize(x * sounds.compress(random, x))
        return x

    reference = talker() if random.random() < 0.8 else mixtures.far_end(random, corpus, length)[0]
    longest = random.choice([512, 1024, 1024, 1536, 4096])
    lead = random.uniform(0, devices.LEAD) * random.random() ** 2

    def path() -> np.ndarray:
        response = sounds.room(random, random.uniform(-12, 15), 2 ** random.uniform(-3.5, -0.5))
        response = sounds.colour(random, response, random.uniform(0, 5))
        response = np.pad(response, (int((lead + random.uniform(0, 0.004)) * SAMPLE_RATE), 0))
        echo = normalize(sounds.convolve(reference, response[: longest + int(lead * SAMPLE_RATE)]))
        return echo * amplitude(random.normal(0, 3))

    echo = path()
    for moment in np.sort(random.integers(length, size=random.choice([0, 1, 1, 2, 2, 3]))):
        echo[moment:] = path()[moment:]
    near_end = np.zeros(length, np.float32)
    if random.random() < 0.55:
        start = max(0, random.uniform(-0.5, 0.7)) * length / SAMPLE_RATE
        near_end = sounds.postpone(talker(), start) * amplitude(random.uniform(-12, 8))
    noise = sounds.noise(random, length) * amplitude(-random.uniform(30, 75))
    return Mixture(reference, echo + near_end + noise, near_end, near_end + noise)


def _system(random: Random, num_stages: int, num_sources: int) -> Scenes:
    def gaussian(*shape: int) -> np.ndarray:
        return random.standard_normal((*shape, 2)) @ [1, 1j]

    def process() -> np.ndarray:
        """White, coloured or nearly a tone. It may swell, and may start late or faintly."""
        radius = random.choice([0, random.random(), 1 - 10 ** random.uniform(-3, -1)])
        x = signal.lfilter(
            [1], [1, -radius * np.exp(2j * np.pi * random.random())], gaussian(_FRAMES)
        )
        if random.random() < 0.3:
            knots = random.standard_normal(random.integers(3, 80)) * random.uniform(3, 15)
            x *= amplitude(
                np.interp(np.linspace(0, len(knots) - 1, _FRAMES), range(len(knots)), knots)
            )
        return x / x.std()

    x = np.stack([process() for _ in range(num_sources)], axis=1)
    x[:, 1:] += x[:, :1] * random.choice([0, 0, 0.5, 3])
    if random.random() < 0.2:
        x[: random.integers(_FRAMES // 2)] *= amplitude(-random.uniform(20, 120))

    def response() -> np.ndarray:
        strongest = random.choice([0, int(random.integers(num_stages))])
        stages = np.arange(num_stages) - strongest
        profile = random.choice([1, random.random()]) ** np.abs(stages / num_stages * _SPAN)
        used = np.append(1, random.choice([0, 0.1, 1, 1], num_sources - 1))
        taps = gaussian(num_stages, num_sources) * np.outer(profile, used)
        y = sum(np.convolve(*pair)[:_FRAMES] for pair in zip(x.T, taps.T, strict=True))
        return y / np.linalg.norm(taps)

    y = response()
    if random.random() < 0.15:
        y += response() * np.linspace(0, 10 ** random.uniform(-1.5, 0.5), _FRAMES)
    for moment in np.sort(random.integers(_FRAMES, size=random.choice([0, 0, 1, 2]))):
        kept = random.random() < 0.3  # A path is added, or else all of them change.
        y[moment:] = kept * y[moment:] + response()[moment:] * amplitude(random.uniform(-20, 10))
    noise = (process() if random.random() < 0.3 else gaussian(_FRAMES)) * y.std()
    noise *= amplitude(-random.uniform(0, 65))
    if random.random() < 0.3:
        start = random.integers(_FRAMES)
        burst = slice(start, start + int(2 ** random.uniform(0, 8.5)))
        noise[burst] += gaussian(_FRAMES)[burst] * y.std() * amplitude(random.uniform(-10, 25))
    return Scenes(x[..., None], (y + noise)[:, None], noise[:, None])
