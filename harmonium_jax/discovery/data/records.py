"""Scaled records, and the segments of them on which models are trained and scored."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from harmonium_jax.discovery.data import splits
from harmonium_jax.discovery.data.intake import Signal, fill_gaps

PADDING = 64  # Unscored samples after a segment, for filters that look ahead.
SAMPLE = 32_768  # Candidates are compared on about this many samples.
PLAIN = np.ones(1)  # The whitening filter that changes nothing.
_LENGTH = 4_096  # Of the segments that are sampled from long records.
_MAX_MARGIN = 16
SHORT = 10_000  # Samples. On fewer, a search finds models that validate by luck.
_SAMPLES_PER_LEAD = 200  # A record must have this many for each sample that a filter looks ahead.
_STIFFNESS = 1e-3, 0.1  # States are expected within about ± 30, or ± 3 if little shows them.
_SLOW = 2_000  # Samples. A mode this slow is not expected to be in balance, in any record.
_BURN_IN = 8  # One part in this many of a segment sets its state, and so cannot validate.
_SAMPLE_SHARES = (0.85, 0.35)  # For training, and for validation, which needs no derivatives.
_SAFE_FILL = 0.05  # Of an input's variance. A line across a gap that errs less spoils nothing.
_ROUNDING = 1e-12  # A channel that varies by less of its mean is constant.
_ALIKE = 0.8  # Two channels whose spreads are this near may be I and Q, and get one scale.
_MEMORY = 257  # Samples that a missing input spoils, until the plant's own memory is known.
_AROUND = 9  # Samples whose changes tell how far an input may have moved in a short gap.

Mask = Bool[np.ndarray, "outputs samples"]


@dataclasses.dataclass(frozen=True)
class Segment:
    """A segment of a record, with an initial state of its own. `key` is (record, first sample).

    Errors count after the filter `whitening`. A segment with no training samples has a `burn_in`,
    which sets that state and nothing else.
    """

    key: tuple[int, int]
    x: Signal
    y: Signal
    training: Mask
    validation: Mask
    burn_in: Mask | None = None
    whitening: Float[np.ndarray, " lags"] = dataclasses.field(default_factory=lambda: PLAIN)

    def __len__(self) -> int:
        return self.x.shape[1]

    @property
    def known(self) -> Mask:
        return self.training | self.validation

    @property
    def stiffness(self) -> float:
        """The precision of the prior on its state. A burn-in is short, and shows little of it."""
        return _STIFFNESS[self.burn_in is not None]

    def remembers(self, time_constant: float) -> bool:
        """Whether a mode is so slow that it is not expected to be in balance at the start."""
        return time_constant > min(len(self) / _BURN_IN, _SLOW)

    def replace(self, **changes: Any) -> "Segment":
        return dataclasses.replace(self, **changes)

    def cut(self, start: int, stop: int) -> "Segment":
        part = slice(start, stop + PADDING)
        time = np.arange(min(len(self), stop + PADDING) - start)
        training, held = (
            m[:, part] & (time < stop - start) for m in (self.training, self.validation)
        )
        is_early = time < (stop - start) // _BURN_IN
        return self.replace(
            key=(self.key[0], self.key[1] + start),
            x=self.x[:, part],
            y=self.y[:, part],
            training=training,
            validation=held & ~is_early,
            burn_in=None if training.any() else held & is_early,
        )

    def settled(self, samples: int) -> Mask:
        """What is fitted, less the first few samples, which depend on unknown earlier input."""
        mask, parts = (self.training, 2) if self.burn_in is None else (self.burn_in, 2 * _BURN_IN)
        return mask & (np.arange(len(self)) >= min(samples, (len(self) - PADDING) // parts))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Filters along the last axis."""
        if (lags := len(self.whitening)) == 1:
            return values
        options = {"mode": "constant", "origin": -(lags // 2)}
        return scipy.ndimage.convolve1d(values, self.whitening, **options)

    def counted(self, mask: np.ndarray) -> np.ndarray:
        """The samples of a mask whose whitened value reads none outside it."""
        return ~spread(~mask, len(self.whitening), before=True)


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
        varies = spread > _ROUNDING * np.abs(mean)
        if len(spread) == 2 and _ALIKE * spread.max() < spread.min():
            spread = np.full_like(spread, np.sqrt(np.mean(spread**2)))
        centre = np.where(is_input & (np.abs(mean) < spread), 0, mean)
        scale = np.where(varies, spread, np.maximum(np.abs(mean), 1))
        firsts = [
            next(i for i, other in enumerate(whole) if np.array_equal(row, other, equal_nan=True))
            for row in whole
        ]
        return cls(centre, scale, np.unique(firsts, return_inverse=True)[1])

    @property
    def to_units(self) -> Float[np.ndarray, "channels seen"]:
        """The matrix from what the search sees to the signal less its centre."""
        return np.eye(self.sources.max() + 1)[self.sources] * self.scale[:, None]

    @property
    def from_units(self) -> Float[np.ndarray, "seen channels"]:
        """The matrix back, which takes the mean of copies."""
        is_copy = np.eye(self.sources.max() + 1)[:, self.sources]
        return is_copy / is_copy.sum(axis=1, keepdims=True) / self.scale

    def apply(self, signal: Signal) -> Signal:
        scaled = (signal - self.centre[:, None]) / self.scale[:, None]
        return scaled[np.unique(self.sources, return_index=True)[1]]


class Records:
    """The whole records as segments, with each input `shifts` samples late, split in two ways."""

    def __init__(
        self,
        inputs: list[Signal],
        outputs: list[Signal],
        shifts: np.ndarray,
        is_causal: bool = False,
        memory: int = _MEMORY,
    ) -> None:
        self.shifts, self.memory = shifts, min(memory, _MEMORY)
        self.size = sum(x.shape[1] for x in inputs)
        self.is_short = self.size <= SHORT
        self.margin = (
            0 if is_causal else min(_MAX_MARGIN, self.size // len(inputs) // _SAMPLES_PER_LEAD)
        )
        keys, xs, ys, known = zip(
            *map(self._shift, itertools.count(), inputs, outputs), strict=True
        )
        lengths = [x.shape[1] - PADDING for x in xs]
        inside = [x[:, :length] for x, length in zip(xs, lengths, strict=True)]
        self.periods = [splits.find_period(x) for x in inside]
        self.knobs = splits.settings(inside)
        self._splits = []
        for split in splits.splits(
            inside, [k[:, :-PADDING].any(axis=0) for k in known], self.periods, 1 + self.is_short
        ):
            uses = [np.pad(use, (0, PADDING), constant_values=splits.UNUSED) for use in split]
            masks = (
                [mask & (use == wanted) for mask, use in zip(known, uses, strict=True)]
                for wanted in (splits.TRAINING, splits.VALIDATION)
            )
            self._splits.append(list(map(Segment, keys, xs, ys, *masks)))
        self.whole = [
            Segment(key, x, y, mask, np.zeros_like(mask))
            for key, x, y, mask in zip(keys, xs, ys, known, strict=True)
        ]

    def sample(self, size: int, length: int = _LENGTH) -> list[Segment]:
        """About `size` samples, in evenly spread segments of about `length`.

        Where one period fills a segment, the later ones are left out: between them, a model could
        interpolate.
        """
        has_long_period = any((period or 0) >= length for period in self.periods)
        if self.is_short or (self.size <= size and not has_long_period):
            return self.pieces(size)
        spans = []
        for record, period in zip(self._splits[0], self.periods, strict=True):
            end = min(len(record) - PADDING, period * -(-length // period) if period else self.size)
            bounds = np.linspace(0, end, max(1, round(end / length)) + 1).astype(int)
            spans += [record.cut(*span) for span in itertools.pairwise(bounds)]
        trained = [span for span in spans if span.training.any() and not span.validation.any()]
        held, chosen = [span for span in spans if span.validation.any()], []
        shares = _SAMPLE_SHARES if trained else (0, 1)
        for group, share in zip((trained, held), shares, strict=True):
            count = min(len(group), round(share * size / np.mean([len(s) for s in spans])) or 1)
            chosen += [group[int((index + 0.5) * len(group) / count)] for index in range(count)]
        return sorted(chosen, key=lambda segment: segment.key)

    def pieces(self, longest: int, split: int | None = 0) -> list[Segment]:
        """Everything, in segments of at most `longest` samples. With no split, all trains."""
        return _pieces(self.whole if split is None else self._splits[split], longest)

    def _shift(
        self, index: int, x: Signal, y: Signal
    ) -> tuple[tuple[int, int], Signal, Signal, Mask]:
        length, time = x.shape[1], np.arange(x.shape[1])
        sources = time[None] - self.shifts[:, None]
        covered = ((sources >= 0) & (sources < length - self.margin)).all(axis=0)
        first = int(covered.argmax())
        x = np.take_along_axis(x, sources.clip(0, length - 1), axis=1)
        known = np.isfinite(y) & covered & ~_after_gaps(x, self.memory)
        x, y = (
            np.pad(fill_gaps(each)[:, first:], [(0, 0), (0, PADDING)], "edge") for each in (x, y)
        )
        return (index, first), x, y, np.pad(known[:, first:], [(0, 0), (0, PADDING)])


def _pieces(records: list[Segment], longest: int) -> list[Segment]:
    segments = []
    for record in records:
        length = len(record) - PADDING
        bounds = np.linspace(0, length, -(-length // longest) + 1).astype(int)
        segments += [record.cut(*span) for span in itertools.pairwise(bounds)]
    return [segment for segment in segments if (segment.training | segment.validation).any()]


def with_whitening(segments: list[Segment], whitening: np.ndarray) -> list[Segment]:
    return [segment.replace(whitening=whitening) for segment in segments]


def with_signals(
    segments: list[Segment], xs: list[Signal], ys: list[Signal] | None = None
) -> list[Segment]:
    """The same segments around other signals, such as those inside a cascade."""
    changed = []
    for segment, x, y in zip(segments, xs, ys or [segment.y for segment in segments], strict=True):
        masks = {
            name: np.tile(mask.all(axis=0), (len(y), 1))
            for name in ("training", "validation", "burn_in")
            if len(y) != len(segment.y) and (mask := getattr(segment, name)) is not None
        }
        changed.append(segment.replace(x=x, y=y, **masks))
    return changed


def spread(mask: np.ndarray, span: int, before: bool = False) -> np.ndarray:
    """Where the mask is true in the last `span` samples. It is `before` before the first."""
    options = {"mode": "constant", "cval": before, "origin": (span - 1) // 2}
    return mask if span == 1 else scipy.ndimage.maximum_filter1d(mask, span, **options)


def _after_gaps(x: Signal, span: int) -> Bool[np.ndarray, " samples"]:
    """The samples that a missing input spoils: `span` after each, or fewer to leave a third."""
    missing = np.zeros(x.shape[1], bool)
    for row, filled in zip(x, fill_gaps(x), strict=True):
        gaps = scipy.ndimage.label(np.isnan(row))[0]
        changes = np.diff(filled, prepend=filled[0]) ** 2
        sizes = np.bincount(gaps)
        pace = np.bincount(gaps, scipy.ndimage.uniform_filter1d(changes, _AROUND)) / sizes.clip(1)
        doubt = sizes**2 * np.maximum(pace, (sizes > _AROUND) * changes.mean())
        missing |= (gaps > 0) & (doubt > _SAFE_FILL)[gaps]
    while missing.any() and span > 1:
        if (spoilt := spread(missing, span)).mean() < 2 / 3 and span < len(missing) / _BURN_IN:
            return spoilt
        span //= 2
    return missing
