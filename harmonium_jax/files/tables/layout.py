"""The layout of a text table, found from its first lines: the delimiter, the header, the data."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from harmonium_jax.files.tables import names, numbers, stamps
from harmonium_jax.files.tables.columns import Table

COMMENT = re.compile(r"\s*(?:%|//|#(?![A-Z/0]+[!?]|N/A))")  # Not a spreadsheet's #DIV/0!.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 1_000
_SAMPLE_CHARACTERS = 2**15
_FEWEST_ROWS = 8
_MAX_COLUMNS = 1_024  # More than this, in a few rows, are signals that run along the rows.
# A unit is in brackets, or has a symbol that names lack, or is a few letters.
_SYMBOL = re.compile(r"[(\[].*[)\]]|.*[/%°^*·Ω].*|deg.*|[^\W\d]{1,4}|-")


class Row(NamedTuple):
    line: int
    cells: list[str]  # Less the empty ones at the end.
    comment: bool

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def has_number(self) -> bool:
        """The state of a switch counts as one, if it has a time."""
        return not self.comment and (
            any(map(numbers.is_number, self.cells))
            or (any(map(numbers.is_state, self.cells)) and any(map(stamps.is_stamp, self.cells)))
        )


def sample_of(blocks: Iterator[str]) -> str:
    """The first lines. Of a wide table, only so many that they outnumber its titles."""
    lines: list[str] = []
    size = 0
    for line in itertools.chain.from_iterable(map(io.StringIO, blocks)):
        lines.append(line)
        size += len(line)
        if len(lines) == _SAMPLE_ROWS:
            break
        if size > _SAMPLE_CHARACTERS:
            short = sum(4 * len(each) < len(line) for each in lines)
            if len(lines) >= _FEWEST_ROWS + 2 * short:
                break
    return "".join(lines)


def records(text: str, delimiter: str, line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and its cells, less their quotes. `text` starts on this `line`."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and any(re.search(r"\n[-+\d]", cell) for cell in cells):
                raise csv.Error
            yield line + done, cells
            done = reader.line_num
    except csv.Error:  # The reader raises it too, once a cell outgrows its limit.
        if reader.line_num == done + 1:
            raise
        raise csv.Error(
            f"a quotation mark on line {line + done} swallows the lines after it"
        ) from None


def rows_of(text: str, delimiter: str) -> list[Row]:
    rows = []
    for line, record in records(text, delimiter):
        cells = [numbers.tidy(cell) for cell in record]
        comment = bool(cells) and COMMENT.match(cells[0]) is not None
        if comment and (first := cells[0].lstrip("#%/ ")):
            cells[0] = first
        elif comment and delimiter == " ":
            del cells[0]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(line, cells, comment))
    return rows


def find_delimiter(text: str, decimal: str | None) -> str:
    """The first candidate that divides most lines and leaves numbers between."""
    if declared := re.match(r'(?i)"?sep=([\t;|, ])', text):
        return declared[1]
    found = []
    for delimiter in _DELIMITERS.replace(decimal or ".", ""):
        try:
            rows = rows_of(text, delimiter)
        except csv.Error:
            continue
        rows = [row for row in rows if row.cells and not row.comment]
        rows = rows[len(rows) // 2 :]
        numeric = [row for row in rows if row.has_number()]
        if 2 * len(numeric) >= len(rows) > 0:
            divided = 2 * sum(len(row.cells) > 1 for row in numeric) > len(numeric)
            clean = all(numbers.is_number(cell) for row in numeric for cell in row.cells)
            # In "0,5 1,5" the commas seem to divide, but leave "5 1" between them.
            split_pairs = delimiter == "," and re.search(r"(?m)^ *-?\d+,\d+ +-?\d+,\d+", text)
            if divided and not split_pairs:
                return delimiter
            found += [delimiter] * clean
    return next((mark for mark in found if mark in text), "\t" if decimal == "," else ",")


def split_header(rows: list[Row], table: Table) -> tuple[list[str], list[Row]]:
    """The column names, and the rows from the first that holds data."""
    sample = [row for row in rows if row.has_number()]
    if not sample:
        raise ValueError("it is not audio, and has no rows of numbers.")
    widest = max(len(row.cells) for row in sample)
    if widest > _MAX_COLUMNS and len(rows) < _FEWEST_ROWS:
        raise ValueError(f"it has {widest} columns and few rows: put each signal down a column.")
    later = sample[len(sample) // 2 :]
    counts = collections.Counter(
        index for row in later for index, cell in enumerate(row.cells) if numbers.is_number(cell)
    ) or collections.Counter([len(later[0].cells) - 1])
    stamped = [index for index, cell in enumerate(later[0].cells) if stamps.is_stamp(cell)]
    numeric = [index for index, count in counts.items() if 2 * count >= max(counts.values())]

    def is_text(cell: str) -> bool:
        return not (numbers.is_number(cell) or numbers.is_missing(cell))

    def is_header(row: Row) -> bool:
        filled = sum(map(bool, row.cells))
        wide = len(row.cells) > max(numeric) or (row.line + 1 == first.line and filled > 1)
        wide = wide and filled >= min(2, len(numeric))
        prose = row.comment and len(row.cells) > widest
        words = [cell for cell in row.cells if is_text(cell)]
        named = words and not any(_is_figure(row.cell(index)) for index in numeric + stamped)
        return bool(wide and named and not prose and not row.cells[0].lower().startswith("sep="))

    first = next((r for r in sample if not any(is_text(r.cell(i)) for i in numeric)), sample[0])
    start = rows.index(first)
    # A lone number above the header, such as a year, is part of the title.
    if len(first.cells) == 1 < len(numeric) and any(map(is_header, rows[start : start + 5])):
        return split_header(rows[start + 1 :], table)
    headers = [index for index in range(start) if is_header(rows[index])]
    if not headers:
        counting = [str(number) for number in range(len(first.cells))]
        if len(counting) > 1 and first.cells in (counting, ["", *counting[:-1]]):
            fractional = any(not cell.lstrip("-").isdigit() for cell in later[-1].cells)
            if fractional:  # The header that pandas gives to columns with no names.
                table.notices.append(f"{table.path}: line {first.line} is taken as a header.")
                return [], rows[start + 1 :]
        while start and rows[start - 1].cells and not any(map(is_text, rows[start - 1].cells)):
            start -= 1  # A first row of NaN is a gap.
        if start and rows[start - 1].has_number():
            table.notices.append(f"{table.path}: line {rows[start - 1].line} is taken as a title.")
        return [], rows[start:]
    at = headers[-1]
    while at and _holds_units(rows[at], rows[at - 1], numeric):
        numbered = rows[at - 1].cells[1:] == [str(n) for n in range(1, len(rows[at].cells))]
        if not (at - 1 in headers or numbered):  # An oscilloscope's channels have only numbers.
            break
        at -= 1
    labels, body = [" ".join(name.split()) for name in rows[at].cells], rows[at + 1 :]
    if _holds_units(body[0], rows[at], numeric):
        units = [unit.strip("()[]-") for unit in body.pop(0).cells]
        pairs = itertools.zip_longest(labels, units, fillvalue="")
        labels = [names.with_unit(name, unit) for name, unit in pairs]
    body = [row for row in body if row.line > rows[headers[-1]].line]
    return labels, list(itertools.dropwhile(lambda row: not row.cells or row.comment, body))


def _holds_units(row: Row, above: Row, numeric: list[int]) -> bool:
    """Whether a row of words gives the units of the one above, which is then no title."""
    words = [cell for cell in row.cells if cell not in ("", "1")]
    if len(words) <= row.cells.count("1") or any(map(_is_figure, words)):
        return False
    if all(numbers.is_missing(word) and word != "-" for word in words) or names.are_names(words):
        return False
    covers = len(above.cells) >= len(row.cells) and all(above.cell(i) for i in numeric if i)
    if not covers or any(cell.endswith(":") for cell in above.cells):
        return False
    repeats = len(set(words)) < len(words)
    return names.are_names(above.cells) or repeats or any(map(_SYMBOL.fullmatch, words))


def _is_figure(cell: str) -> bool:
    return numbers.is_number(cell) or stamps.is_stamp(cell)
