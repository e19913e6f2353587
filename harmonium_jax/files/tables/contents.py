"""One column of a table: its values, and what is made of the cells that are not numbers."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from harmonium_jax.files.tables import names, numbers, stamps

Values = Float[np.ndarray, " samples"]
Kind = Literal["numbers", "stamps", "states", "text"]


class Contents(NamedTuple):
    """A column less its trailing empty cells. A `problem` or `gap` matters only if it is chosen.

    `words` are the cells that are not numbers, by row. Dates and times have a `calendar`.
    """

    values: Values
    problem: str | None = None
    gap: str | None = None
    words: Mapping[int, str] = {}
    calendar: stamps.Calendar | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column that is read when it is needed.

    Attributes:
        name: As it is shown, such as `data.u`.
        path: The names of the structures that hold it, then its own.
        preview: Its first values.
        read: Gives all of it.
        kind: Stamps are read as seconds, and states such as on and off as 1 and 0.
    """

    name: str
    path: list[str]
    preview: Values
    read: Callable[[], Contents]
    kind: Kind = "numbers"

    @classmethod
    def of(cls, name: str, contents: Contents, path: list[str] | None = None) -> "Column":
        path = path or name.split(".")
        return cls(name, path, contents.values, lambda: contents, kind_of(contents))

    @property
    def values(self) -> Values:
        return self.read().values

    @functools.cached_property
    def quantity(self) -> tuple[str, str]:
        """Its own name, folded, and its unit. The ".1" that pandas adds to a repeat is no part."""
        return names.split_unit(re.sub(r"(?<=\D)\.\d+$", "", self.path[-1]))

    @property
    def is_setting(self) -> bool:
        """Whether it is named as a rate or a period, and never changes."""
        named = self.quantity[0] in names.RATES | names.PERIODS
        return named and not (steps_of(self.preview).any() or steps_of(self.values).any())

    @property
    def is_ramp(self) -> bool:
        return _is_ramp(self.preview) and _is_ramp(self.values)

    @property
    def has_samples(self) -> bool:
        """Whether it may be a signal. States that never change, or among others, are labels."""
        if self.kind == "states":
            values, _, _, words, _ = self.read()
            others = sum(not (numbers.is_state(w) or numbers.is_missing(w)) for w in words.values())
            is_switch = len(words) > max(len(values) / 2, 20 * others)
            return is_switch and bool(steps_of(values).any())
        if self.kind != "numbers":
            return False
        values = self.preview if len(self.preview) > 1 else self.values
        return len(values) > 1 and bool(np.isfinite(values).any()) and not self.is_setting


def kind_of(contents: Contents) -> Kind:
    if contents.calendar:
        return "stamps"
    is_known = np.isfinite(contents.values)
    if contents.problem and not np.delete(is_known, list(contents.words)).any():
        return "text"
    return "states" if is_known[list(contents.words)].any() else "numbers"


def of_cells(cells: Sequence[str], decimal: str = ".") -> Contents:
    values = np.array([numbers.parse(cell, decimal) for cell in cells], float)
    words = {row: cells[row] for row in np.flatnonzero(np.isnan(values)).tolist() if cells[row]}
    return interpret(values, words, decimal)


def of_stamps(cells: Sequence[str], name: str) -> Contents:
    seconds, calendar = stamps.parse(cells[: len(np.trim_zeros(np.array(cells) != "", "b"))], name)
    return Contents(seconds, calendar=calendar)


def interpret(
    values: Values, words: Mapping[int, str], decimal: str = ".", lines: np.ndarray | None = None
) -> Contents:
    """Words are a switch's states, or else a logger's reasons for a missing sample.

    What looks like a number in another spelling is a problem, and so are more words than numbers.
    """

    def place(row: int) -> str:
        return f"at sample {row + 1}" if lines is None else f"on line {lines[row]}"

    states = {row: numbers.STATES[w.lower()] for row, w in words.items() if numbers.is_state(w)}
    if states and np.isin(values[np.isfinite(values)], (0, 1)).all():
        values[list(states)] = list(states.values())
    filled = len(np.trim_zeros(np.isfinite(values), "b"))
    values = values[: max(filled, max(words, default=-1) + 1)]
    is_gap = np.isnan(values)
    unread = [row for row, word in words.items() if is_gap[row] and not numbers.is_missing(word)]
    is_text = len(unread) > np.count_nonzero(~is_gap)
    problem = gap = None
    if (row := next((r for r in unread if is_text or numbers.is_garbled(words[r])), -1)) >= 0:
        why = "not a number: correct it"
        if numbers.parse(words[row], decimal) is not None:
            why = "which is too large: correct it"
        elif numbers.is_number(words[row]):
            why = f"where the decimal mark is {decimal!r}: correct it, or give --decimal"
        problem = f"holds {words[row][:40]!r} {place(row)}, {why}"
    if is_gap.any():
        row = int(is_gap.argmax())
        gap = f"has a gap{f' ({words[row][:40]})' if row in words else ''} {place(row)}"
    return Contents(values, problem, gap, words)


def problem_of(values: Values) -> str | None:
    if len(values) < 2:
        return f"holds {'one value' if len(values) else 'no values'}, not a signal"
    unusable = (np.abs(values) > np.finfo(np.float32).max) | np.isnan(values).all()
    if unusable.any():
        first = unusable.argmax()
        return f"holds {values[first]} at sample {first + 1}: repair it or cut that part out"
    return None


def steps_of(values: Values) -> Values:
    """Between the usable values. Beyond 1e30, a cell is an error code."""
    return np.diff(values[np.abs(values) < 1e30])


def _is_ramp(values: Values) -> bool:
    steps = steps_of(values)
    return len(steps) > 0 and steps.min() > 0.9 * steps.max() > 0
