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
PERIODS = {"ts", "dt", "sampletime", "samplingtime", "samplingperiod"}
_UNITS_OF_TIME = {
    1e-9: "ns nsec nanoseconds",
    1e-6: "us μs usec microseconds",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minutes",
    3600.0: "h hr hrs hours",
    86_400.0: "day days",
}
SECONDS = {word: scale for scale, words in _UNITS_OF_TIME.items() for word in words.split()}
_TIME_AND_UNIT = re.compile(
    rf"(t(?=[_/])|time|timestamp|elapsed|elapsedtime|epoch|unixtime)[_/]?({'|'.join(SECONDS)})"
)
HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}
# A role's word, then the end, a separator, a digit or a capital: "u", "u_1", "uEst", not "units".
_ROLES: dict[Role, re.Pattern[str]] = {
    "input": re.compile(r"(?i:input|in|reference|ref|excitation|u|x)(?![a-z])(.*)"),
    "output": re.compile(r"(?i:output|out|target|microphone|mic|response|y)(?![a-z])(.*)"),
}


def fold(name: str) -> str:
    """A name less what people vary in typing it: case, spaces, underscores and Unicode form."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str]:
    """Parts "Time (ms)" or "time_ms" into "time" and "ms"."""
    folded = fold(name)
    match = re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]]", folded)
    match = match or _TIME_AND_UNIT.fullmatch(folded if len(folded) > 4 else name.lower())
    return (match[1], match[2]) if match else (folded, "")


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
