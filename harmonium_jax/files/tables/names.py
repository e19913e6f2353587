"""What the name of a column says about it."""

import re
import unicodedata
from typing import Literal

Role = Literal["input", "output"]

TIMES = {"t", "time", "tout", "seconds", "elapsed", "elapsedtime"}
DATES = {"timestamp", "datetime", "date", "epoch", "epochtime", "unixtime", "unix", "utc"}
COUNTS = {"index", "sample", "n", "k", "#", "indexlevel0"}
AXES = TIMES | DATES | COUNTS
RATES = {"fs", "sr", "rate", "samplerate", "samplingrate", "samplingfrequency"}
TAGS = {"tag", "tagname", "tagid", "tagindex", "name", "variable", "varname", "signal", "sensor"}
TAGS |= {"sensorid", "point", "pointname", "channel", "parameter", "field", "metric", "entityid"}
VALUES = {"value", "val", "varvalue", "reading", "wert"}
QUALITIES = {"quality", "status"}
PERIODS = {"ts", "dt", "sampletime", "samplingtime", "samplingperiod"}
_UNITS_OF_TIME = {
    1e-9: "ns nsec nanosecond nanoseconds",
    1e-6: "us μs usec micros microsecond microseconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86_400.0: "d day days",
}
SECONDS = {word: scale for scale, words in _UNITS_OF_TIME.items() for word in words.split()}
_TIME_AND_UNIT = re.compile(
    rf"(t(?=[_/])|time|timestamp|elapsed|elapsedtime|epoch|unixtime)[_/]?({'|'.join(SECONDS)})"
)
_TIME_WORD = re.compile(r"(?:(?<![A-Za-z])[tT]|(?<=[a-z])T)(?i:ime(?:[ _]?stamp)?)(?![a-z])|^t_")
# Beside one of these, the letter is the symbol of a voltage or a displacement, and not a role.
_CONJUGATES = {"u": r"(i|current|strom)(?![a-z])|.*[(\[][mk]?a[)\]]", "x": r"(f|force)(?![a-z])"}
HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}
# A role's word, then the end, a separator, a digit or a capital: "u", "u_1", "uEst", not "units".
_ROLES: dict[Role, re.Pattern[str]] = {
    "input": re.compile(r"(?i:input|in|reference|ref|excitation|u|x)(?![a-z])(.*)"),
    "output": re.compile(r"(?i:output|out|target|microphone|mic|response|y)(?![a-z])(.*)"),
}


def fold(name: str) -> str:
    """A name less what people vary in typing it: case, spaces, underscores and Unicode form."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def escaped(name: str) -> str:
    """A name with its control characters spelt out."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e]", lambda c: ascii(c[0])[1:-1], name)


def split_unit(name: str) -> tuple[str, str]:
    """Parts "Time (ms)" or "time_ms" into "time" and "ms"."""
    folded = re.sub(r"([(\[](.*)[)\]])\(\2\)$", r"\1", fold(name))  # A row of units may repeat it.
    folded = f"time({folded})" if folded in ("millis", "micros") else folded
    match = re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]]", folded)
    match = match or _TIME_AND_UNIT.fullmatch(folded if len(folded) > 4 else name.lower())
    return (match[1], match[2]) if match else (folded, "")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def is_same_unit(first: str, second: str) -> bool:
    """Whether two names can have one unit. Case counts only between milli and mega."""
    units = [split_unit(name)[1] for name in (first, second)]
    prefixes = [re.findall(r"(?<![A-Za-z])[mM](?=[A-ZΩ])", name) for name in (first, second)]
    return all(not all(pair) or pair[0] == pair[1] for pair in (units, prefixes))


def tag_of(name: str) -> str | None:
    """The "valve" of "Valve Time (s)", or None if no word of the name is "time"."""
    rest, count = _TIME_WORD.subn("", re.split(r"[(\[]", name)[0])
    return re.sub(r"\W", "", fold(rest)) if count else None


def is_packed_date(value: float) -> bool:
    """Whether a number reads like 20260301 or 20260301235959."""
    return bool(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", f"{value:.0f}"))


def is_symbol(name: str, other: str) -> bool:
    pattern = _CONJUGATES.get(name[:1].lower())
    return bool(pattern and re.match(pattern, other, re.IGNORECASE))


def are_names(cells: list[str]) -> bool:
    """Whether some of these words name a time or a role, and cannot be units: "u", not "in"."""
    roles = (role_of([cell]) and not re.match(r"in\b|u[^\W\d_]", cell) for cell in cells)
    times = (
        split_unit(cell)[0] in (TIMES | DATES) - {"t", "seconds", "date", "utc"} for cell in cells
    )
    return any(roles) or any(times)


def role_of(parts: list[str]) -> tuple[Role, str] | None:
    """The role that the innermost of a path's names announces, and the rest of that name."""
    for part in reversed(parts):
        for role, pattern in _ROLES.items():
            if match := pattern.match(part):
                return role, split_unit(match[1])[0]
    return None
