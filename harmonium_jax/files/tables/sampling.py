"""A table's signals as evenly sampled records, by whichever column tells the time."""

from collections.abc import Sequence

import numpy as np

from harmonium_jax.files.tables import grid, names, timing
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, Values
from harmonium_jax.files.tables.stamps import DAY


def read_records(table: Table, indices: Sequence[int], rate: float | None = None) -> grid.Grid:
    """The given columns, evenly sampled, in as many records as the time stamps call for.

    The rate is the one given, or that of a setting such as `fs`, or that of the stamps.
    """
    rows = table.signal(indices)
    for column in table.columns:
        if column.is_setting and not (rate := rate or timing.stated_rate(column)):
            table.notices.append(f"{table.path}: {column.name!r} gives no sample rate.")
    if (clock := _clock(table, table.columns[indices[0]])) is None:
        return grid.Grid([rows], rate, [])
    name, stamps, unit = clock
    length = max(len(stamps), len(rows))  # Empty cells at a column's end were cut off.
    stamps, padded = (_lengthen(each, length) for each in (stamps, rows))
    try:
        found = grid.even_out(stamps, unit or 1.0, padded, rate if unit else None)
    except ValueError as error:
        if unit or not rate:
            raise ValueError(f"{table.path}: {name} {error}.") from None
        found = grid.Grid([rows], None, ["is far from even, and is ignored"])
    measured, records = found.rate if unit else None, found.records if found.notices else [rows]
    if rate and measured and not timing.is_same_rate(rate, measured):
        found.notices.append(f"gives {measured:g} Hz, and the rate is taken to be {rate:g} Hz")
    table.notices += [f"{table.path}: {name} {notice}." for notice in found.notices]
    return grid.Grid(records, rate or measured, found.notices)


def _lengthen(values: np.ndarray, length: int) -> np.ndarray:
    missing = np.full((length - len(values), *values.shape[1:]), np.nan)
    return np.concatenate([values, missing]) if len(missing) else values


def _clock(table: Table, signal: Column) -> tuple[str, Values, float | None] | None:
    """The name, the values and the unit in seconds of the axis that times a signal."""

    def doubt(column: Column) -> tuple[bool, ...]:
        named = column.is_stamp or column.quantity[0] in names.AXES
        return column.path[:-1] != signal.path[:-1], column.seconds is None, not named

    axes = [c for c in table.columns if c.is_axis and 2 * len(c.values) > len(signal.values)]
    axes = sorted((c for c in axes if len(c.values) < 2 * len(signal.values)), key=doubt)
    if not axes:
        return None
    clock, values = axes[0], axes[0].values
    if len(pair := [column for column in axes if column.is_stamp][:2]) == 2 and clock in pair:
        for date, time in pair, pair[::-1]:  # A date may have a column of its own.
            if not np.nansum(date.values % DAY):
                clock, values = time, time.values
                if np.nanmax(np.abs(date.values)) and np.nansum(values % DAY):
                    values = date.values + values % DAY
    name = repr(clock.name) if clock.name else table.label(table.columns.index(clock))
    if clock.seconds is None and clock.quantity[0] not in names.COUNTS:
        table.notices.append(f"{table.path}: {name} has no known unit, so it gives no rate.")
    return name, values, clock.seconds
