"""From rows of text to numbers: by `numpy.loadtxt`, and cell by cell only where that fails."""

import contextlib
import dataclasses
import itertools
import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harmonium_jax.files.tables import numbers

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
    """Gathers one column: its numbers, and its other cells by their line."""

    index: int
    unit: str  # It follows each number.
    stamps: list[str] | None = None  # A column of dates and times is kept as text until its end.
    parts: list[np.ndarray] = dataclasses.field(default_factory=list)
    words: dict[int, str] = dataclasses.field(default_factory=dict)
    is_plain: bool = True  # Whether the last block held nothing but ordinary numbers.

    def add_cells(self, cells: list[str], block: Block) -> None:
        """Takes cells whose decimal mark is a point."""
        cells = [cell.rstrip().removesuffix(self.unit) for cell in cells] if self.unit else cells
        values = np.array([_number(cell) if cell else math.nan for cell in cells])
        unread = np.flatnonzero(~np.isfinite(values))
        values[unread] = math.nan
        for at in unread.tolist():
            if cells[at] and (word := block.cells(at)[self.index]):
                self.words[int(block.lines[at])] = sys.intern(word)
        self.is_plain = not len(unread)
        self.parts.append(values)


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
                    left.pop(index).parts.append(column.copy())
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
