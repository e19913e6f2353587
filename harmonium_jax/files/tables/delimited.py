"""CSV and its relatives: finding the encoding, the delimiter, the header and the data."""

import codecs
import collections
import csv
import dataclasses
import io
import itertools
import re
from typing import NamedTuple

import numpy as np

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import numbers
from harmonium_jax.files.tables.columns import Column, Table

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 1_000
_MAX_COLUMNS = 1_024
_UNIT = re.compile(r"|[-%]|[(\[].*[)\]]|[mkμu]?(?:[sVANmg]|Pa|Hz)|(?i:volts?|seconds?|sec)|dB|°C")
_SUMMARY = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average)\b.*")


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user has said about a text file. The rest is found from its contents."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


class _Row(NamedTuple):
    line: int
    cells: list[str]  # Less the empty ones at the end.
    comment: bool

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def has_number(self) -> bool:
        return not self.comment and any(map(numbers.is_number, self.cells))


def read_delimited(data: bytes, path: PathLike, dialect: Dialect) -> Table:
    table = Table(path, [])
    try:
        text = _decode(data, dialect.encoding, table)
        delimiter = dialect.delimiter or _find_delimiter(text, dialect.decimal)
        names, body = _split_header(_rows(text, delimiter), table)
        _check_shape(text, names, body, delimiter, dialect)
        body = _drop_rows_without_data(body, table)
        cells = (cell for row in body for cell in row.cells)
        decimal = dialect.decimal or numbers.decimal_mark(cells, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable table ({error}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    width = max(len(names), *(len(row.cells) for row in body))
    names += [""] * (width - len(names))
    table.columns = [_column(name, index, body, decimal) for index, name in enumerate(names)]
    return table


def _decode(data: bytes, encoding: str | None, table: Table) -> str:
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:4096]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown: try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"it is not valid {encoding}, so it may be truncated.") from None
        # Digits are the same in every legacy code page, so only the names depend on this guess.
        text = data.decode("cp1252", errors="replace")
        table.hint = " It is not UTF-8: if those names look wrong, give its --encoding."
    text = text.rstrip("\x1a")  # The end-of-file mark of DOS.
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise ValueError("it is neither audio nor a table (CSV, TSV, .npy, .npz or .mat).")
    return re.sub(r"\r+\n|\r", "\n", text)


def _rows(text: str, delimiter: str, limit: int | None = None) -> list[_Row]:
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    for record in itertools.islice(reader, limit):
        cells = [numbers.tidy(cell) for cell in record]
        if reader.line_num > line and any(re.search(r"\n[-+\d]", cell) for cell in record):
            raise csv.Error(f"a quotation mark on line {line} swallows the lines after it")
        comment = bool(cells) and re.match(r"(?:%|//|#(?![A-Z/0]+[!?]|N/A))", cells[0]) is not None
        if comment and (first := cells[0].lstrip("#%/ ")):
            cells[0] = first
        elif comment and delimiter == " ":
            del cells[0]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(_Row(line, cells, comment))
        line = reader.line_num + 1
    return rows


def _find_delimiter(text: str, decimal: str | None) -> str:
    """The first candidate that divides most lines and leaves numbers between."""
    if declared := re.match(r'(?i)"?sep=([\t;|, ])', text):
        return declared[1]
    found = []
    for delimiter in _DELIMITERS.replace(decimal or ".", ""):
        try:
            rows = _rows(text, delimiter, _SAMPLE_ROWS)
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


def _split_header(rows: list[_Row], table: Table) -> tuple[list[str], list[_Row]]:
    """The column names, and the rows from the first that holds data."""
    sample = [row for row in rows[:_SAMPLE_ROWS] if row.has_number()]
    if not sample:
        raise ValueError("it is not audio, and has no rows of numbers.")
    if max(len(row.cells) for row in rows) > _MAX_COLUMNS:
        raise ValueError(f"it has over {_MAX_COLUMNS} columns: put each signal down a column.")
    later = sample[len(sample) // 2 :]
    counts = collections.Counter(
        index for row in later for index, cell in enumerate(row.cells) if numbers.is_number(cell)
    )
    numeric = [index for index, count in counts.items() if 2 * count >= max(counts.values())]

    def is_text(cell: str) -> bool:
        return not (numbers.is_number(cell) or numbers.is_missing(cell))

    def is_header(row: _Row) -> bool:
        filled = sum(map(bool, row.cells))
        wide = len(row.cells) > max(numeric) or (row.line + 1 == first.line and filled > 1)
        wide = wide and filled >= min(2, len(numeric))
        prose = row.comment and len(row.cells) > max(len(each.cells) for each in sample)
        words = [cell for cell in row.cells if is_text(cell)]
        named = words and not any(numbers.is_number(row.cell(index)) for index in numeric)
        return bool(wide and named and not prose and not row.cells[0].lower().startswith("sep="))

    first = next((r for r in sample if not any(is_text(r.cell(i)) for i in numeric)), sample[0])
    start = rows.index(first)
    # A lone number above the header, such as a year, is part of the title.
    if len(first.cells) == 1 < len(numeric) and any(map(is_header, rows[start : start + 5])):
        return _split_header(rows[start + 1 :], table)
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
    if at - 1 in headers and _holds_units(rows[at]):
        at -= 1
    names, body = [" ".join(name.split()) for name in rows[at].cells], rows[at + 1 :]
    if _holds_units(body[0]):
        units = [unit.strip("()[]-") for unit in body.pop(0).cells]
        pairs = itertools.zip_longest(names, units, fillvalue="")
        names = [f"{name} ({unit})" if unit else name for name, unit in pairs]
    return names, list(itertools.dropwhile(lambda row: not row.cells or row.comment, body))


def _holds_units(row: _Row) -> bool:
    return bool(row.cells) and all(map(_UNIT.fullmatch, row.cells))


def _check_shape(
    text: str, names: list[str], body: list[_Row], delimiter: str, dialect: Dialect
) -> None:
    """Refuses rows whose cells cannot be assigned to columns with certainty."""
    rows = [row for row in body if row.cells and not row.comment]
    if not rows:
        raise ValueError("it has a header but no data.")
    if delimiter == "," and not names and not (dialect.delimiter or dialect.decimal):
        lines = [",".join(row.cells) for row in rows]
        halves = all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines)
        if halves and (split := next((row for row in rows if len(row.cells) == 2), None)):
            raise ValueError(
                f"line {split.line}, {','.join(split.cells)!r}, may be one number or two: "
                "say which with --decimal , or --delimiter ,"
            )
    usual = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    width = len(names) or max(usual, len(rows[0].cells))
    for row in rows:
        if any(map(numbers.is_number, row.cells[width:])):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, where the table has {width} "
                "columns: name every column, and check for stray or decimal commas."
            )
        if delimiter == " " and len(row.cells) < usual and row.has_number():
            raise ValueError(f"line {row.line} lacks a value: fill the gap or cut that part out.")
    last, unfinished = rows[-1], text[text.rfind("\n") + 1 :]
    cut = unfinished and last is body[-1] and len(rows) > 1 and last.has_number()
    if cut and len(last.cells) < len(rows[-2].cells):
        raise ValueError(f"it is truncated: line {last.line} breaks off.")


def _drop_rows_without_data(body: list[_Row], table: Table) -> list[_Row]:
    """Drops comments, footers and empty rows, and says so wherever a sample could be lost."""
    body = [row for row in body if not row.comment]
    footer = None
    while len(body) > 1:
        row = body[-1]
        summary = any(map(_SUMMARY.fullmatch, row.cells))
        if not summary and (row.has_number() or all(map(numbers.is_missing, row.cells or "x"))):
            break
        footer = row.line if row.cells else footer
        body.pop()
    if footer:
        table.notices.append(f"{table.path}: the text from line {footer} on is taken as a footer.")
    filled, empty = [row for row in body if row.cells], [row for row in body if not row.cells]
    if not empty or body[::2] == filled:  # Every other line: the file is double-spaced.
        return filled
    if all(len(row.cells) == 1 for row in filled):
        return body  # In a single column, an empty line is how a missing value is written.
    table.notices.append(
        f"{table.path}: skipped {len(empty)} empty row(s) inside the data, the first on line "
        f"{empty[0].line}. If samples are missing there, fill them in."
    )
    return filled


def _column(name: str, index: int, body: list[_Row], decimal: str) -> Column:
    cells = [row.cell(index) for row in body]
    while cells and not cells[-1]:
        cells.pop()
    values = np.array([numbers.parse(cell, decimal) for cell in cells], dtype=float)
    unread = np.isnan(values)
    if not unread.any():
        return Column(name, values)
    cell, line = cells[unread.argmax()], body[unread.argmax()].line
    if numbers.is_missing(cell):
        what = f"a gap ({cell})" if cell else "a gap"
        return Column(name, values, f"has {what} on line {line}: fill it or cut that part out")
    cause = f"where the decimal mark is {decimal!r}" if numbers.is_number(cell) else "not a number"
    return Column(name, values, f"holds {cell[:40]!r} on line {line}, {cause}: correct it")
