"""Which of a table's clocks and settings time a signal."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from harmonium_jax.files.tables import clocks, names
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, steps_of
from harmonium_jax.files.tables.stamps import DAY
from harmonium_jax.files.tables.timing import stated_rate

Stated = tuple[str, float]  # The name and the rate of a setting such as `fs`.


def timebase(table: Table, signal: Column) -> tuple[clocks.Clock | None, Stated | None]:
    """The nearest of each. Those of another structure, or HDF5 group, are the last resort."""

    def nearness(column: Column) -> tuple[bool, int]:
        shared = sum(column.path[:n] == signal.path[:n] for n in range(1, len(column.path)))
        return shared == len(column.path) - 1, shared

    def nearest(columns: list[Column]) -> list[Column]:
        most = max([*map(nearness, columns), (has_own, 0)])
        return [column for column in columns if nearness(column) == most]

    axes = table.axes[: table.time_column != "none"] if table.time_column else table.axes
    axes = [a for a in axes if len(signal.values) < 2 * len(a.values) < 4 * len(signal.values)]
    settings = [column for column in table.columns if column.is_setting]
    timed = (column for column in axes + settings if column.quantity[0] not in names.COUNTS)
    has_own = not table.time_column and any(nearness(column)[0] for column in timed)
    own = _own(nearest(axes), table.columns, signal)
    return _clock(table, own) if own else None, _stated(table, nearest(settings))


def _own(axes: Sequence[Column], columns: Sequence[Column], signal: Column) -> list[Column]:
    """Those that are named after the signal, or those beside it where like ones recur."""
    tags = {axis: names.tag_of(axis.path[-1]) or "" for axis in axes}
    named = (axis for axis in axes if tags[axis].strip("0123456789"))
    if own := [axis for axis in named if _bare(signal).startswith(tags[axis])]:
        return [axis for axis in own if tags[axis] == max((tags[a] for a in own), key=len)]
    order = list(columns)[:: 1 if columns[0] in axes or columns[-1] not in axes else -1]
    runs: dict[tuple[str, ...], list[Column]] = {}
    is_past = False
    for is_axis, group in itertools.groupby(order, lambda column: column in axes):
        run = list(group)
        key = tuple(map(_likeness, run)) if is_axis else ()
        if is_axis and not (is_past and key in runs):
            runs[key] = run
        is_past |= signal in run
    return [axis for axis in axes if any(axis in run for run in runs.values())]


def _likeness(axis: Column) -> str:
    """Whole stamps are alike if named as such, and other axes if only a number parts them."""
    values, *_, calendar = axis.read()
    is_whole = calendar and calendar.origins and np.nansum(values % DAY)
    is_named = re.search(r"time|stamp|date|^ts", _bare(axis))
    return "stamps" if is_whole and is_named else _bare(axis).strip("0123456789")


def _bare(column: Column) -> str:
    return re.sub(r"\W", "", column.quantity[0])


def _clock(table: Table, axes: list[Column]) -> clocks.Clock | None:
    clock = clocks.best_clock(axes)
    if not clock.name.strip(" +"):
        clock = clock._replace(name=table.label(table.columns.index(axes[-1])))
    if len(steps_of(clock.values)) and (table.time_column or clocks.is_ordered(clock)):
        return clock
    table.notices.append(
        f"{table.path}: {clock.name!r} neither rises nor falls, so the rows stay in their order: "
        "--time-column chooses the clock."
    )
    return None


def _stated(table: Table, settings: list[Column]) -> Stated | None:
    rates = {setting.name: stated_rate(setting) for setting in settings}
    table.notices += [f"{table.path}: {n!r} gives no sample rate." for n in rates if not rates[n]]
    stated = [(name, rate) for name, rate in rates.items() if rate]
    if any(abs(rate / stated[0][1] - 1) > 0.01 for _, rate in stated):
        table.notices.append(
            f"{table.path}: of several rates, {stated[0][0]!r} is taken: see --sample-rate."
        )
    return stated[0] if stated else None
