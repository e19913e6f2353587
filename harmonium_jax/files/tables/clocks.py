"""Which columns tell the time and in what unit, and which of them times a signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harmonium_jax.files.tables import names, stamps
from harmonium_jax.files.tables.contents import Column, Values, steps_of
from harmonium_jax.files.tables.stamps import DAY, HOUR, Calendar

_EPOCH = 8e8, 3e9  # The years 1995 and 2065, in seconds from 1970.
_RECENT = 1.4e9, 2.1e9  # And 2014 and 2036.
_SERIAL_ORIGINS = 25_569, 719_529  # The start of 1970, in a spreadsheet's days and in MATLAB's.
# The periods that people set: decimal ones, and those that divide a minute, an hour or a day.
_DECIMAL = np.outer(10.0 ** np.arange(-9, 6), [1, 1.25, 2, 2.5, 4, 5, 8]).ravel()
_SIXTIETHS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_CIVIL = np.r_[0.1, 0.2, 0.5, _SIXTIETHS, 60 * _SIXTIETHS, HOUR * np.array([1, 2, 3, 4, 6, 8, 12])]


class Clock(NamedTuple):
    """`unit` is in seconds, if known. `doubt` says what was assumed of it."""

    name: str
    values: Values
    unit: float | None
    calendar: Calendar | None = None
    doubt: str = ""
    is_count: bool = False


def find_axes(columns: Sequence[Column]) -> list[Column]:
    """The times and row counts. A column that only looks like one must keep the clock's pace."""
    certain = [column for column in columns if is_certain(column)]
    likely = [column for column in columns if column not in certain and _is_likely(column)]
    clocks = [clock for clock in map(read_clock, certain if likely else []) if clock.unit]

    def keeps_pace(column: Column) -> bool:
        own, name = read_clock(column), column.path[-1]
        if own.is_count:
            return len(column.quantity[0]) > 1 or own.values[0] < 2 or _step(own.values) < 1.5
        if own.unit and name != "t" and names.tag_of(name) is None:
            return any(_agree(own, clock) for clock in clocks)
        return _is_even(own.values) or any(_agree(own, clock) for clock in clocks)

    axes = {*certain, *(column for column in likely if not clocks or keeps_pace(column))}
    return [column for column in columns if column in axes]


def is_certain(column: Column) -> bool:
    return column.kind == "stamps" or column.quantity[0] in (names.TIMES | names.DATES) - {"t"}


def _is_likely(column: Column) -> bool:
    """Whether both its name, unit or size, and its values, are those of a time or a count."""
    (name, unit), own = column.quantity, column.path[-1]
    if column.kind != "numbers" or (name in names.AXES and unit not in {"", *names.SECONDS}):
        return False  # Such as "n (rpm)".
    if name in names.AXES:
        if _rises(column.preview) and (len(name) > 1 or _rises(column.values)):
            return True
        # Out of order, one letter is more often a speed or a temperature, unless it counts from 1.
        is_plain = len(name) > 1 or own[0] == "t" or unit or np.isin((0, 1), column.values).any()
        if is_plain and _is_even(np.sort(column.values)):
            return True
    steps = steps_of(column.preview)
    if len(steps) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_named = own == "t" or unit in names.SECONDS or names.tag_of(own) is not None
    is_numbered = name.rstrip("0123456789") == own[:1] == "t" and _is_even(column.preview)
    return is_named or is_numbered or bool(_epoch_unit(column.preview))


def best_clock(axes: Sequence[Column]) -> Clock:
    """The first that tells about as many rows apart as any, with a date added to a time of day."""
    axes = sorted(axes, key=lambda axis: not (is_certain(axis) or axis.quantity[0] in names.AXES))
    clocks = [read_clock(axis) for axis in axes]
    if len(clocks) == 1:
        return clocks[0]
    dated = next((clock for clock in clocks if clock.calendar), None)

    def is_trusted(axis: Column, clock: Clock) -> bool:
        """Seconds that are only a convention give way to dates that show another unit."""
        if axis.quantity[1] or clock.calendar or not dated or _agree(clock, dated):
            return True
        is_other = any(_agree(clock._replace(unit=u), dated) for u in names.SECONDS.values())
        return clock is clocks[0] and not is_other

    clocks = [c for a, c in zip(axes, clocks, strict=True) if c.unit and is_trusted(a, c)] or clocks
    for coarse in range(len(clocks)):
        clocks = [_combined(clocks[coarse], fine) for fine in clocks]
    counts = [len(np.unique(clock.values)) * is_ordered(clock) for clock in clocks]
    return next(c for c, count in zip(clocks, counts, strict=True) if count >= 0.9 * max(counts))


def is_ordered(clock: Clock) -> bool:
    """Whether it can put rows in order, which a column of durations, say, cannot."""
    steps = steps_of(clock.values)
    is_monotonic = 4 * min(np.sum(steps < 0), np.sum(steps > 0)) <= np.count_nonzero(steps)
    return bool(clock.calendar or is_monotonic or _is_even(np.sort(clock.values), 0.5))


def read_clock(column: Column) -> Clock:
    """The unit is the one in its name, or else the one that its size and its step suggest."""
    (name, unit), (values, *_, calendar) = column.quantity, column.read()
    known = values[np.isfinite(values)]
    size = np.median(known[:: 1 + len(known) // 1_000]) if len(known) else 0
    if not calendar and name in names.TIMES | names.DATES and names.is_packed_date(size):
        values, calendar = stamps.parse(
            [f"{c[:8]}T{c[8:]:0<6}" for c in map("{:.0f}".format, values)]
        )
    if calendar:
        return Clock(column.name, values, 1.0, calendar, calendar.doubt)
    clock, step = Clock(column.name, values, None), _step(values)
    epoch, utc = _epoch_unit(values), Calendar((0.0,), 0.0)
    if seconds := names.SECONDS.get(unit):
        return clock._replace(unit=seconds, calendar=utc if epoch == seconds else None)
    if name in names.COUNTS:
        return clock._replace(is_count=True)
    if epoch and step * epoch > 300 and _is_among(step * epoch, _DECIMAL):
        return clock  # It counts from a start, in some smaller unit.
    if epoch:
        is_usual = not 90 < step * epoch < DAY or _is_among(step * epoch, _CIVIL)
        is_usual = is_usual and _RECENT[0] < size * epoch < _RECENT[1]
        doubt = "" if is_usual else f"is taken to count from 1970, in steps of {step * epoch:g} s"
        return clock._replace(unit=epoch, calendar=utc, doubt=doubt)
    origin = next((o for o in _SERIAL_ORIGINS if -600 < size - o < 34_000 and not unit), 0)
    if origin and (name in ("date", "datetime") or _is_among(step * DAY, _CIVIL)):
        doubt = "" if name in ("date", "datetime") else "is taken as serial days"
        return clock._replace(unit=DAY, calendar=Calendar((-origin * DAY,)), doubt=doubt)
    if name.rstrip("0123456789") in names.TIMES and not unit:
        is_open = origin and step == 1
        return clock._replace(unit=1.0, doubt="is taken as seconds, not days" * bool(is_open))
    return clock


def _combined(coarse: Clock, fine: Clock) -> Clock:
    """`fine`, or its sum with `coarse` if it counts within a day, minute or second of that."""
    if not (coarse.calendar and coarse.unit and fine.unit) or len(coarse.values) != len(
        fine.values
    ):
        return fine
    whole, part = coarse.values * coarse.unit, fine.values * fine.unit
    tick = next((tick for tick in (DAY, 60, 1) if not np.nansum(whole % tick)), 0)
    if fine.calendar and fine.calendar.origins and tick == DAY:
        part = part % DAY  # A spreadsheet gives a time of day some date or other.
    if fine is coarse or not np.nansum(part) or (part > tick).any():
        return fine
    both = Clock(f"{coarse.name} + {fine.name}", whole + part, 1.0, coarse.calendar)
    plain = stamps.continuous(part, fine.calendar)[0] if fine.calendar else part
    ours, theirs = (stamps.irregularity(np.sort(each)) for each in (both.values, plain))
    is_finer = len(np.unique(both.values)) > len(np.unique(part))
    return both if is_finer or ours < theirs + bool(fine.calendar) else fine


def _agree(first: Clock, second: Clock) -> bool:
    """Whether they advance alike, by their usual steps or by their spans."""
    pairs = [(clock.values, clock.unit or 1.0) for clock in (first, second)]
    steps = np.array([_step(values) * unit for values, unit in pairs])
    spans = np.array([steps_of(np.sort(values)).sum() * unit for values, unit in pairs])
    slack = 0.1 * spans.max() + 2 * steps.max()
    return bool(not steps.all() or np.ptp(steps) < 0.1 * steps.max() or np.ptp(spans) < slack)


def _step(values: Values) -> float:
    """The usual step, less the effect of rounding."""
    steps = np.abs(steps_of(values[:10_000]))
    usual = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 0
    return float(steps[(steps > 0) & (steps < 2.5 * usual)].mean()) if usual else 0.0


def _is_among(value: float, usual: np.ndarray) -> bool:
    return bool((np.abs(value / usual - 1) < 0.015).any())


def _epoch_unit(values: Values) -> float | None:
    """In seconds, if these have the size of seconds, or thousandths and so on, from 1970."""
    known = values[:1_000][np.isfinite(values[:1_000])]
    middle = np.median(known) if len(known) else 0
    return next((u for u in (1.0, 1e-3, 1e-6, 1e-9) if _EPOCH[0] < middle * u < _EPOCH[1]), None)


def _rises(values: Values) -> bool:
    steps = steps_of(values)
    falls, rises = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    return len(steps) > 0 and bool(falls <= min(rises / 3, 2 + rises / 100))


def _is_even(values: Values, tolerance: float = 0.1) -> bool:
    """Whether nearly all are one step apart."""
    steps = steps_of(values)
    usual = np.median(steps) if len(steps) > 2 else 0
    return bool(usual and np.mean(np.abs(steps / usual - 1) < tolerance) > 0.9)
