"""Puts the rows of a log on an even grid of times, in as many segments as its stamps call for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from harmonium_jax.files.tables.timing import (
    LARGEST_STAMP,
    ODD_STEP,
    Stamps,
    Timing,
    roundest,
    timing_of,
)

Rows = Float[np.ndarray, "samples channels"]

_HOLE = 10  # In usual steps. A longer step ends a segment, and a shorter one has missing samples.
_STRAY = 0.45  # In steps. Stamps within a band this wide around a line are even, with jitter.
_MOST_JUMPS = 1 / 3  # Of the steps. With more, it is not an even log that lost rows.
_RUN = 5  # So many odd steps in a row are another rate, and not holes or chance.
_MEAN_TOLERANCE = 0.02  # An uneven log takes the roundest rate this close to its mean one.
_MOST_GROWTH = 100  # A given rate that is further from the stamps' says that their unit is wrong.


class Grid(NamedTuple):
    """`notices` are said of the stamps, and `starts` and `period` are in seconds.

    `places` say where each row of the log lies in the segments, laid end to end, if any has moved.
    """

    segments: list[Rows]
    rate: float | None
    notices: list[str]
    starts: Sequence[float] = (0.0,)
    period: float = 0.0
    places: Stamps | None = None
    is_even: bool = True

    def times(self) -> Stamps:
        pairs = zip(self.starts, self.segments, strict=True)
        return np.concatenate([start + self.period * np.arange(len(s)) for start, s in pairs])


def even_out(stamps: Stamps, unit: float, rows: Rows, rate: float | None) -> Grid:
    """`unit` is in seconds. Uneven rows are interpolated at `rate`, or else at their own.

    Rows that only copy or complete another, as where two exports overlap, are merged with it.
    """
    if (np.diff(stamps) > 0).all():
        return _even_out(stamps, unit, rows, rate)
    order = np.argsort(stamps, kind="stable")
    is_copy = np.append(False, np.diff(stamps[order]) == 0)
    # Rounded stamps repeat too, as do those of two runs, but then the values differ.
    changes = (np.abs(np.diff(rows[order], axis=0)) > 0).sum(axis=1) > 0
    within, across = changes[is_copy[1:]].sum(), changes[~is_copy[1:]].sum()
    is_sparse = np.isnan(rows).any(axis=1).mean() > 0.9  # A row for each tag.
    is_copy &= within <= 0.05 * min(across, is_copy.sum()) and (across > 0 or is_sparse)
    original = np.empty_like(order)
    original[order] = order[~is_copy][np.cumsum(~is_copy) - 1]
    is_kept = (original == np.arange(len(rows))) & ~(np.isnan(stamps) & np.isnan(rows).all(axis=1))
    if is_kept.all() or is_kept.sum() < 2:
        return _even_out(stamps, unit, rows, rate)
    source, merged = (np.cumsum(is_kept) - 1).clip(0)[original], rows[is_kept]
    for column, target in zip(rows.T, merged.T, strict=True):
        target[source[np.isfinite(column)]] = column[np.isfinite(column)]
    grid = _even_out(stamps[is_kept], unit, merged, rate)
    if is_copy.any():
        grid.notices.insert(0, f"repeats {is_copy.sum()} stamp(s), of which the last row is kept")
    return grid._replace(places=source if grid.places is None else grid.places[source])


def _even_out(stamps: Stamps, unit: float, rows: Rows, rate: float | None) -> Grid:
    timing = timing_of(stamps, unit)
    is_sound = (np.diff(stamps) >= 0).all() and (np.abs(stamps) < LARGEST_STAMP).all()
    if is_sound and timing.rate and timing.jump is None and _is_even(timing):
        start = stamps.mean() - timing.period * (len(stamps) - 1) / 2
        return Grid([rows], timing.rate, [], [unit * start], unit * timing.period)
    (stamps, notices), runs = _mend(stamps), [np.arange(len(stamps))]
    if (np.diff(stamps) < 0).any():
        runs, notice = _order(stamps)
        notices.append(notice)
    timing = timing_of(stamps[np.concatenate(runs)], unit)
    if timing.rate is None:
        return Grid([rows], None, ["hardly advances, so it gives no rate: see --sample-rate"])

    steps = np.concatenate([np.diff(stamps[run]) for run in runs])
    usual = max(float(np.median(steps)), timing.resolution, timing.period)
    if _is_mixed(steps, usual, timing):
        if rate is None:
            low, high = unit * np.quantile(steps[steps > 0], [0.01, 0.99])
            raise ValueError(
                f"has steps from {low:.3g} to {high:.3g} s, which is no one rate: cut out a part "
                f"with even steps, or interpolate all of it with --sample-rate, such as "
                f"{roundest(1 / (usual * unit), _MEAN_TOLERANCE):g}"
            )
        return _interpolate(stamps, unit, rows, runs, rate, notices)

    is_coarse = timing.resolution > 1.5 * timing.period  # Then lost rows cannot be counted.
    longest = 1.5 * usual if is_coarse else _HOLE * usual
    holes = [np.flatnonzero(np.diff(stamps[run]) > longest) + 1 for run in runs]
    pieces = [piece for run, ends in zip(runs, holes, strict=True) for piece in np.split(run, ends)]
    if len(pieces) > len(runs):
        row = next(run[ends[0] - 1] for run, ends in zip(runs, holes, strict=True) if len(ends))
        notices.append(
            f"has {len(pieces) - len(runs)} hole(s), the first after sample {row + 1}, so the rows "
            f"are taken as {len(pieces)} segments"
        )
    slots = [_slots(stamps[piece], timing, is_coarse) for piece in pieces]
    if not _is_even(timing) or any(each is None for each in slots):
        return _interpolate(stamps, unit, rows, pieces, rate, notices)

    segments, starts, places, done, repeated = [], [], np.zeros(len(rows)), 0, 0
    for piece, own in zip(pieces, slots, strict=True):
        assert own is not None
        places[piece], done = done + own, done + own[-1] + 1
        segments.append(np.full((own[-1] + 1, rows.shape[1]), np.nan))
        segments[-1][own] = rows[piece]
        starts.append(unit * np.mean(stamps[piece] - own * timing.period))
        repeated += int(np.sum(np.diff(own) == 0))
    if lost := done - len(rows) + repeated:
        notices.append(f"skips {lost} sample(s), which are taken as missing")
    if repeated:
        notices.append(f"repeats {repeated} stamp(s), of which the last row is kept")
    return Grid(segments, timing.rate, notices, starts, unit * timing.period, places)


def _mend(stamps: Stamps) -> tuple[Stamps, list[str]]:
    """A stamp that is missing, or far from all others and out of turn, is told by its place."""
    bad = ~(np.abs(stamps) < LARGEST_STAMP)
    known = np.flatnonzero(~bad)
    if len(known) > 2:
        order = known[np.argsort(stamps[known], kind="stable")]
        steps = np.diff(stamps[order])
        far = steps > _HOLE * np.median(steps[steps > 0]) if steps.any() else steps > 0
        alone = np.append(True, far) & np.append(far, True)
        out_of_turn = np.abs(np.diff(order)) > 1
        misplaced = np.append(True, out_of_turn) | np.append(out_of_turn, True)
        bad[order[alone & misplaced]] = np.count_nonzero(alone & misplaced) < len(known) - 2
    known = np.flatnonzero(~bad)
    if not bad.any() or len(known) < 2:
        return stamps, []
    places = np.arange(len(stamps))
    step = np.median(np.diff(stamps[known]) / np.diff(known)) or np.ptp(stamps[known]) / len(places)
    beyond = places - np.clip(places, known[0], known[-1])
    notice = f"has {bad.sum()} unusable stamp(s), the first at sample {bad.argmax() + 1}"
    mended = np.interp(places, known, stamps[known]) + step * beyond
    return mended, [f"{notice}. Those rows are timed by their neighbours"]


def _order(stamps: Stamps) -> tuple[list[Int[np.ndarray, " rows"]], str]:
    """The rows of each run of the clock, in the order of time."""
    rows, steps = np.arange(len(stamps)), np.diff(stamps)
    notice = f"falls after sample {np.argmax(steps < 0) + 1}, so the rows are put in order"
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        rows, steps = rows[::-1], -steps[::-1]
        notice = "runs backwards, so the rows are put in order"
    ordered, falls = rows[np.argsort(stamps[rows], kind="stable")], np.flatnonzero(steps < 0)
    # Sorting would interleave runs that cover the same times, which shows as many short steps.
    short = ODD_STEP * np.median(steps[steps > 0])
    crowded = np.sum(np.diff(stamps[ordered]) < short) - np.sum(steps < short)
    if 0 < _HOLE * len(falls) < len(rows) and crowded > _RUN * len(falls):
        return np.split(rows, falls + 1), (
            f"starts again after sample {rows[falls[0]] + 1}, so the rows are taken as "
            f"{len(falls) + 1} segments"
        )
    return [ordered], f"{notice} (--time-column none keeps them as they are)"


def _is_even(timing: Timing) -> bool:
    """Whether the segments between jumps are, but for rounding and jitter."""
    rounding = 1.2 * timing.resolution
    return timing.scatter <= max(_STRAY * timing.period, rounding)


def _is_mixed(steps: Stamps, usual: float, timing: Timing) -> bool:
    """Whether the log was kept at rates that are far apart, or in bursts."""
    long, short = steps > _HOLE * usual, (steps > 0) & (steps < timing.period / (_HOLE - 1))
    runs = (np.convolve(odd, np.ones(_RUN), "full").max() == _RUN for odd in (long, short))
    return any(runs) or long.sum() > max(_RUN, len(steps) / (2 * _HOLE))


def _slots(stamps: Stamps, timing: Timing, is_coarse: bool) -> Int[np.ndarray, " rows"] | None:
    """Each row's sample, if the rows are those of an even log less some that were lost."""
    if is_coarse:
        return np.arange(len(stamps))
    steps = np.diff(stamps) / timing.period
    counts = np.where(np.abs(steps - 1) > ODD_STEP, np.round(steps), 1).astype(int)
    slots = np.append(0, np.cumsum(counts))
    stray = np.ptp(stamps - slots * timing.period)
    fits = _is_even(timing._replace(scatter=stray / 2)) and counts.max(initial=0) <= 2 * _HOLE
    return slots if fits and np.sum(counts != 1) <= 1 + _MOST_JUMPS * len(counts) else None


def _interpolate(
    stamps: Stamps,
    unit: float,
    rows: Rows,
    pieces: list[Int[np.ndarray, " rows"]],
    rate: float | None,
    notices: list[str],
) -> Grid:
    seconds = unit * sum(np.ptp(stamps[piece]) for piece in pieces)
    mean = (len(stamps) - len(pieces)) / seconds
    if rate is None or not 1 / _MOST_GROWTH < rate / mean < _MOST_GROWTH:
        rate = roundest(mean, _MEAN_TOLERANCE)
    segments, places, done = [], np.zeros(len(rows)), 0
    for piece in pieces:
        times = (stamps[piece] - stamps[piece[0]]) * unit * rate
        segments.append(interpolate(times, rows[piece], np.arange(int(times[-1] + 1e-6) + 1.0)))
        places[piece] = done + times.clip(max=len(segments[-1]) - 1)
        done += len(segments[-1])
    notices = [*notices, f"is uneven, so the rows are interpolated at {rate:g} Hz"]
    starts = [unit * stamps[piece[0]] for piece in pieces]
    return Grid(segments, rate, notices, starts, 1 / rate, places, is_even=False)


def interpolate(times: Stamps, rows: Rows, grid: Stamps) -> Rows:
    """By Akima's cubics, which do not overshoot. A gap stays a gap."""
    from scipy.interpolate import Akima1DInterpolator

    last = np.append(np.diff(times) > 0, True)  # Of the rows that share a stamp.
    times, rows = times[last], rows[last]
    slack = 1e-6 * np.ptp(grid) / max(len(grid) - 1, 1)
    before = (np.searchsorted(times, grid + slack, "right") - 1).clip(0)
    result = rows[before]
    for column, target in zip(rows.T, result.T, strict=True):
        if (known := np.isfinite(column)).sum() > 2 and not is_still(column[known]):
            curve = Akima1DInterpolator(times[known], column[known], method="makima")
            target[:] = np.where(known[before], curve(grid.clip(times[0], times[-1])), np.nan)
    return result


def is_still(values: Stamps) -> bool:
    """A signal that mostly stands still is a setting, which holds until it is changed."""
    return bool(np.mean(np.diff(values) == 0) >= 0.5)
