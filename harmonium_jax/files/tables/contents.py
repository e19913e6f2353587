"""One column of a table: its values, and what kind of thing they are."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from harmonium_jax.files.tables import names

Values = Float[np.ndarray, " samples"]
_EPOCH = 8e8, 3e9  # The years 1995 and 2065, in seconds from 1970.
_SERIAL = 25_000, 60_000  # The years 1968 and 2064, in a spreadsheet's days.


class Contents(NamedTuple):
    """A column less its trailing empty cells. A `problem` or `gap` matters only if it is chosen."""

    values: Values
    problem: str | None = None
    gap: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column that is read when it is needed.

    Attributes:
        name: As it is shown, such as `data.u`.
        path: The names of the structures that hold it, then its own.
        preview: Its first values.
        read: Gives all of it.
        is_stamp: Whether it holds dates or times of day, whose values are seconds.
    """

    name: str
    path: list[str]
    preview: Values
    read: Callable[[], Contents]
    is_stamp: bool = False

    @classmethod
    def of(
        cls, name: str, values: Values, problem: str | None = None, is_stamp: bool = False
    ) -> "Column":
        return cls(name, name.split("."), values, lambda: Contents(values, problem), is_stamp)

    @property
    def values(self) -> Values:
        return self.read().values

    @property
    def problem(self) -> str | None:
        return self.read().problem or self.read().gap

    @functools.cached_property
    def quantity(self) -> tuple[str, str]:
        """Its own name, folded, and its unit."""
        return names.split_unit(self.path[-1])

    @property
    def is_setting(self) -> bool:
        """Whether it is named as a rate or a period, and never changes."""
        named = self.quantity[0] in names.RATES | names.PERIODS
        return named and not (_steps(self.preview).any() or _steps(self.values).any())

    @property
    def is_axis(self) -> bool:
        """Whether it is a time or a count. A name that may mean something else must also rise."""
        name, unit = self.quantity
        if self.is_stamp or (name in names.TIMES | names.DATES and name != "t"):
            return True
        if name in names.AXES:  # One letter may be a speed or a temperature.
            rises = _rises(self.preview) and (len(name) > 1 or _rises(self.values))
            if rises or _is_even_set(self.values):
                return True
        steps = _steps(self.preview)
        steady = len(steps) > 2 and bool((steps > 0).all() or (steps < 0).all())
        return steady and bool(
            self.path[-1] == "t" or unit in names.SECONDS or _epoch_unit(self.preview)
        )

    @property
    def seconds(self) -> float | None:
        """An axis's unit in seconds, if that is known."""
        name, unit = self.quantity
        if self.is_stamp or unit in names.SECONDS:
            return 1.0 if self.is_stamp else names.SECONDS[unit]
        if name in ("date", "datetime") and _SERIAL[0] < self.preview[0] < _SERIAL[1]:
            return names.SECONDS["day"]
        return _epoch_unit(self.preview) or (1.0 if name in names.TIMES and not unit else None)

    @property
    def is_ramp(self) -> bool:
        return _is_ramp(self.preview) and _is_ramp(self.values)

    @property
    def is_signal(self) -> bool:
        if self.is_stamp:
            return False
        values = self.preview if len(self.preview) > 1 else self.values
        has_numbers = len(values) > 1 and bool(np.isfinite(values).any())
        return has_numbers and not (self.is_setting or self.is_axis)


def problem_of(values: Values, gaps: bool = False) -> str | None:
    if len(values) < 2:
        return f"holds {'one value' if len(values) else 'no values'}, not a signal"
    unusable = np.abs(values) > np.finfo(np.float32).max
    if not gaps or np.isnan(values).all():
        unusable |= np.isnan(values)
    if unusable.any():
        first = unusable.argmax()
        return f"holds {values[first]} at sample {first + 1}: repair it or cut that part out"
    return None


def _epoch_unit(values: Values) -> float | None:
    """In seconds, if these count seconds, or thousandths of them and so on, from 1970."""
    known = values[np.isfinite(values)]
    middle = np.median(known) if len(known) else 0
    return next((u for u in (1.0, 1e-3, 1e-6, 1e-9) if _EPOCH[0] < middle * u < _EPOCH[1]), None)


def _steps(values: Values) -> Values:
    return np.diff(values[np.abs(values) < 1e30])


def _rises(values: Values) -> bool:
    steps = _steps(values)
    falls, rises = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    return len(steps) > 0 and bool(falls <= min(rises / 3, 2 + rises / 100))


def _is_even_set(values: Values) -> bool:
    """Whether they would nearly all be one step apart, if they were in order."""
    steps = _steps(np.sort(values))
    usual = np.median(steps) if len(steps) > 2 else 0
    return bool(usual and np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.9)


def _is_ramp(values: Values) -> bool:
    steps = _steps(values)
    return len(steps) > 0 and steps.min() > 0.9 * steps.max() > 0
