"""Dates and times of day, as they are written in logs, in seconds."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Seconds = Float[np.ndarray, " rows"]

HOUR, DAY = 3_600, 86_400
_EPOCH = datetime.datetime(1970, 1, 1)
_TIME = re.compile(
    r"(?i)(?<!\d)(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?(?: ?([ap])\.? ?m\b\.?)?|$"
)
_PACKED = re.compile(r"^((?:19|20)\d\d[01]\d[0-3]\d)[T _]([0-2]\d)([0-5]\d)([0-5]\d)")
_ZONE = re.compile(
    r" ?\(?((?i:z|utc|gmt)|(?!OCT|SAT)[A-Z]{1,4}T\b)?\)? ?(?:([+-])(\d\d?):?(\d\d)?\b)?"
    r"(?: ?[(\[].*[)\]]| [A-Z]{3,5}$| \w+/[A-Z]\w+$)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?i)(?:[a-z]{3,9},? +|(?P<days>\d+) days?)??"  # A day of the week, or a duration's days.
    r"(?P<date>\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}|\d{8}(?=[T _])"
    rf"|\d{{1,4}}\.?[-/ ]?{_MONTH}[-/ ]?\d{{2,4}}|{_MONTH} +\d\d?,? +\d{{4}})?[T_, ]*"
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_ZONES |= {"PDT": -7, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
# One place for each of the widespread rules of daylight saving.
_PLACES = "Europe/Berlin Europe/London Europe/Athens America/New_York Australia/Sydney NZ"


class Calendar(NamedTuple):
    """What ties a column's seconds to the time of day.

    `origins` are its zero in local seconds from 1970: several if its dates can be read in several
    ways, and none if it has no dates. `zone` is the local time less UTC, if known. `turn` is the
    period after which a clock with no dates starts again.
    """

    origins: tuple[float, ...] = ()
    zone: float | None = None
    turn: float = DAY
    doubt: str = ""


def is_stamp(cell: str) -> bool:
    time, date, _, _ = _split(cell)
    return bool(time[1] or date)


def are_stamps(cells: Sequence[str]) -> bool:
    """Whether most of the cells that have something in them are dates or times."""
    return 2 * sum(map(is_stamp, cells)) > sum(map(bool, cells))


def parse(cells: Sequence[str], name: str = "") -> tuple[Seconds, Calendar]:
    """Seconds from the start of the first row's day, and NaN for what is no stamp."""
    dates, clock = [""] * len(cells), np.full(len(cells), np.nan)
    in_minutes, is_short = bool(re.search(r"(?i)(?<![:a-z])m+(in)?:s", name)), True
    first_zone = None
    for row, (time, date, days, zone) in enumerate(map(_split, cells)):
        if time[1] or date:
            first, second, third, fraction, half = time.groups("")
            hours, minutes, seconds = int(first or 0), int(second or 0), int(third or 0)
            if not (third or date) and (fraction or in_minutes):  # As in 59:59.9.
                hours, minutes, seconds, in_minutes = 0, hours, minutes, True
            if half:
                hours = hours % 12 + 12 * (half in "pP")
            clock[row] = DAY * days + HOUR * hours + 60 * minutes + seconds + float(f"0.{fraction}")
            dates[row], is_short = date, is_short and not (third or half)
            if zone is not None:
                first_zone = zone if first_zone is None else first_zone
                clock[row] -= zone - first_zone
    if any(dates):
        return _dated(clock, dates, first_zone)
    known = clock[np.isfinite(clock)]
    if is_short and not in_minutes and np.abs(np.diff(known)).max(initial=0) > 58 * HOUR:
        clock, known, in_minutes = clock / 60, known / 60, True  # It starts again after 59:59.
    on_dial = ((known >= HOUR) & (known < 13 * HOUR)).all() and np.ptp(np.r_[known, HOUR]) > 4e4
    turn = HOUR if in_minutes else DAY / 2 if on_dial else DAY
    doubt = "is taken as hours and minutes, not minutes and seconds" * (is_short and not in_minutes)
    return clock, Calendar((), first_zone, turn, doubt)


def from_numpy(values: np.ndarray) -> tuple[Seconds, Calendar]:
    """As `parse`, for an array of `datetime64` or `timedelta64`."""
    second = np.timedelta64(1, "s")
    if values.dtype.kind == "m":
        return values / second, Calendar()
    day = values[np.argmin(np.isnat(values))].astype("datetime64[D]")
    return (values - day) / second, Calendar((DAY * float(day.astype(int)),))


def irregularity(seconds: Seconds) -> int:
    """The number of steps that are not the usual one. Months pass as equal."""
    steps = np.diff(seconds[np.isfinite(seconds)])
    steps = steps[steps != 0]
    return int(np.sum(np.abs(steps / np.median(np.abs(steps)) - 1) > 0.2)) if len(steps) else 0


def continuous(seconds: Seconds, calendar: Calendar) -> tuple[Seconds, list[str]]:
    """Undoes what a wall clock does: starting again at midnight, and daylight saving."""
    rows, seconds = np.flatnonzero(np.isfinite(seconds)), seconds.copy()
    steps = np.diff(times := seconds[rows])
    if not calendar.origins and (times <= max(calendar.turn, 13 * HOUR)).all():
        seconds[rows] = np.unwrap(times, period=calendar.turn)
    if not (calendar.origins and calendar.zone is None and steps.any()):
        return seconds, []
    usual, changes = np.median(steps[steps != 0]), dict[float, int]()
    # A day's last stamp, at 00:00 or 24:00, may carry the wrong one of its two dates.
    slips = np.round((steps - usual) / DAY) * ((steps - usual) % DAY == 0)
    wrong = np.flatnonzero((np.abs(slips[:-1]) == 1) & (slips[:-1] == -slips[1:]))
    seconds[rows[wrong + 1]] -= DAY * slips[wrong] * (abs(usual) < DAY)
    shifts = np.where(steps > usual, HOUR, -HOUR)
    for at in np.flatnonzero(np.abs(steps - usual - shifts) < min(abs(usual) + 1, 600)).tolist():
        earlier, later = times[at : at + 2][:: 1 if usual > 0 else -1]
        shift = shifts[at] * np.sign(usual)
        if any(shift in _shifts(o + earlier, o + later) for o in calendar.origins):
            changes.setdefault(later // DAY, at)
    for at in changes.values():
        seconds[rows[at + 1 :]] -= shifts[at]
    after = [rows[at] + 1 for at in changes.values()]
    return seconds, [f"changes by an hour after row {n}, taken as daylight saving" for n in after]


def _shifts(earlier: float, later: float) -> list[float]:
    """By how much each place's clocks were changed between two local times."""
    from dateutil import tz

    start = _EPOCH + datetime.timedelta(seconds=earlier)
    end = (_EPOCH + datetime.timedelta(seconds=later)).replace(fold=1)
    places = filter(None, map(tz.gettz, _PLACES.split()))
    spans = (
        end.replace(tzinfo=p).timestamp() - start.replace(tzinfo=p).timestamp() for p in places
    )
    return [round(later - earlier - span) for span in spans]


def _split(cell: str) -> tuple[re.Match[str], str, int, float | None]:
    """The time, the date, a duration's days and the zone. Text gives neither time nor date."""
    time = _TIME.search(cell := cell if ":" in cell else _PACKED.sub(r"\1 \2:\3:\4", cell))
    assert time  # It matches nothing at the end.
    if around := _around(cell[: time.start()], cell[time.end() :]):
        return time, *around
    return _split("")


@functools.lru_cache(1_024)
def _around(before: str, after: str) -> tuple[str, int, float | None] | None:
    zone = _ZONE.match(after)
    if not (zone and (date := _DATE.fullmatch((before + after[zone.end() :]).lstrip(", ")))):
        return None
    name, sign, hours, minutes = zone.groups("")
    offset = int(sign + hours) + int(sign + (minutes or "0")) / 60 if sign else None
    offset = _ZONES.get(name.upper()) if offset is None else offset
    return date["date"] or "", int(date["days"] or 0), offset and HOUR * offset


def _dated(clock: Seconds, dates: list[str], zone: float | None) -> tuple[Seconds, Calendar]:
    """Of month, day or year first, the reading in which the stamps follow most evenly."""
    from dateutil import parser

    def day(date: str, first: str) -> float:
        first = "year" if re.match(r"\d{4}", date) else first
        try:
            found = parser.parse(date, dayfirst=first == "day", yearfirst=first == "year")
        except (ValueError, OverflowError):
            return np.nan
        return (found - _EPOCH).days

    distinct, rows = np.unique(dates, return_inverse=True)
    readings = []
    for first in "month", "day", "year":
        days = np.array([day(date, first) for date in distinct.tolist()], float)[rows]
        origin = days[np.argmax(np.isfinite(days))]
        seconds = clock + DAY * (days - origin)
        known = np.sort(seconds[np.isfinite(seconds)])
        score = -len(known), irregularity(known), irregularity(seconds), np.diff(known).sum()
        readings.append((score, seconds, DAY * origin))
    best, seconds, _ = min(readings, key=lambda reading: reading[0])
    return seconds, Calendar(tuple(o for score, _, o in readings if score == best), zone)
