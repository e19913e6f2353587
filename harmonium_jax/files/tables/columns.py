"""Tables of named columns, and choosing a system's input and output from them."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from harmonium_jax._internal.paths import PathLike

Role = Literal["input", "output"]

# A role's word, then the end, a separator, a digit or a capital: "u", "u_1", "uEst", not "units".
_ROLE_NAMES = {
    "input": re.compile(r"(?i:input|in|reference|ref|excitation|u|x)(?![a-z])(.*)"),
    "output": re.compile(r"(?i:output|out|target|microphone|mic|response|y)(?![a-z])(.*)"),
}
_AXIS_NAMES = {"t", "time", "timestamp", "seconds", "date", "index", "sample", "n", "k", "#"}
_RATE_NAMES = {"fs", "sr", "rate", "samplerate", "samplingrate", "samplingfrequency"}
_PERIOD_NAMES = {"ts", "dt", "sampletime", "samplingtime", "samplingperiod"}
_SCALES = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "hz": 1.0, "khz": 1e3}


@dataclasses.dataclass(frozen=True)
class Column:
    """One column, less its trailing empty cells. A `problem` matters only if it is chosen."""

    name: str
    values: Float[np.ndarray, " samples"]
    problem: str | None = None


@dataclasses.dataclass
class Table:
    """The columns of a file, and what the user should be told about how it was read."""

    path: PathLike
    columns: list[Column]
    notices: list[str] = dataclasses.field(default_factory=list)
    hint: str = ""

    def find(self, choice: str) -> int:
        """The index of the column with this name or, failing that, this number counted from 1."""
        for spelling in (str, _fold, lambda name: _split_unit(name)[0]):
            wanted = spelling(choice)
            found = [i for i, c in enumerate(self.columns) if wanted and spelling(c.name) == wanted]
            if found and choice.strip().isdecimal() and found != [int(choice) - 1]:
                break  # Numbers always count, or a header of "0,1" would make "1" mean two things.
            if len(found) == 1:
                return found[0]
            if found:
                numbers = " and ".join(str(index + 1) for index in found)
                raise ValueError(
                    f"{self.path}: columns {numbers} are all called {choice!r}: choose by number."
                )
        if choice.strip().isdecimal() and 1 <= int(choice) <= len(self.columns):
            return int(choice) - 1
        raise ValueError(f"{self.path} has no column {choice!r}: {self._listing()}.{self.hint}")

    def label(self, index: int) -> str:
        return self.columns[index].name or f"column {index + 1}"

    def signal(self, indices: Sequence[int]) -> Float[np.ndarray, "samples channels"]:
        """The given columns side by side, if each is a signal with no gap."""
        columns = [self.columns[index] for index in indices]
        for index, column in zip(indices, columns, strict=True):
            problem = column.problem or _problem_of(column.values)
            if not problem and len(column.values) != len(columns[0].values):
                problem = f"is not as long as {self.label(indices[0])!r}: choose equal columns"
            if problem:
                name = f"column {column.name!r}" if column.name else self.label(index)
                raise ValueError(f"{self.path}: {name} {problem}.")
        return np.stack([column.values for column in columns], axis=1).astype(np.float32)

    def choose_one(self, role: Role, choices: Sequence[str]) -> list[int]:
        """The columns for `role`, in a file that holds that side of the system alone."""
        if choices:
            return [self.find(choice) for choice in choices]
        candidates = self._signals()
        named = self._named(role, candidates)
        for indices in (candidates, list(named)):
            if len(indices) == 1:
                return indices
        raise ValueError(f"{self.path}: choose the {role} with --{role}-column: {self._listing()}.")

    def choose_both(self, inputs: Sequence[str], output: str | None) -> tuple[list[int], int]:
        """The input columns and the output column: as given, else by name, else by order."""
        x = [self.find(choice) for choice in inputs]
        y = [] if output is None else [self.find(output)]
        if x and y:
            return x, y[0]
        free = [index for index in self._signals() if index not in x + y]
        named_x, named_y = self._named("input", x or free), self._named("output", y or free)
        pairs = [(i, j) for i in named_x for j in named_y if named_x[i] == named_y[j]]
        if pairs and len(x) <= 1:
            first, second = min(pairs, key=lambda pair: named_x[pair[0]])
            chosen = [first], second
        elif len(free) == 1 and (x or y):
            chosen = x or free, (y or free)[0]
        elif len(free) == 2 and not (x or y):
            first, second = free[::-1] if free[0] in named_y or free[1] in named_x else free
            chosen = [first], second
        elif len(free) + len(x + y) < 2:
            raise ValueError(
                f"{self.path} holds only one signal: name the output's file after it, or choose "
                f"with --input-column and --output-column: {self._listing()}."
            )
        else:
            raise ValueError(
                f"{self.path}: choose with --input-column and --output-column: {self._listing()}."
            )
        if len(free) + len(x + y) > len(chosen[0]) + 1:
            self.notices.append(
                f"{self.path} holds more signals than {self.label(chosen[0][0])!r} and "
                f"{self.label(chosen[1])!r}: --input-column and --output-column choose others."
            )
        return chosen

    def sample_rate(self) -> float | None:
        """The rate that a column such as `fs`, `Ts` or `time` gives. Uneven times get a notice."""
        stated = measured = None
        for column in self.columns:
            (name, unit), values = _split_unit(column.name), column.values
            scale = _SCALES.get(unit)
            if column.problem or not len(values) or not (np.abs(values) < 1e30).all():
                continue
            if scale and values.min() == values.max() > 1e-30:
                if name in _RATE_NAMES:
                    stated = float(values[0] * scale)
                elif name in _PERIOD_NAMES:
                    stated = float(1 / (values[0] * scale))
            elif name in _AXIS_NAMES and len(values) > 1 and values[-1] - values[0] > 1e-30:
                steps = np.diff(values)
                uneven = np.abs(steps - np.median(steps)) > 0.5 * np.median(steps)
                if uneven.any():
                    self.notices.append(
                        f"{self.path}: {column.name!r} jumps after sample {uneven.argmax() + 1}, "
                        "so samples may be missing. The rows are taken as evenly spaced."
                    )
                if scale and name in ("t", "time", "seconds") and not uneven.all():
                    measured = float(f"{1 / (steps[~uneven].mean() * scale):.6g}")
        return stated or measured

    def _signals(self) -> list[int]:
        """The columns that are neither settings, labels, nor a time or row-number axis."""
        signals = []
        for index, column in enumerate(self.columns):
            name, values = _split_unit(column.name)[0], column.values
            numbers = values[np.isfinite(values)]
            if len(values) < 2 or not len(numbers):
                continue
            steps = np.diff(numbers.clip(-1e30, 1e30))
            rising = len(steps) > 0 and bool((steps >= 0).all())
            ramp = rising and steps.min() > 0.9 * steps.max() and len(self.columns) > 2
            axis = (name in _AXIS_NAMES and rising) or (index == 0 and ramp)
            setting = name in _RATE_NAMES | _PERIOD_NAMES and not steps.any()
            if not (axis or setting):
                signals.append(index)
        return signals

    def _named(self, role: Role, indices: Sequence[int]) -> dict[int, str]:
        """The columns whose names announce `role`, each with the rest of its name."""
        matches = {index: _ROLE_NAMES[role].match(self.columns[index].name) for index in indices}
        return {index: _split_unit(match[1])[0] for index, match in matches.items() if match}

    def _listing(self) -> str:
        names = [
            f"{i} {c.name[:40]!r}" if c.name else str(i) for i, c in enumerate(self.columns, 1)
        ]
        return "its columns are " + ", ".join(names[:20]) + (", ..." if names[20:] else "")


def _fold(name: str) -> str:
    """A name less what people vary in typing it: case, spaces, underscores and Unicode form."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _split_unit(name: str) -> tuple[str, str]:
    """Parts "Time (ms)" into "time" and "ms"."""
    match = re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]]", _fold(name))
    return (match[1], match[2]) if match else (_fold(name), "")


def _problem_of(values: Float[np.ndarray, " samples"]) -> str | None:
    if len(values) < 2:
        return f"holds {'one value' if len(values) else 'no values'}, not a signal"
    usable = np.abs(values) <= np.finfo(np.float32).max
    if not usable.all():
        first = usable.argmin()
        return f"holds {values[first]} at sample {first + 1}: repair it or cut that part out"
    return None
