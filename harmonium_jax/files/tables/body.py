"""The rows of a text table: checked block by block, and parsed by NumPy only where asked for."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import contents, layout, numbers, stamps, text
from harmonium_jax.files.tables.cells import SEPARATOR, Block, ColumnParser, parse_block
from harmonium_jax.files.tables.contents import Contents

_SUMMARY = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average)\b.*")


class Reading(NamedTuple):
    columns: dict[int, Contents]
    notices: list[str]
    num_rows: int


@dataclasses.dataclass(frozen=True)
class Body:
    """Where a file's data starts, and the shape that its first rows have."""

    path: PathLike
    source: text.Source
    encoding: str
    delimiter: str
    first_line: int
    width: int
    usual_width: int
    stamped: dict[int, str]  # The columns of dates and times, and their names.
    units: list[str]  # Those that are written in each column's cells.

    def read(self, indices: Iterable[int], decimal: str, checked: bool = False) -> Reading:
        """Parses these columns, and checks the shape of every row unless it has been `checked`."""
        parsers = [
            ColumnParser(i, self.units[i], [] if i in self.stamped else None)
            for i in sorted(indices)
        ]
        notices: list[str] = []
        filled_lines, empty_lines = [], []
        for block, ending in self._blocks():
            if ending is not None:
                block = self._without_footer(block, ending, notices)
            if "" in block.rows:
                filled = np.fromiter(map(bool, block.rows), bool, len(block.rows))
                empty_lines += block.lines[~filled].tolist()
                block = block.where(filled)
            if not checked:
                self._check_widths(block)
            parse_block(block, parsers, decimal)
            filled_lines.append(block.lines.astype(np.int32))
        lines = np.concatenate(filled_lines)
        gaps = np.searchsorted(lines, empty_lines)
        is_spacing = len(gaps) == len(lines) - 1 and np.array_equal(gaps, np.arange(1, len(lines)))
        if is_spacing or self.usual_width > 1:  # In one column, an empty row is a missing value.
            if empty_lines and not is_spacing:
                notices.append(
                    f"{self.path}: skipped {len(gaps)} empty row(s) inside the data, the first "
                    f"on line {empty_lines[0]}. If samples are missing there, fill them in."
                )
            gaps, empty_lines = gaps[:0], []
        lines = np.insert(lines, gaps, empty_lines)

        def finish(parser: ColumnParser) -> Contents:
            if parser.stamps is not None:
                return contents.of_stamps(parser.stamps, self.stamped[parser.index])
            values = np.insert(np.concatenate([np.zeros(0), *parser.parts]), gaps, np.nan)
            rows = np.searchsorted(lines, list(parser.words)).tolist()
            parser.parts.clear()
            words = dict(zip(rows, parser.words.values(), strict=True))
            return contents.interpret(values, words, decimal, lines)

        return Reading({parser.index: finish(parser) for parser in parsers}, notices, len(lines))

    def marked_cells(self) -> Iterator[str]:
        """The numbers that have a point or a comma in them."""
        for block, _ in self._blocks():
            joined = block.separator.join(block.rows)
            if any(mark in joined for mark in ".,".replace(block.separator, "")):
                cells = (c for c in joined.split(block.separator) if "." in c or "," in c)
                yield from filter(numbers.is_number, map(numbers.tidy, cells))

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line and the cells of each row with something in it."""
        for block, _ in self._blocks():
            yield from ((n, block.cells(at)) for at, n in enumerate(block.lines) if block.rows[at])

    def _blocks(self) -> Iterator[tuple[Block, str | None]]:
        """The rows less the comments, and with the last of them the file's last character."""
        line = 1
        for content, is_last in text.blocks(self.source, self.encoding):
            if line < self.first_line:
                *skipped, content = content.split("\n", self.first_line - line)
                line += len(skipped)
            block, num_lines = self._split(content, line)
            line += num_lines
            if "#" in content or "%" in content or ("/" in content and "//" in content):
                firsts = (row.partition(block.separator)[0] for row in block.rows)
                block = block.where([not layout.COMMENT.match(cell) for cell in firsts])
            yield block, content[-1:] if is_last else None

    def _split(self, content: str, line: int) -> tuple[Block, int]:
        """The rows less their quotes and the empty cells at their ends, and the lines taken."""
        is_plain = content.isascii()
        separator = self.delimiter if is_plain and self.delimiter != " " else SEPARATOR
        if '"' in content or (self.delimiter == " " and not is_plain):
            starts, rows, separator = [], [], SEPARATOR
            for start, cells in layout.records(content, self.delimiter, line):
                starts.append(start)
                rows.append(separator.join(cells).replace("\n", " "))
            lines, num_lines = np.array(starts, int), content.count("\n")
        else:
            rows = (content if is_plain else content.replace(self.delimiter, separator)).split("\n")
            num_lines = len(rows) - 1
            if not rows[-1]:
                rows.pop()
            if self.delimiter == " ":
                rows = list(map(separator.join, map(str.split, rows)))
            lines = line + np.arange(len(rows))
        if rows and not is_plain:
            rows = numbers.plain_forms("\n".join(rows)).split("\n")
        rows = list(map(str.rstrip, rows, itertools.repeat(separator + " \t\f")))
        return Block(lines, rows, separator), num_lines

    def _check_widths(self, block: Block) -> None:
        """Refuses a row whose cells cannot be assigned to columns."""
        counts = map(str.count, block.rows, itertools.repeat(block.separator))
        widths = np.fromiter(counts, int, len(block.rows)) + 1
        short = (widths < self.usual_width) & (self.delimiter == " ")
        for at in np.flatnonzero(short | (widths > self.width)).tolist():
            cells, line = block.cells(at), block.lines[at]
            if short[at] and _has_number(cells):
                raise ValueError(f"line {line} lacks a value: fill the gap or cut that part out.")
            if _has_number(cells[self.width :]):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, where the table has {self.width} "
                    "columns: name every column, and check for stray or decimal commas."
                )

    def _without_footer(self, block: Block, ending: str, notices: list[str]) -> Block:
        """Drops the text and the empty rows after the data. Refuses a last row that is cut off."""
        end, footer = len(block.rows), None
        earlier = [block.cells(at) for at in range(0, end // 2, 1 + end // 20)]

        def is_text_column(index: int) -> bool:
            cells = [row[index] for row in earlier if index < len(row) and row[index]]
            numeric = index in self.stamped or _has_number(cells)
            return not numeric and 2 * len(cells) > len(earlier)

        while end > 1:
            cells = block.cells(end - 1)
            is_timed = cells[1:] and any(
                stamps.is_stamp(cells[i]) for i in self.stamped if cells[i:]
            )
            is_data = _has_number(cells) or is_timed or all(map(numbers.is_missing, cells))
            # A label such as "Total" marks a footer, unless its column holds text all along.
            labels = (i for i, cell in enumerate(cells) if _SUMMARY.fullmatch(cell))
            if block.rows[end - 1] and is_data and all(map(is_text_column, labels)):
                break
            end -= 1
            footer = block.lines[end] if block.rows[end] else footer
        if footer:
            notices.append(f"{self.path}: the text from line {footer} on is taken as a footer.")
        if ending != "\n" and end == len(block.rows) > 1:
            before = next((row for row in reversed(block.rows[:-1]) if row), "")
            if block.rows[-1].count(block.separator) < before.count(block.separator):
                raise ValueError(f"it is truncated: line {block.lines[-1]} breaks off.")
        return Block(block.lines[:end], block.rows[:end], block.separator)


def _has_number(cells: Sequence[str]) -> bool:
    return any(map(numbers.is_number, cells))
