"""From rows of text to numbers: by `numpy.loadtxt`, and cell by cell only where that fails."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harmonium_jax.files.tables import numbers, stamps
from harmonium_jax.files.tables.contents import Contents

SEPARATOR = "\1"  # No table holds it, so it can stand in where a delimiter also occurs in cells.


class Block(NamedTuple):
    lines: np.ndarray
    rows: list[str]
    separator: str

    def cells(self, at: int) -> list[str]:
        return [numbers.tidy(cell) for cell in self.rows[at].split(self.separator)]

    def where(self, keep: Sequence[bool] | np.ndarray) -> "Block":
        rows = list(itertools.compress(self.rows, keep))
        return Block(self.lines[np.asarray(keep, bool)], rows, self.separator)


@dataclasses.dataclass
class ColumnParser:
    """Gathers one column, and the first cell of each kind that is not a number."""

    index: int
    decimal: str
    stamps: list[str] | None = None  # A column of dates and times is kept as text until its end.
    parts: list[np.ndarray] = dataclasses.field(default_factory=list)
    length: int = 0
    filled: int = 0  # The length up to the last cell with something in it.
    is_plain: bool = True  # Whether the last block held nothing but ordinary numbers.
    problem: str | None = None
    gap: tuple[int, int, str] | None = None  # Its sample, its line and its spelling.

    def add_values(self, values: np.ndarray) -> None:
        self.parts.append(values)
        self.filled = self.length = self.length + len(values)

    def add_cells(self, cells: list[str], block: Block) -> None:
        """Takes cells whose decimal mark is a point."""
        values = np.array([_number(cell) if cell else math.nan for cell in cells])
        unread = np.flatnonzero(~np.isfinite(values))
        values[unread] = math.nan
        for at in unread.tolist():
            if self.gap and (self.problem or not cells[at]):
                continue
            cell = [*block.cells(at)[self.index :], ""][0]
            if numbers.is_missing(cell):
                self.gap = self.gap or (self.length + at, block.lines[at], cell)
            elif not self.problem:
                self.problem = f"holds {cell[:40]!r} on line {block.lines[at]}, {self._why(cell)}"
        filled = next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)
        self.filled = self.length + filled if filled else self.filled
        self.is_plain = not len(unread)
        self.parts.append(values)
        self.length += len(values)

    def insert_gaps(self, places: np.ndarray, line: int) -> None:
        self.parts = [np.insert(np.concatenate(self.parts), places, math.nan)]
        self.filled += len(places)
        if not self.gap or line < self.gap[1]:
            self.gap = (places[0], line, "")

    def finish(self) -> Contents:
        if self.stamps is not None:
            return Contents(stamps.parse(self.stamps))
        values = np.concatenate([np.zeros(0), *self.parts])[: self.filled]
        self.parts.clear()
        if not self.gap or self.gap[0] >= self.filled:
            return Contents(values, self.problem)
        _, line, cell = self.gap
        what = f"a gap ({cell})" if cell else "a gap"
        return Contents(
            values, self.problem, f"has {what} on line {line}: fill it or cut that part out"
        )

    def _why(self, cell: str) -> str:
        if numbers.parse(cell, self.decimal) is not None:
            return "which is too large: correct it"
        if numbers.is_number(cell):
            return f"where the decimal mark is {self.decimal!r}: correct it, or give --decimal"
        return "not a number: correct it"


def parse_block(block: Block, parsers: list[ColumnParser], decimal: str) -> None:
    if not (block.rows and parsers):
        return
    rows, separator = block.rows, block.separator
    for parser in parsers:
        if parser.stamps is not None:
            parser.stamps += map(numbers.tidy, _column(rows, separator, parser.index))
    parsers = [parser for parser in parsers if parser.stamps is None]
    if decimal == ",":
        swap = str.maketrans(".,", ",.")
        rows, separator = "\n".join(rows).translate(swap).split("\n"), separator.translate(swap)
    left = {parser.index: parser for parser in parsers}
    if plain := [parser.index for parser in parsers if parser.is_plain]:
        with contextlib.suppress(ValueError):
            values = np.loadtxt(rows, delimiter=separator, comments=None, usecols=plain, ndmin=2)
            for index, column in zip(plain, values.T, strict=True):
                if len(column) == len(rows) and np.isfinite(column).all():
                    left.pop(index).add_values(column.copy())
    for index, parser in left.items():
        parser.add_cells(_column(rows, separator, index), block)


def _column(rows: list[str], separator: str, index: int) -> list[str]:
    return [(row + separator * index).split(separator, index + 1)[index] for row in rows]


def _number(cell: str) -> float:
    try:
        return math.nan if "_" in cell else float(cell)
    except ValueError:
        value = numbers.parse(numbers.tidy(cell), ".")
        return math.nan if value is None else value
