"""Cross-fitted FIR regression on the host: every sample is predicted by filters that never saw it.

The samples are dealt into two folds. Each fold's filters are solved by conjugate gradients, with
Welch's cross-spectra as the preconditioner, so the work grows with the samples and not the taps.
It stands beside `model/adaptation/fir.py` since each fit here has other shapes, and would compile.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float

Signal = Float[np.ndarray, " samples"]

_TURNS = 48  # Segments, which go to the folds in turn. Both must meet the few loudest syllables.
_BLOCKS = 32  # Whose sums are taken to be independent, in a standard error.
_RIDGE = 0.1  # Of what a prior of unit gain calls for. More would bias the tests.
_SOLVED = 0.01  # A solve may leave this share of what its taps fit of the noise.
_ROUNDING = 1e-10  # The least noise, as a share of the target: float32's.
_MOST_STEPS = 60
_SPECTRUM_FLOOR = 1e-5  # The preconditioner tells signals apart down to this share of their power.


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Signals that each get a filter of `num_taps`, and stand or fall together.

    As a path it is `channel` under a `shift`, and its signals already lag by `delay`, which
    changes at `rate`. They come from the model's `channels`.
    """

    signals: Float[np.ndarray, "signals samples"]
    num_taps: int
    channel: int = 0
    shift: float = 0.0
    delay: float = 0.0
    channels: tuple[int, ...] = ()
    rate: float = 0.0


@dataclasses.dataclass(frozen=True)
class Fit:
    """Errors are zero where a sample does not count. Powers are shares of the target's variance."""

    target: Signal
    folds: Bool[np.ndarray, "2 samples"]
    taps: dict[Branch, Float[np.ndarray, "2 signals taps"]]
    errors: Float[np.ndarray, "2 samples"]

    @classmethod
    def start(cls, target: Signal, counted: Bool[np.ndarray, " samples"]) -> "Fit":
        """No branches, for a target that has zero mean and unit variance where it is `counted`."""
        turn = (np.cumsum(counted) - 1) * _TURNS // counted.sum() % 2
        target = np.where(counted, target, 0).astype(np.float32)
        return cls(target, counted & (turn == np.arange(2)[:, None]), {}, np.stack([target] * 2))

    @property
    def error(self) -> Signal:
        """Each sample's error under the other fold's filters."""
        return (self.errors * self.folds[::-1]).sum(axis=0, dtype=float)

    @property
    def noise(self) -> float:
        """What ideal filters would leave. Fitting lowers a fold's own error by the same factor
        as it raises the other's."""
        own, other = (
            np.square(self.errors[f], dtype=float).mean() for f in (self.folds, self.folds[::-1])
        )
        return float(np.clip(np.sqrt(own * other), _ROUNDING, 1))

    def refit(
        self, branches: Sequence[Branch], noise: float | None = None, steps: int = _MOST_STEPS
    ) -> "Fit":
        """The fit of these branches, from the taps that are known. `noise` sets the ridge."""
        if not branches:
            return Fit.start(self.target, self.folds[0] | self.folds[1])
        lengths = np.array([each.num_taps for each in branches for _ in each.signals])
        ends = np.cumsum([len(each.signals) for each in branches])
        rows = [
            slice(end - len(each.signals), end) for each, end in zip(branches, ends, strict=True)
        ]
        taps = np.zeros((2, len(lengths), lengths.max()), np.float32)
        for branch, own in zip(branches, rows, strict=True):
            for known in (old for old in self.taps if old.signals is branch.signals):
                shared = min(known.num_taps, branch.num_taps)
                taps[:, own, :shared] = self.taps[known][..., :shared]
        filters = _Filters(np.concatenate([each.signals for each in branches]), lengths)
        taps, errors = _solve(filters, self.target, self.folds, taps, noise or self.noise, steps)
        found = {
            each: taps[:, own, : each.num_taps] for each, own in zip(branches, rows, strict=True)
        }
        return Fit(self.target, self.folds, found, errors)

    def gain_over(self, smaller: "Fit") -> tuple[float, float]:
        """What this explains beyond a fit that is nested in it, and that in standard errors.

        It is the statistic of Clark and West (2007): the change in the prediction, times the
        smaller fit's error. Unlike the fall in the error, it is not biased by the added taps.
        """
        counted = self.folds.any(axis=0)
        before, after = smaller.error[counted], self.error[counted]
        products = (before - after) * np.stack([before, after])
        blocks = np.add.reduceat(products, np.arange(_BLOCKS) * len(before) // _BLOCKS, axis=1)
        variance = np.maximum((blocks**2).sum(axis=1), (products**2).sum(axis=1)).min()
        # By chance both folds find the same, which doubles the variance.
        return products[0].mean(), products[0].sum() / np.sqrt(2 * variance + 1e-300)

    def outputs(self, branch: Branch) -> Float[np.ndarray, "2 samples"]:
        filters = _Filters(branch.signals, np.full(len(branch.signals), branch.num_taps))
        return filters.apply(self.taps[branch])

    def power(self, branch: Branch) -> float:
        """That of a branch's output, as far as the two folds agree on it."""
        return float(np.cov(self.outputs(branch)[:, self.folds.any(axis=0)])[0, 1])

    def envelope(self, branch: Branch, power: float) -> Float[np.ndarray, " lags"]:
        """The response's power at each lag. A Wiener gain takes out what was hardly excited."""
        filters = _Filters(branch.signals, np.full(len(branch.signals), branch.num_taps))
        excited = power * filters.cross_spectra(self.folds).sum(axis=0)
        noise, size = (
            self.noise * branch.num_taps * np.eye(len(branch.signals)),
            2 * (len(excited) - 1),
        )
        response = scipy.fft.rfft(self.taps[branch].mean(axis=0), size).T[..., None]
        kept = np.linalg.solve(excited + noise, excited @ response)[..., 0].T
        return (scipy.fft.irfft(kept, size)[:, : branch.num_taps] ** 2).sum(axis=0)


def standardize(signals: Float[np.ndarray, "signals samples"]) -> np.ndarray:
    centred = signals - signals.mean(axis=1, keepdims=True)
    return (centred / (centred.std(axis=1, keepdims=True) + 1e-300)).astype(np.float32)


class _Filters:
    """Convolution by overlap-save and its transpose, for both folds at once."""

    def __init__(self, signals: Float[np.ndarray, "signals samples"], lengths: np.ndarray) -> None:
        self.signals, self.num_taps = signals, int(lengths.max())
        self.within = np.arange(self.num_taps) < lengths[:, None]
        self.size = scipy.fft.next_fast_len(max(5 * self.num_taps, 1024), real=True)
        self.stride = self.size - self.num_taps
        self.spectra = scipy.fft.rfft(_frames(signals, self.size, self.stride))

    def apply(self, taps: np.ndarray) -> Float[np.ndarray, "2 samples"]:
        responses = scipy.fft.rfft(taps, self.size)
        total = sum(responses[:, [i]] * spectrum for i, spectrum in enumerate(self.spectra))
        output = scipy.fft.irfft(total, self.size)[..., self.num_taps :]
        return output.reshape(2, -1)[:, : self.signals.shape[1]]

    def correlate(self, errors: Float[np.ndarray, "2 samples"]) -> np.ndarray:
        rows = np.pad(errors, [(0, 0), (0, -errors.shape[1] % self.stride)])
        spectra = scipy.fft.rfft(rows.reshape(2, -1, self.stride), self.size).conj()
        total = np.stack([(spectra * spectrum).sum(axis=1) for spectrum in self.spectra], axis=1)
        return scipy.fft.irfft(total, self.size)[..., self.num_taps : 0 : -1] * self.within

    def cross_spectra(self, folds: np.ndarray) -> np.ndarray:
        """(2, bins, signals, signals). They nearly diagonalise each fold's normal equations."""
        half = scipy.fft.next_fast_len(
            max(self.num_taps, min(3 * self.num_taps, len(folds.T) // 64), 16), real=True
        )
        window = np.hanning(2 * half + 1)[:-1].astype(np.float32)
        padded = (np.pad(each, [(0, 0), (0, half)]) for each in (self.signals, folds))
        frames, shares = (_frames(each, 2 * half, half) for each in padded)
        spectra = scipy.fft.rfft(frames * window).transpose(2, 0, 1)
        shares = (shares @ window**2 / (window @ window)).astype(np.float32)
        return (
            np.stack([spectra.conj() * share @ spectra.swapaxes(1, 2) for share in shares]) / 0.75
        )


def _frames(signals: np.ndarray, size: int, stride: int) -> np.ndarray:
    padded = np.pad(signals, [(0, 0), (size - stride, -signals.shape[1] % stride)])
    return np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::stride]


def _solve(
    filters: _Filters, target: Signal, folds: np.ndarray, taps: np.ndarray, noise: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ridge regression of each fold, with an offset, and its errors on all samples."""
    counts, weights = np.maximum(folds.sum(axis=1), 1), folds.astype(np.float32)
    ridge, cross = np.float32(_RIDGE * noise * filters.num_taps), filters.cross_spectra(folds)
    inverse = np.linalg.inv(cross + np.eye(cross.shape[-1]) * (_SPECTRUM_FLOOR * cross + ridge))
    inverse, size = inverse.transpose(0, 2, 3, 1).astype(np.complex64), 2 * (cross.shape[1] - 1)

    def centre(signals: np.ndarray) -> np.ndarray:
        return signals - ((signals * weights).sum(axis=1) / counts)[:, None].astype(np.float32)

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).reshape(2, -1).sum(axis=1)[:, None, None] + np.float32(1e-30)

    errors = centre(target - filters.apply(taps))
    direction, previous = np.zeros_like(taps), np.ones(1, np.float32)
    for _ in range(steps):
        own = errors * weights
        descent = filters.correlate(own) - ridge * taps
        scaled = (inverse * scipy.fft.rfft(descent, size)[:, None]).sum(axis=2)
        scaled = scipy.fft.irfft(scaled, size)[..., : filters.num_taps] * filters.within
        progress, left = inner(descent, scaled), inner(own, own) / counts[:, None, None]
        if (progress < _SOLVED * filters.within.sum() * (left + _ROUNDING)).all():
            break
        direction, previous = scaled + progress / previous * direction, progress
        change = centre(filters.apply(direction))
        curvature = inner(change * weights, change) + ridge * inner(direction, direction)
        step = inner(descent, direction) / curvature
        taps, errors = taps + step * direction, errors - step[:, 0] * change
    return taps, errors * folds.any(axis=0)
