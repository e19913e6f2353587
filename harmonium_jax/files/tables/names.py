"""What the name of a column says about it."""

import re
import unicodedata
from typing import Literal

Role = Literal["input", "output"]

TIMES = {"t", "time", "tout", "seconds"}
AXES = TIMES | {"timestamp", "date", "index", "sample", "n", "k", "#"}
RATES = {"fs", "sr", "rate", "samplerate", "samplingrate", "samplingfrequency"}
PERIODS = {"ts", "dt", "sampletime", "samplingtime", "samplingperiod"}
TIMING = AXES | RATES | PERIODS
SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
SECONDS |= {"ns": 1e-9, "min": 60.0, "h": 3600.0}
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
    match = match or re.fullmatch(rf"(time)/?({'|'.join(SECONDS)})", folded)
    return (match[1], match[2]) if match else (folded, "")


def role_of(parts: list[str]) -> tuple[Role, str] | None:
    """The role that the innermost of a path's names announces, and the rest of that name."""
    for part in reversed(parts):
        for role, pattern in _ROLES.items():
            if match := pattern.match(part):
                return role, split_unit(match[1])[0]
    return None
