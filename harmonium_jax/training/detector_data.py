"""Generated examples for the dependency networks, made with NumPy from a seed."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from harmonium_jax import systems
from harmonium_jax.detectors.paper_network import NUM_BINS, NUM_FRAMES
from harmonium_jax.detectors.selection import shortlist
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.model.bands.searching import DETECTOR_FRAMES

_DENSITY = 0.3
_LONGEST_FILTER = 4
_FAINTEST_TAP = 3e-3  # Of the target's energy. A fainter tap is not labelled as a dependency.
_TARGETS_PER_INPUT = 16
_SIGNAL_LENGTH = 2**16

_shortlist = jax.jit(shortlist, static_argnums=2)
_analyze = jax.jit(Filterbank.analyze)


class Examples(NamedTuple):
    """A detector's arguments, and which candidates the target depends on at which lags."""

    sources: Complex[np.ndarray, "examples candidates history"]
    target: Complex[np.ndarray, "examples frames"]
    labels: Bool[np.ndarray, "examples candidates stages"]


def sparse_examples(generator: np.random.Generator, count: int) -> Examples:
    """The paper's data: independent coloured bins, a sparse map, random filters, and noise."""
    shape = count, NUM_BINS

    def random_filter() -> tuple[np.ndarray, np.ndarray]:
        present = np.arange(_LONGEST_FILTER) <= generator.integers(
            _LONGEST_FILTER, size=(*shape, 1)
        )
        taps = _noise(generator, *present.shape) * present
        return taps / np.linalg.norm(taps, axis=-1, keepdims=True), present

    white = _noise(generator, *shape, NUM_FRAMES + 2 * (_LONGEST_FILTER - 1))
    sources = _filter(white, random_filter()[0])
    active = generator.random((*shape, 1)) < _DENSITY
    taps, present = random_filter()
    target = _filter(sources, taps * active).sum(axis=1)
    noise = _noise(generator, *target.shape) * 10 ** generator.uniform(-1.5, -0.5, (count, 1))
    return Examples(sources, target + noise, present & active)


def filterbank_examples(
    generator: np.random.Generator,
    count: int,
    window_sizes: tuple[int, ...],
    stages: int,
    candidates: int = 16,
    held: bool = False,
) -> Examples:
    """White, coloured and speech-like input through the real filterbank, with a distorted copy.

    The candidates are shortlisted as in a running model, so they include each true source's
    neighbours. With `held` they are mostly the true sources, as in the slots of a settled model.
    The targets mix delayed and reverberant bins, and noise of any of the three kinds.
    """
    history = DETECTOR_FRAMES + stages - 1
    batches = []
    for _ in range(-(-count // _TARGETS_PER_INPUT)):
        window_size = int(generator.choice(window_sizes))
        bank = Filterbank(window_size, window_size // int(generator.choice([2, 2, 4])))
        x = _signal(generator)
        distorted = generator.choice([np.abs(x), np.tanh(2 * x), _signal(generator), 0 * x, 0 * x])
        signals = np.stack([x, distorted, _signal(generator)], axis=1)
        spectra = _some_frames(generator, bank, signals, history)
        spectra, noise = spectra[:, :2], spectra[stages - 1 :, 2]
        bins = np.concatenate([spectra, spectra[..., ::-1].conj()], -1).reshape(history, -1).T

        targets, labels = zip(
            *(_target(generator, bins, noise, window_size) for _ in range(_TARGETS_PER_INPUT)),
            strict=True,
        )
        target = np.stack(targets).astype(np.complex64)
        chosen = np.asarray(_shortlist(spectra, target, candidates))
        if held:
            true = np.stack(labels).any(axis=-1) & (generator.random((len(target), 1)) < 0.7)
            rank = true + generator.random(true.shape) / 2
            np.put_along_axis(rank, chosen, np.take_along_axis(rank, chosen, 1) + 0.4, axis=1)
            chosen = np.argsort(-rank, axis=1)[:, :candidates]
        label = np.take_along_axis(np.stack(labels), chosen[..., None], axis=1)
        batches.append(Examples(bins[chosen], target, label))
    return Examples(*(np.concatenate(parts)[:count] for parts in zip(*batches, strict=True)))


def _noise(generator: np.random.Generator, *shape: int) -> Complex[np.ndarray, "..."]:
    return generator.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


def _filter(frames: np.ndarray, taps: np.ndarray) -> Complex[np.ndarray, "... frames"]:
    """Filters along the last axis, and keeps the frames that the start has not touched."""
    windows = np.lib.stride_tricks.sliding_window_view(frames, taps.shape[-1], axis=-1)
    return np.einsum("...tm,...m->...t", windows, taps[..., ::-1])


def _signal(generator: np.random.Generator) -> Float[np.ndarray, " samples"]:
    kind = generator.choice(["white", "coloured", "speech"])
    if kind == "speech":
        key = jax.random.key(generator.integers(2**31))
        signal = np.asarray(systems.speech_like(key, _SIGNAL_LENGTH))
    else:
        signal = generator.standard_normal(_SIGNAL_LENGTH)
    if kind == "coloured":
        spectrum = np.fft.rfft(signal)
        knots = np.cumsum(generator.normal(-0.1, 0.4, 12))
        shape = 10 ** np.interp(np.linspace(0, 11, len(spectrum)), np.arange(12), knots)
        signal = np.fft.irfft(spectrum * shape)
    return (signal / signal.std()).astype(np.float32)


def _some_frames(
    generator: np.random.Generator, bank: Filterbank, signals: np.ndarray, history: int
) -> Complex[np.ndarray, "history channels bands"]:
    """A random segment. One in five starts with silence, as in a model's first detection."""
    length = history * bank.hop_size
    start = generator.integers(len(signals) - length)
    segment = signals[start : start + length].copy()
    if generator.random() < 0.2:
        segment[: int(generator.uniform(0, 0.75) * length)] = 0
    return np.asarray(_analyze(bank, segment))[:history]


def _target(
    generator: np.random.Generator,
    bins: Complex[np.ndarray, "source_bins history"],
    noise: Complex[np.ndarray, "frames bands"],
    window_size: int,
) -> tuple[Complex[np.ndarray, " frames"], Bool[np.ndarray, "source_bins stages"]]:
    """Up to three paths, each from one bin or from a bin and its neighbours."""
    stages = bins.shape[1] - len(noise) + 1
    level = np.sqrt(np.mean(np.abs(bins) ** 2, axis=1))
    taps = np.zeros((len(bins), stages), np.complex64)
    for _ in range(generator.choice(4, p=[0.2, 0.35, 0.3, 0.15])):
        centre = generator.choice(np.flatnonzero(level))
        age = np.arange(stages) - generator.integers(stages) * generator.integers(2)
        decay = generator.choice([0, generator.uniform(0.2, 0.95)])
        envelope = (age >= 0) * decay ** np.abs(age) * 10 ** generator.uniform(-0.5, 0)
        spill = generator.choice([0, generator.uniform(0.1, 0.5)])
        for offset, weight in ((-1, spill), (0, 1), (1, spill)):
            source = centre - centre % window_size + (centre + offset) % window_size
            path = _noise(generator, stages)
            path[age == 0] /= np.abs(path[age == 0])
            taps[source] += weight * envelope * path / level[centre]

    used = np.flatnonzero(taps.any(axis=1))
    clean = _filter(bins[used], taps[used]).sum(axis=0)
    energy = np.mean(np.abs(clean) ** 2) or 1.0
    disturbance = noise[:, generator.integers(noise.shape[1])]
    gain = np.sqrt(energy / np.mean(np.abs(disturbance) ** 2)) * 10 ** generator.uniform(-2, 0.2)
    return clean + gain * disturbance, np.abs(taps * level[:, None]) ** 2 > _FAINTEST_TAP * energy
