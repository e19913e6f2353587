"""The best FIR filter: its length and its ridge are chosen on the validation samples.

The regressions in `model/` and `fitting/` run under `jit` in float32, at one length. This one takes
masks, and gives every length from one factorisation.
"""

import numpy as np
import scipy.fft
import scipy.linalg

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.intake import shift
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.budget import ELEMENT, PRODUCT, Budget
from harmonium_jax.discovery.estimation.fit import Fit

_RIDGES = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1)  # Relative to the input's energy.
_ROUNDING = 1e-9  # Of the energy. Errors from these sums are no more exact.
_THRIFT = 0.015  # Twice the taps must gain this power of two: 0.05 dB.
_EDGES = 1_024  # Of the mask, at a time, to bound the memory taken.


def fit_taps(segments: list[Segment], delay: int, longest: int, budget: Budget) -> Fit:
    """One factorisation for each ridge gives the filters of all lengths up to `longest`."""
    inputs, outputs = len(segments[0].x), len(segments[0].y)
    masks = [w.training & w.settled(delay + longest - 1) for w in segments]
    x_mean = np.concatenate([segment.x for segment in segments], axis=1).mean(axis=1, keepdims=True)
    y_mean = _mean([segment.y for segment in segments], masks)
    xs = [segment.whiten(shift(segment.x - x_mean, delay)) for segment in segments]
    ys = [segment.whiten(segment.y - y_mean[:, None]) for segment in segments]
    trained = [segment.counted(mask) for segment, mask in zip(segments, masks, strict=True)]
    gram, products, _ = _moments(xs, ys, trained, longest, budget)
    held_gram, held_products, energy = _moments(
        xs, ys, [w.counted(w.validation) for w in segments], longest, budget
    )

    lengths = np.unique(np.geomspace(1, longest, 3 * longest.bit_length()).round().astype(int))
    within = np.arange(len(gram))[:, None] < inputs * lengths
    best = (np.inf, 1, 1.0, np.zeros((inputs, outputs)))
    for ridge in (gram.diagonal().mean() + 1e-30) * np.array(_RIDGES):
        budget.spend(PRODUCT * len(gram) ** 3 / 3 + ELEMENT * gram.size)
        factor = scipy.linalg.cholesky(gram + ridge * np.eye(len(gram)), check_finite=False)
        half = scipy.linalg.solve_triangular(factor, products, trans="T", check_finite=False)
        nested = (half[:, None] * within[:, :, None]).reshape(len(gram), -1)
        taps = scipy.linalg.solve_triangular(factor, nested, check_finite=False)
        fitted = (held_gram @ taps).reshape(len(gram), -1, outputs)
        taps = taps.reshape(fitted.shape)
        errors = energy + (taps * (fitted - 2 * held_products[:, None])).sum(axis=(0, 2))
        errors = np.maximum(errors, _ROUNDING * energy) * lengths**_THRIFT
        if errors[index := errors.argmin()] < best[0]:
            best = errors[index], int(lengths[index]), ridge, taps[: inputs * lengths[index], index]

    _, length, ridge, taps = best
    gains = taps.reshape(length, inputs, outputs).T
    weights = np.column_stack(
        [gains.reshape(outputs, -1), y_mean - gains.sum(axis=2) @ x_mean[:, 0]]
    )
    block = FilterBlock(
        weights=weights, sections=np.zeros((0, 2)), num_inputs=inputs, num_taps=length, delay=delay
    )
    weights[:, -1] += _mean(Fit(Cascade((block,)), segments).residuals(), masks)
    noise = Fit.of(Cascade((block,)), segments, budget).noise
    block = block.replace(tap_precision=ridge / (noise + 1e-30))
    return Fit.of(Cascade((block,)), segments, budget)


def _mean(signals: list[np.ndarray], masks: list[np.ndarray]) -> np.ndarray:
    mask = np.concatenate(masks, axis=1)
    return (np.concatenate(signals, axis=1) * mask).sum(axis=1) / np.maximum(mask.sum(axis=1), 1)


def _moments(
    xs: list[np.ndarray], ys: list[np.ndarray], masks: list[np.ndarray], length: int, budget: Budget
) -> tuple[np.ndarray, np.ndarray, float]:
    """`XᵀX`, `Xᵀy` and `yᵀy` over the samples at which all outputs count, ordered by lag.

    Moving along a diagonal of `XᵀX` only moves the mask, so only the mask's edges cost anything.
    """
    inputs = len(xs[0])
    gram, energy = np.zeros((length * inputs,) * 2), 0.0
    first = np.zeros((length * inputs, inputs + len(ys[0])))
    for x, y, mask in zip(xs, ys, masks, strict=True):
        counted = mask.all(axis=0)
        size = scipy.fft.next_fast_len(x.shape[1] + length, real=True)
        spectra = (
            scipy.fft.rfft(np.vstack([x, y]) * counted, size)[:, None]
            * scipy.fft.rfft(x, size).conj()
        )
        first += scipy.fft.irfft(spectra, size)[..., :length].T.reshape(first.shape)
        energy += float((y[:, counted] ** 2).sum())
        past = np.lib.stride_tricks.sliding_window_view(
            np.pad(x, [(0, 0), (length - 1, 0)]), length, 1
        )
        edges = np.diff(counted, append=False) * np.where(counted, -1, 1)
        for times in np.array_split(np.flatnonzero(edges), 1 + np.count_nonzero(edges) // _EDGES):
            rows = past[:, times, ::-1].transpose(2, 0, 1).reshape(len(gram), -1)
            gram[inputs:, inputs:] += (rows[:-inputs] * edges[times]) @ rows[:-inputs].T
            budget.spend(gram.size * (PRODUCT * len(times) + ELEMENT / 2))
    gram[:, :inputs], gram[:inputs] = first[:, :inputs], first[:, :inputs].T
    for row in range(inputs, len(gram)):
        gram[row, inputs:] += gram[row - inputs, :-inputs]
    return gram, first[:, inputs:], energy
