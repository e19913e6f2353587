"""Checks on a pair of whole recordings, before they are cancelled. These are not causal."""

import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from numpy import fft

from harmonium_jax._internal.checks import (
    MAX_SAMPLE_RATE,
    MIN_SAMPLE_RATE,
    as_signal,
    check_integer,
    check_range,
)
from harmonium_jax._internal.transforms import fast_length

_SEGMENT = 64  # Frames, or half a second: too short for clock drift to blur the phase.
_THRESHOLD = 8.0  # Robust standard deviations by which the best lag must lead.


def estimate_delay(
    reference: ArrayLike, microphone: ArrayLike, sample_rate: int, max_delay: float = 5.0
) -> float | None:
    """Seconds by which the echo follows the reference, to 8 ms, or None if no echo is clear.

    A negative delay means that the reference arrives after its echo, which no causal canceller
    can undo. The method is the phase transform of Knapp and Carter, "The generalized correlation
    method for estimation of time delay", 1976, in bands and over short segments.

    Example:
        >>> from harmonium_jax.echo.alignment import estimate_delay
        >>> x = np.random.default_rng(0).standard_normal(32000)
        >>> estimate_delay(x, np.roll(x, -3200), 16000)
        -0.2
    """
    sample_rate = check_integer(sample_rate, "sample_rate", MIN_SAMPLE_RATE, MAX_SAMPLE_RATE)
    check_range(max_delay, "max_delay", 0.5, 60)
    hop = sample_rate // 125
    reach = round(max_delay * sample_rate / hop)
    x, y = _phases(hop, reference, "reference"), _phases(hop, microphone, "microphone")
    x = np.pad(x, [(0, 0), (reach, reach + y.shape[1] + _SEGMENT)])

    lags, size = 2 * reach + 1, fast_length(2 * reach + _SEGMENT)
    score, chance = np.zeros(lags), np.zeros(lags)
    for start in range(0, y.shape[1], _SEGMENT):
        past, heard = x[:, start : start + 2 * reach + _SEGMENT], y[:, start : start + _SEGMENT]
        # Orthonormal transforms stay in single precision.
        spectra = [fft.fft(each, size, norm="ortho") for each in (past, heard)]
        sums = fft.ifft(spectra[0] * spectra[1].conj(), norm="ortho")[:, :lags]
        score += size * np.sum(sums.real**2 + sums.imag**2, axis=0)
        products = (np.abs(heard) ** 2).T @ np.abs(past) ** 2
        chance += sum(row[frame : frame + lags] for frame, row in enumerate(products))
    if chance.max() < 1:
        return None
    overlapping = chance > 0.2 * chance.max()
    score = score / np.maximum(chance, 1)
    usual = np.median(score[overlapping])
    spread = 1.5 * np.median(np.abs(score[overlapping] - usual))
    best = np.argmax(np.where(overlapping, score, 0))
    if score[best] < usual + max(_THRESHOLD * spread, 0.2 * usual):
        return None
    return float((reach - best) * hop / sample_rate)


def is_same_signal(reference: ArrayLike, microphone: ArrayLike) -> bool:
    """Whether the microphone is a mere copy of the reference, at any gain, to within −40 dB."""
    x, y = _channels(reference, "reference"), _channels(microphone, "microphone")
    x, y = (s[: min(len(x), len(y))].astype(np.float64) for s in (x, y))
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    energies = np.outer(np.sum(x**2, axis=0), np.sum(y**2, axis=0))
    return bool(np.any((x.T @ y) ** 2 > 0.9999 * energies))


def _channels(signal: ArrayLike, name: str) -> Float[np.ndarray, "samples channels"]:
    samples = np.asarray(as_signal(signal, name))
    return np.where(np.isfinite(samples), samples, 0).reshape(len(samples), -1)


def _phases(hop: int, signal: ArrayLike, name: str) -> Complex[np.ndarray, "bands frames"]:
    """The loudest channel's bands from 250 Hz to 4 kHz, each of about unit magnitude."""
    channels = _channels(signal, name)
    loudest = channels[:, np.argmax(channels.std(axis=0))]
    padded = np.pad(loudest / (np.abs(loudest).max() + 1e-30), 3 * hop + hop // 2)
    frames = np.lib.stride_tricks.sliding_window_view(padded, 4 * hop)[::hop]
    spectra = fft.rfft(frames * np.sqrt(np.hanning(4 * hop), dtype=frames.dtype))[:, 8:128]
    power = np.abs(spectra) ** 2
    return (spectra / np.sqrt(power + 0.01 * power.mean(axis=0) + 1e-20)).T
