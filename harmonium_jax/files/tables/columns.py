"""Tables of named columns, and choosing a system's input and output from them."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import names
from harmonium_jax.files.tables.contents import Column, problem_of
from harmonium_jax.files.tables.names import Role, fold, split_unit

_TIMING = names.AXES | names.RATES | names.PERIODS


@dataclasses.dataclass
class Table:
    """The columns of a file, and what the user should be told about how it was read.

    `wanted` are the columns that have been chosen, so that one pass can read them all. `is_ordered`
    is false where the order of the columns is not the user's.
    """

    path: PathLike
    columns: list[Column]
    notices: list[str] = dataclasses.field(default_factory=list)
    hint: str = ""
    is_ordered: bool = True
    wanted: set[int] = dataclasses.field(default_factory=set)
    noun = "column"

    def find(self, choice: str) -> int:
        """The index of the column with this name or, failing that, this number counted from 1."""
        spellings: list[tuple[Callable[[str], str], bool]]
        spellings = [(str, False), (fold, False), (lambda name: split_unit(name)[0], False)]
        spellings += [(str, True), (fold, True)]  # Its own name, less those that hold it.
        for spelling, own in spellings:
            wanted = spelling(choice)
            spelt = (spelling(c.path[-1] if own else c.name) for c in self.columns)
            found = [index for index, name in enumerate(spelt) if wanted and name == wanted]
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
        raise ValueError(f"{self.path} has no {self.noun} {choice!r}: {self.listing()}")

    def has(self, name: str) -> bool:
        """Whether a column has this name, but for its spelling and its unit."""
        wanted = split_unit(name)[0]
        return not name.isdecimal() and any(
            wanted in (split_unit(c.name)[0], c.quantity[0]) for c in self.columns
        )

    def find_all(self, wanted: Sequence[str], role: Role) -> Sequence[str]:
        """The names of earlier data, if they are here. If none is, the order will have to do."""
        missing = [name for name in wanted if not self.has(name)]
        if 0 < len(missing) < len(wanted):
            raise ValueError(
                f"{self.path} lacks the {role} {missing[0]!r}: choose with "
                f"--{role}-column: {self.listing()}"
            )
        if missing and any(column.name for column in self.columns):
            self.notices.append(
                f"{self.path} has no column {' or '.join(map(repr, missing))}, as the earlier data "
                f"had, so others are taken in their order: --{role}-column chooses."
            )
        for name in () if missing else wanted:
            column, unit = self.columns[self.find(name)], split_unit(name)[1]
            if unit and column.quantity[1] not in ("", unit):
                raise ValueError(
                    f"{self.path} has {column.name!r}, and the earlier data had {name!r}: "
                    f"convert the unit, or choose the column with --{role}-column."
                )
        return () if missing else wanted

    def label(self, index: int) -> str:
        return self.columns[index].name or f"{self.noun} {index + 1}"

    def signal(self, indices: Sequence[int]) -> Float[np.ndarray, "samples channels"]:
        """The given columns side by side, as they are in the file. A gap is NaN, with a notice."""
        self._want(indices)
        columns = [self.columns[index].read() for index in indices]
        for index, (values, problem, gap) in zip(indices, columns, strict=True):
            problem = problem or problem_of(values, gaps=True)
            if self.columns[index].is_stamp:
                problem = "holds dates or times, not a signal"
            if not problem and len(values) != len(columns[0].values):
                problem = f"is not as long as {self.label(indices[0])!r}: choose equal columns"
            if problem:
                name = self.columns[index].name
                raise ValueError(
                    f"{self.path}: {f'column {name!r}' if name else self.label(index)} {problem}."
                )
            if count := np.count_nonzero(np.isnan(values)):
                first = (gap or problem_of(values) or "").rpartition(":")[0]
                self.notices.append(
                    f"{self.path}: {self.label(index)!r} {first}. In all, {count} of its "
                    f"{len(values)} samples are taken as missing."
                )
        return np.stack([column.values for column in columns], axis=1)

    def choose_one(self, role: Role, choices: Sequence[str]) -> list[int]:
        """The columns for `role`, in a file that holds that side of the system alone."""
        if choices:
            return self._want(map(self.find, choices))
        candidates = self.distinct()
        if candidates and not any(column.name for column in self.columns):
            return self._want(candidates)
        named = self._named(role, candidates)
        for indices in (candidates, list(named)):
            if len(indices) == 1 or (indices and len(named) == len(candidates)):
                return self._want(indices)
        raise ValueError(f"{self.path}: choose the {role} with --{role}-column: {self.listing()}")

    def choose_both(
        self, inputs: Sequence[str], outputs: Sequence[str]
    ) -> tuple[list[int], list[int]]:
        """The input columns and the output columns: as given, else by name, else by order."""
        x = [self.find(choice) for choice in inputs]
        y = [self.find(choice) for choice in outputs]
        if x and y:
            self._want(x + y)
            return x, y
        free = [index for index in self.signals() if index not in x + y]
        named_x, named_y = self._named("input", x or free), self._named("output", y or free)
        pairs = [(i, j) for i in named_x for j in named_y if named_x[i] == named_y[j]]
        all_named = set(free) <= {*named_x, *named_y} and (x or named_x) and (y or named_y)
        if pairs and len(x) <= 1 and len(y) <= 1:
            first, second = min(pairs, key=lambda pair: named_x[pair[0]])
            chosen = [first], [second]
        elif len(free) == 1 and (x or y):
            chosen = x or free, y or free
        elif all_named:
            chosen = x or list(named_x), y or list(named_y)
        elif len(free) == 2 and not (x or y):
            chosen = self._in_order(free[0], free[1], named_x, named_y)
        elif len(free) + len(x + y) < 2:
            raise ValueError(
                f"{self.path} holds only one signal: name the output's file after it, or choose "
                f"with --input-column and --output-column: {self.listing()}"
            )
        else:
            raise ValueError(
                f"{self.path}: choose with --input-column and --output-column: {self.listing()}"
            )
        if len(free) + len(x + y) > len(chosen[0] + chosen[1]):
            self.notices.append(
                f"{self.path} holds more signals than {self.label(chosen[0][0])!r} and "
                f"{self.label(chosen[1][0])!r}: --input-column and --output-column choose others."
            )
        self._want(chosen[0] + chosen[1])
        return chosen

    def choose_for(
        self, num_inputs: int, num_outputs: int, inputs: Sequence[str], outputs_are_named: bool
    ) -> tuple[list[int], list[int]]:
        """The columns for a model of this size. The output may be absent, and time is no input."""
        signals = self.signals() if len(self.columns) == num_inputs else self.distinct()
        if not inputs and self.columns[0].is_signal and self.columns[0].is_ramp:
            use = "an input" if 0 in signals else "the time"
            self.notices.append(
                f"{self.path}: {self.label(0)} rises evenly, and is taken as {use}: "
                "--input-column chooses."
            )
        x = [self.find(choice) for choice in inputs]
        free = [index for index in signals if index not in x]
        named_x, named_y = (list(self._named(role, free)) for role in ("input", "output"))
        if x:  # Another column is only the output if nothing says otherwise.
            fits = len(named_y) == num_outputs or (
                len(free) == num_outputs and not named_x and not outputs_are_named
            )
            return self._want(x), self._want(named_y or free) if fits else []
        if not named_y and (len(signals) <= num_inputs or named_x == signals):
            return self._want(signals), []
        if not named_y and len(signals) == num_inputs + num_outputs > 2:
            return self._want(signals[:num_inputs]), self._want(signals[num_inputs:])
        return self.choose_both([], [])

    def distinct(self) -> list[int]:
        """The signals that are taken where a file is one side of a system."""
        return self.signals()

    def _want(self, indices: Iterable[int]) -> list[int]:
        chosen = list(indices)
        timed = (
            index for index, c in enumerate(self.columns) if c.is_stamp or c.quantity[0] in _TIMING
        )
        self.wanted.update(chosen, timed)
        return chosen

    def signals(self) -> list[int]:
        """The columns that are neither settings, labels, nor a time or row-number axis."""
        self._want(index for index, column in enumerate(self.columns) if len(column.preview) < 2)
        signals = [index for index, column in enumerate(self.columns) if column.is_signal]
        counts_rows = len(self.columns) > 2 and signals[:1] == [0] and self.columns[0].is_ramp
        return signals[1:] if counts_rows else signals

    def _named(self, role: Role, indices: Sequence[int]) -> dict[int, str]:
        """The columns whose names announce `role`, each with the rest of its name."""
        roles = {index: names.role_of(self.columns[index].path) for index in indices}
        return {index: found[1] for index, found in roles.items() if found and found[0] == role}

    def _in_order(
        self, first: int, second: int, inputs: dict[int, str], outputs: dict[int, str]
    ) -> tuple[list[int], list[int]]:
        """Two columns as input and output: by a name that tells them apart, or as they come."""
        lead = (first in inputs) - (first in outputs) - (second in inputs) + (second in outputs)
        labels = self.label(first), self.label(second)
        numbered = len({re.sub(r"\d+", "", label) for label in labels}) == 1
        if not (lead or numbered or self.is_ordered):
            self.notices.append(
                f"{self.path}: the names do not say which is the input, so it is taken to be "
                f"{labels[0]!r}: --input-column chooses the other."
            )
        return ([second], [first]) if lead < 0 else ([first], [second])

    def listing(self) -> str:
        listed = [
            f"{i} {c.name[:40]!r}" if c.name else str(i) for i, c in enumerate(self.columns, 1)
        ]
        return (
            f"its {self.noun}s are {', '.join(listed[:20])}{', ..' * bool(listed[20:])}.{self.hint}"
        )
