"""Tables of named columns, and choosing a system's input and output from them."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import clocks, names
from harmonium_jax.files.tables.contents import Column, Values, problem_of
from harmonium_jax.files.tables.names import Role, fold, split_unit

_TIMING = names.AXES | names.RATES | names.PERIODS


@dataclasses.dataclass
class Table:
    """The columns of a file, and what the user should be told about how it was read.

    `wanted` are the columns that have been chosen, so that one pass can read them all. `is_ordered`
    is false where the order of the columns is not the user's. `time_column` is the user's choice.
    """

    path: PathLike
    columns: list[Column]
    notices: list[str] = dataclasses.field(default_factory=list)
    hint: str = ""
    is_ordered: bool = True
    wanted: set[int] = dataclasses.field(default_factory=set)
    time_column: str | None = None
    num_rows: int = 0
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

    def match(self, wanted: Sequence[str]) -> list[int | None]:
        """A column of its own for each name of earlier data, if in another spelling or unit."""
        found: list[int | None] = [None] * len(wanted)
        labels = list(map(self.label, range(len(self.columns))))
        spellings = [(names.escaped, labels), (fold, labels)]
        for each in [c.name for c in self.columns], [c.path[-1] for c in self.columns]:
            spellings.append((lambda name: split_unit(name)[0], each))
        for spelling, spelt in spellings:
            for at, name in enumerate(wanted):
                same = (i for i, each in enumerate(spelt) if spelling(each) == spelling(name) != "")
                free = [index for index in same if index not in found]
                if found[at] is None and free:
                    found[at] = min(free, key=lambda i: not names.is_same_unit(name, labels[i]))
        return found

    def recall(self, wanted: Sequence[str], found: Sequence[int | None], role: Role) -> list[str]:
        """The choices for what `match` found. If it found none, the order will have to do."""
        missing = [name for name, index in zip(wanted, found, strict=True) if index is None]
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
        for name, index in zip(wanted, found, strict=True):
            if index is not None and not names.is_same_unit(name, self.columns[index].name):
                raise ValueError(
                    f"{self.path} has {self.label(index)!r}, and the earlier data had {name!r}: "
                    f"convert the unit, or choose the column with --{role}-column."
                )
        return [str(index + 1) for index in found if index is not None]

    def label(self, index: int) -> str:
        """Its name, made safe to print, and numbered if others have it too."""
        name = self.columns[index].name
        same = [i for i, column in enumerate(self.columns) if column.name == name]
        number = f" #{same.index(index) + 1}" * (len(same) > 1)
        return names.escaped(name) + number if name else f"{self.noun} {index + 1}"

    def signal(self, index: int) -> Values:
        """A column as it is in the file. A gap is NaN, with a notice."""
        column = self.columns[index]
        values, problem, gap, _, calendar = column.read()
        problem = "holds dates or times, not a signal" if calendar else problem
        if problem := problem or problem_of(values):
            label = f"column {column.name!r}" if column.name else self.label(index)
            raise ValueError(f"{self.path}: {label} {problem}.")
        if (is_gap := np.isnan(values)).any():
            first = gap or f"has a gap at sample {is_gap.argmax() + 1}"
            self.notices.append(
                f"{self.path}: {self.label(index)!r} {first}. In all, {is_gap.sum()} of its "
                f"{len(values)} samples are taken as missing."
            )
        return values

    @functools.cached_property
    def axes(self) -> list[Column]:
        """The columns that are times or row counts."""
        self.want([])
        choice = self.time_column
        chosen = [self.columns[self.find(choice)]] if choice and choice != "none" else []
        return chosen + [axis for axis in clocks.find_axes(self.columns) if axis not in chosen]

    def choose_one(self, role: Role, choices: Sequence[str]) -> list[int]:
        """The columns for `role`, in a file that holds that side of the system alone."""
        if choices:
            return self.want(map(self.find, choices))
        candidates = self.distinct()
        if candidates and not any(column.name for column in self.columns):
            return self.want(candidates)
        named = self._named(role, candidates)
        for indices in (candidates, list(named)):
            if len(indices) == 1 or (indices and len(named) == len(candidates)):
                return self.want(indices)
        raise ValueError(f"{self.path}: choose the {role} with --{role}-column: {self.listing()}")

    def choose_both(
        self, inputs: Sequence[str], outputs: Sequence[str]
    ) -> tuple[list[int], list[int]]:
        """The input columns and the output columns: as given, else by name, else by order."""
        x = [self.find(choice) for choice in inputs]
        y = [self.find(choice) for choice in outputs]
        if x and y:
            self.want(x + y)
            return x, y
        free = [index for index in self.signals() if index not in x + y]
        if len({*free, *x, *y}) < 2:  # Then what was only taken for a time by its unit is none.
            self.axes = [
                a for a in self.axes if clocks.is_certain(a) or a.quantity[0] in names.AXES
            ]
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
        self.want(chosen[0] + chosen[1])
        return chosen

    def choose_for(
        self, num_inputs: int, num_outputs: int, inputs: Sequence[str], outputs_are_named: bool
    ) -> tuple[list[int], list[int]]:
        """The columns for a model of this size. The output may be absent, and time is no input."""
        signals = self.signals() if len(self.columns) == num_inputs else self.distinct()
        if not inputs and self._is_signal(self.columns[0]) and self.columns[0].is_ramp:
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
            return self.want(x), self.want(named_y or free) if fits else []
        if not named_y and (len(signals) <= num_inputs or named_x == signals):
            return self.want(signals), []
        if not named_y and len(signals) == num_inputs + num_outputs > 2:
            return self.want(signals[:num_inputs]), self.want(signals[num_inputs:])
        return self.choose_both([], [])

    def distinct(self) -> list[int]:
        """The signals that are taken where a file is one side of a system."""
        return self.signals()

    def want(self, indices: Iterable[int]) -> list[int]:
        """Notes that these will be read, so that one pass can take them all."""
        chosen = list(indices)
        timed = (
            i for i, c in enumerate(self.columns) if c.kind == "stamps" or c.quantity[0] in _TIMING
        )
        self.wanted.update(chosen, timed)
        return chosen

    def signals(self) -> list[int]:
        """The columns that are neither settings, labels, nor a time or row-number axis."""
        self.want(i for i, c in enumerate(self.columns) if len(c.preview) < 2 or c.kind == "states")
        signals = [index for index, column in enumerate(self.columns) if self._is_signal(column)]
        counts_rows = len(self.columns) > 2 and signals[:1] == [0] and self.columns[0].is_ramp
        is_needed = len(signals) == 2 and self.axes and self.columns[0].quantity[1]
        return signals[1:] if counts_rows and not is_needed else signals

    def _is_signal(self, column: Column) -> bool:
        return column.has_samples and column not in self.axes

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
        letters = [label for label in labels if re.match(r"(?i)[uxy](?![a-z])", label)]
        is_open = lead == -1 and len(letters) == 1  # One letter alone speaks against the order.
        lead = 0 if is_open and names.is_symbol(labels[1], labels[0]) else lead
        if is_open or not (lead or numbered or self.is_ordered):
            self.notices.append(
                f"{self.path}: the names leave open which is the input, so it is taken to be "
                f"{labels[lead < 0]!r}: --input-column chooses the other."
            )
        return ([second], [first]) if lead < 0 else ([first], [second])

    def listing(self) -> str:
        listed = [
            f"{i} {c.name[:40]!r}" if c.name else str(i) for i, c in enumerate(self.columns, 1)
        ]
        return (
            f"its {self.noun}s are {', '.join(listed[:20])}{', ..' * bool(listed[20:])}.{self.hint}"
        )
