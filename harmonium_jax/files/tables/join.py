"""Brings signals that have clocks of their own onto one grid of times."""

import itertools

import numpy as np

from harmonium_jax.files.audio.blocks import resample
from harmonium_jax.files.tables.clocks import Clock
from harmonium_jax.files.tables.grid import Grid, Rows, interpolate, is_still
from harmonium_jax.files.tables.stamps import DAY
from harmonium_jax.files.tables.timing import Stamps, is_same_rate

_MOST_GROWTH = 100  # Between rates further apart, no filter is used.


def offset(clock: Clock, reference: Clock) -> float | None:
    """The seconds to add to a clock to get the reference's time, or None if nothing ties them."""
    ours, theirs = clock.calendar, reference.calendar
    if clock.is_count or reference.is_count or bool(clock.unit) != bool(reference.unit):
        return None
    if not (ours and theirs):
        return None if any(each and each.origins for each in (ours, theirs)) else 0.0
    start, other = (np.nanmin(c.values) * (c.unit or 1.0) for c in (clock, reference))
    zones = 0 if ours.zone is None or theirs.zone is None else theirs.zone - ours.zone
    shifts = [a - b for a, b in itertools.product(ours.origins, theirs.origins)]
    shifts = shifts or [DAY * np.round((other - start) / DAY)]
    return zones + min(shifts, key=lambda shift: abs(start + shift - other))


def places(stamps: Stamps, times: Stamps, period: float) -> Stamps:
    """Where stamps lie among these times, in samples, or NaN if none of them is near."""
    found = np.interp(stamps, times, np.arange(len(times)))
    nearest = times[np.nan_to_num(found).round().astype(int)]
    return np.where(np.abs(stamps - nearest) < period, found, np.nan)


def from_even(grid: Grid, times: Stamps, period: float) -> tuple[Rows, np.ndarray]:
    """An even log's rows at these times, and which of the times it covers."""
    result = np.full((len(times), grid.segments[0].shape[1]), np.nan)
    covered = np.zeros(len(times), bool)
    for rows, start in zip(grid.segments, grid.starts, strict=True):
        ends = start + grid.period * np.array([-0.5, len(rows) - 0.5])
        inside = slice(*np.searchsorted(times, ends))
        if not len(at := (times[inside] - start) / grid.period):
            continue
        covered[inside], lead = True, at - np.arange(len(at))
        if np.ptp(lead) < 0.5:  # The same rate, so the values stay as they are.
            nearest = round(lead.mean()) + np.arange(len(at))
            result[inside] = rows[nearest.clip(0, len(rows) - 1)]
            continue
        result[inside] = interpolate(np.arange(len(rows), dtype=float), rows, at)
        ratio = grid.period / period
        if 1 / _MOST_GROWTH < ratio < _MOST_GROWTH and not is_same_rate(ratio, 1):
            for column, target in zip(rows.T, result.T, strict=True):
                if np.isfinite(column).all() and not is_still(column) and len(column) * ratio > 4:
                    centred = (column - column.mean())[:, None]
                    new = np.concatenate(list(resample(iter([centred]), 1.0, ratio)))
                    new = interpolate(np.arange(len(new), dtype=float), new, at * ratio)
                    target[inside] = new[:, 0].astype(float) + column.mean()
    return result, covered


def from_uneven(
    stamps: Stamps, rows: Rows, times: Stamps, period: float
) -> tuple[Rows, np.ndarray]:
    """As `from_even`. A log with far fewer rows was written on change, so each value holds."""
    order = np.argsort(stamps, kind="stable")[: np.isfinite(stamps).sum()]
    stamps, rows = stamps[order], rows[order]
    usual, before = np.median(np.diff(stamps)), np.searchsorted(stamps, times + period / 100) - 1
    if usual > 2 * period or np.ptp(stamps) > 3 * period * len(stamps):
        return rows[before], before >= 0
    is_hole = np.diff(stamps, append=np.inf)[before] > 10 * max(usual, period)
    covered = (before >= 0) & (~is_hole | (times - stamps[before] < period / 2))
    return interpolate(stamps, rows, times), covered
