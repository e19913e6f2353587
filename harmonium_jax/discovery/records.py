"""Scaled records, what is set aside in them for validation, and samples of them."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from harmonium_jax.discovery.intake import Signal, fill_gaps

PADDING = 64  # Unscored samples after a window, for filters that look ahead.
_CYCLE = 4_096  # The last fifth of each cycle, of at most this many samples, is set aside.
_FEWEST_CYCLES = 3  # So that a short record is validated at more than one operating point.
_MAX_MARGIN = 16


@dataclasses.dataclass(frozen=True)
class Window:
    """A stretch of a record, with an initial state of its own. `key` is (record, first sample).

    That state is trained, unless the window `is_pinned`.
    """

    key: tuple[int, int]
    x: Signal
    y: Signal
    training: Bool[np.ndarray, "outputs samples"]
    validation: Bool[np.ndarray, "outputs samples"]
    is_pinned: bool = dataclasses.field(default=False, kw_only=True)

    def __len__(self) -> int:
        return self.x.shape[1]

    def replace(self, **changes: Any) -> "Window":
        return dataclasses.replace(self, **changes)

    def cut(self, start: int, stop: int) -> "Window":
        part = slice(start, stop + PADDING)
        inside = np.arange(start, len(self))[: stop + PADDING - start] < stop
        # A window's start is fitted, so it cannot be validated on.
        is_late = np.arange(len(inside)) >= (stop - start) // 8
        masks = self.training[:, part] & inside, self.validation[:, part] & inside & is_late
        return Window((self.key[0], self.key[1] + start), self.x[:, part], self.y[:, part], *masks)

    def settled(self, samples: int) -> Bool[np.ndarray, "outputs samples"]:
        """The training samples after the first few, which depend on unknown earlier input."""
        return self.training & (np.arange(len(self)) >= min(samples, (len(self) - PADDING) // 2))


class Scaling(NamedTuple):
    """The search sees `(signal - centre) / scale`, less any channel that is a copy of another.

    `sources` holds, for each channel, which of those that the search sees it is.
    """

    centre: Float[np.ndarray, " channels"]
    scale: Float[np.ndarray, " channels"]
    sources: Int[np.ndarray, " channels"]

    @classmethod
    def of(cls, records: list[Signal], is_input: bool) -> "Scaling":
        """An input's centre is where it rests: zero if it swings about zero, else its mean."""
        whole = np.concatenate(records, axis=1)
        mean, spread = np.nanmean(whole, axis=1), np.nanstd(whole, axis=1)
        varies = spread > 1e-12 * np.abs(mean)
        if len(spread) == 2 and 0.8 * spread.max() < spread.min():  # I and Q must stay alike.
            spread = np.full_like(spread, np.sqrt(np.mean(spread**2)))
        centre = np.where(is_input & (np.abs(mean) < spread), 0, mean)
        scale = np.where(varies, spread, np.maximum(np.abs(mean), 1))
        firsts = [
            next(i for i, other in enumerate(whole) if np.array_equal(row, other, equal_nan=True))
            for row in whole
        ]
        return cls(centre, scale, np.unique(firsts, return_inverse=True)[1])

    def apply(self, signal: Signal) -> Signal:
        scaled = (signal - self.centre[:, None]) / self.scale[:, None]
        return scaled[np.unique(self.sources, return_index=True)[1]]


class Records:
    """The whole records as windows, with each input `shifts` samples late."""

    def __init__(self, inputs: list[Signal], outputs: list[Signal], shifts: np.ndarray) -> None:
        self.shifts = shifts
        self.size = sum(x.shape[1] for x in inputs)
        self.whole: list[Window] = []
        self._edges: list[np.ndarray] = []  # Of the cycles that hold something new.
        fewest = -(-_FEWEST_CYCLES // len(inputs))
        self.margin = min(_MAX_MARGIN, self.size // len(inputs) // 200)
        for index, (x, y) in enumerate(zip(inputs, outputs, strict=True)):
            self._add(index, x, y, fewest)

    def sample(self, size: int, length: int = _CYCLE) -> list[Window]:
        """About `size` samples, in evenly spread windows of about `length`."""
        if self.size <= size:
            return self.pieces(size)
        spans = []
        for record, edges in zip(self.whole, self._edges, strict=True):
            cycles = max(1, round(length / (edges[1] - edges[0])))
            bounds = [*edges[: max(1, len(edges) - cycles) : cycles], edges[-1]]
            spans += [record.cut(*span) for span in itertools.pairwise(bounds)]
        spans = [span for span in spans if span.training.any()]
        count = min(len(spans), max(1, round(size / np.mean([len(span) for span in spans]))))
        return [spans[int((index + 0.5) * len(spans) / count)] for index in range(count)]

    def pieces(self, longest: int) -> list[Window]:
        """Everything, in windows of at most `longest` samples."""
        windows = []
        for record in self.whole:
            length = len(record) - PADDING
            bounds = np.linspace(0, length, -(-length // longest) + 1).astype(int)
            windows += [record.cut(*span) for span in itertools.pairwise(bounds)]
        return [window for window in windows if window.training.any()]

    def _add(self, index: int, x: Signal, y: Signal, fewest_cycles: int) -> None:
        length, time = x.shape[1], np.arange(x.shape[1])
        sources = time[None] - self.shifts[:, None]
        covered = ((sources >= 0) & (sources < length - self.margin)).all(axis=0)
        first, last = (time[covered][[0, -1]] + [0, 1]) if covered.any() else (0, length)
        x = np.take_along_axis(x, sources.clip(0, length - 1), axis=1)
        known = np.isfinite(y) & covered & ~_after_gaps(x)
        x, y = fill_gaps(x), fill_gaps(y)

        # A periodic input repeats, so the same part of every period is set aside.
        period = _period(x[:, first:last]) or last - first
        cycles = max(fewest_cycles, -(-period // _CYCLE))
        held = (time - first) % period * cycles / period % 1 >= 0.8
        if (distinct := period * -(-_CYCLE // period)) < last - first:
            edges = np.linspace(0, distinct, distinct // period * cycles + 1)
        else:
            edges = np.arange(0, last - first + 1e-6, period / cycles)
        self._edges.append(edges.astype(int))
        signals = (np.pad(each[:, first:], [(0, 0), (0, PADDING)], "edge") for each in (x, y))
        masks = (
            np.pad((known & each)[:, first:], [(0, 0), (0, PADDING)]) for each in (~held, held)
        )
        self.whole.append(Window((index, int(first)), *signals, *masks))


def with_all_for_training(windows: list[Window]) -> list[Window]:
    """Nothing is set aside any more, so the "validation" error is that of the training."""
    merged = [window.replace(training=window.training | window.validation) for window in windows]
    return [window.replace(validation=window.settled(len(window) // 4)) for window in merged]


def with_signals(
    windows: list[Window], xs: list[Signal], ys: list[Signal] | None = None
) -> list[Window]:
    """The same windows around other signals, such as those inside a cascade."""
    changed = []
    for window, x, y in zip(windows, xs, ys or [window.y for window in windows], strict=True):
        masks = [window.training, window.validation]
        if len(y) != len(window.y):
            masks = [np.tile(mask.all(axis=0), (len(y), 1)) for mask in masks]
        changed.append(Window(window.key, x, y, *masks))
    return changed


def _after_gaps(x: Signal) -> Bool[np.ndarray, " samples"]:
    """The samples that a missing input spoils: as many after each as leave a third unspoilt."""
    missing = np.isnan(x).any(axis=0)
    if not missing.any():
        return missing
    for span in (257, 129, 65, 33, 17, 9, 5, 3):
        spoilt = scipy.ndimage.maximum_filter1d(missing, span, mode="constant", origin=span // 2)
        if spoilt.mean() < 2 / 3:
            return spoilt
    return missing


def _period(x: Signal, shortest: int = 64, tolerance: float = 1e-3) -> int | None:
    """The lag at which the input repeats, to within `tolerance` of its power, if it does."""
    x = x - x.mean(axis=1, keepdims=True)
    length = x.shape[1]
    lags = np.arange(min(int(0.55 * length), length - shortest))
    size = scipy.fft.next_fast_len(2 * length, real=True)
    products = scipy.fft.irfft((np.abs(scipy.fft.rfft(x, size)) ** 2).sum(axis=0), size)[lags]
    energy = np.r_[0, np.cumsum((x**2).sum(axis=0))]
    overlap = energy[length - lags] + energy[-1] - energy[lags]
    mismatch = 1 - 2 * products / np.maximum(overlap, 1e-300)
    has_differed = np.maximum.accumulate(mismatch) > 0.5 if len(lags) else lags > 0
    repeats = lags[(mismatch < tolerance) & has_differed & (lags >= shortest)]
    if not len(repeats):
        return None
    nearby = repeats[repeats < 1.25 * repeats[0]]
    return int(nearby[mismatch[nearby].argmin()])
