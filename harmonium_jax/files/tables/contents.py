"""One column of a table: its values, and what kind of thing they are."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from harmonium_jax.files.tables import names

Values = Float[np.ndarray, " samples"]


class Contents(NamedTuple):
    """A column less its trailing empty cells. A `problem` or `gap` matters only if it is chosen."""

    values: Values
    problem: str | None = None
    gap: str | None = None


@dataclasses.dataclass(frozen=True)
class Column:
    """A column that is read when it is needed.

    Attributes:
        name: As it is shown, such as `data.u`.
        path: The names of the structures that hold it, then its own.
        preview: Its first values.
        read: Gives all of it.
    """

    name: str
    path: list[str]
    preview: Values
    read: Callable[[], Contents]

    @classmethod
    def of(cls, name: str, values: Values, problem: str | None = None) -> "Column":
        return cls(name, name.split("."), values, lambda: Contents(values, problem))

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
        """Whether it is named as a time or a count, and rises but for the odd bad cell."""
        name = self.quantity[0]
        if not (name in names.AXES and _rises(self.preview)):
            return False
        return len(name) > 1 or _rises(self.values)  # One letter may be a speed or a temperature.

    @property
    def is_ramp(self) -> bool:
        return _is_ramp(self.preview) and _is_ramp(self.values)

    @property
    def is_signal(self) -> bool:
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


def _steps(values: Values) -> Values:
    return np.diff(values[np.abs(values) < 1e30])


def _rises(values: Values) -> bool:
    steps = _steps(values)
    falls, rises = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    return len(steps) > 0 and bool(falls <= min(rises / 3, 2 + rises / 100))


def _is_ramp(values: Values) -> bool:
    steps = _steps(values)
    return len(steps) > 0 and steps.min() > 0.9 * steps.max() > 0
