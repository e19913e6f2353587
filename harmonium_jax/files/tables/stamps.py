"""Dates and times of day, as they are written in logs, in seconds."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

DAY = 86_400
_NAMED_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_STAMP = re.compile(
    r"(?:[a-z]{3,9},? |(?P<days>\d+) days?,? )??"  # A day of the week, or a duration's days.
    rf"(?P<date>\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}|\d{{8}}(?=[T _]\d)"
    rf"|\d\d?[- ]{_NAMED_MONTH}[- ]\d{{2,4}}|{_NAMED_MONTH} \d\d?,? \d{{4}})?[T_, ]*"
    r"(?:(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)?(?:(?P<zone>[+-]\d\d):?(?P<minutes>\d\d)?)?)?",
    re.IGNORECASE,
)


def are_stamps(cells: Sequence[str]) -> bool:
    """Whether most of the cells that have something in them are dates or times."""
    filled = [cell for cell in cells if cell]
    matches = filter(None, map(_STAMP.fullmatch, filled))
    return 2 * sum(bool(match["date"] or match["first"]) for match in matches) > len(filled)


def parse(cells: Sequence[str]) -> Float[np.ndarray, " rows"]:
    """Seconds from the start of the first row's day, and NaN for what is no stamp."""
    dates, clock, turn = [""] * len(cells), np.full(len(cells), np.nan), DAY
    for row, match in enumerate(map(_STAMP.fullmatch, cells)):
        if not match or not (match["date"] or match["first"]):
            continue
        dates[row] = match["date"] or ""
        hours, minutes, seconds = (int(match[name] or 0) for name in ("first", "second", "third"))
        if match["fraction"] and not match["third"]:  # As a spreadsheet shows it: 59:59.9.
            hours, minutes, seconds, turn = 0, hours, minutes, 3600
        hours += 24 * int(match["days"] or 0)
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"] in "pP")
        if zone := match["zone"]:
            hours, minutes = hours - int(zone), minutes - int(zone[0] + (match["minutes"] or "0"))
        clock[row] = 3600 * hours + 60 * minutes + seconds + float(f"0.{match['fraction'] or 0}")
    if not any(dates):
        known = np.isfinite(clock)
        if np.all(clock[known] < turn):  # A clock with no date passes midnight.
            clock[known] = np.unwrap(clock[known], period=turn)
        return clock
    # Whether 01/02 is in January or in February, the log tells: its days follow evenly.
    readings = (_days(dates, day_first) for day_first in (False, True))
    return clock + DAY * min(readings, key=_unevenness)


def from_numpy(values: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Seconds from the first of an array of `datetime64` or `timedelta64`."""
    return (values - values[np.argmin(np.isnat(values))]) / np.timedelta64(1, "s")


def _days(dates: list[str], day_first: bool) -> Float[np.ndarray, " rows"]:
    from dateutil import parser

    def ordinal(date: str) -> float:
        try:
            ordered = day_first and not re.match(r"\d{4}", date)
            return parser.parse(date, dayfirst=ordered).toordinal()
        except ValueError:
            return np.nan

    known = {date: ordinal(date) for date in set(dates)}
    days = np.array([known[date] for date in dates], float)
    return days - days[np.argmax(np.isfinite(days))]


def _unevenness(days: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    steps = np.abs(np.diff(days[np.isfinite(days)]))
    steps = steps[steps > 0]
    return (steps.max() / steps.min(), steps.max()) if len(steps) else (1, 0)
