"""Spreadsheets. A sheet is read as the text that it would export, titles and units included."""

import csv
import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect, read_delimited

_CELL = re.compile(rb'(?s)<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?</c>')
_FAR = 10_000, 500  # So many empty rows, or empty columns, part a table from a stray cell.
_FEWEST_NUMBERS = 50  # A visible sheet with fewer is a summary, and gives way to a hidden one.


def read_sheet(data: bytes, path: PathLike, dialect: Dialect) -> Table:
    """The visible sheet with the most numbers, from .xlsx, .xls, .xlsb or .ods."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        data, strays = _without_strays(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = {each.name: each.visible for each in book.sheets_metadata}
        names = [name for name in shown if shown[name] != SheetVisibleEnum.VeryHidden]
        sheets = {name: book.get_sheet_by_name(name).to_python(False) for name in names or shown}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in the parser is no Exception.
        raise ValueError(
            f"{path} cannot be read as a spreadsheet: it is damaged, has a password, or is another "
            "kind of document. Export it as CSV."
        ) from None
    counts = {
        name: sum(type(cell) in (int, float) for row in rows for cell in row)
        for name, rows in sheets.items()
    }
    visible = [
        n for n in counts if shown[n] == SheetVisibleEnum.Visible and counts[n] >= _FEWEST_NUMBERS
    ]
    name, text = max(visible or counts, key=counts.__getitem__), io.StringIO()
    has_times = any(type(cell) is datetime.time for row in sheets[name] for cell in row)
    rows = (
        [_text(cell, dialect.decimal or ".", has_times) for cell in row] for row in sheets[name]
    )
    csv.writer(text, delimiter="\t").writerows(rows)
    table = read_delimited(path, text.getvalue().encode(), Dialect("utf-8", "\t", dialect.decimal))
    if others := [repr(other) for other, count in counts.items() if count and other != name]:
        table.notices.append(
            f"{path}: the sheet {name!r} is read, and not {', '.join(others)}. To use another, "
            "save it alone."
        )
    if strays:
        table.notices.append(f"{path}: cells far from the rest, such as {strays[0]}, are left out.")
    return table


def _without_strays(data: bytes) -> tuple[bytes, list[str]]:
    """The parser fills a sheet's whole rectangle, which one far cell of a .xlsx makes vast."""
    if not data.startswith(b"PK"):
        return data, []
    strays, result = [], io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as book, zipfile.ZipFile(result, "w") as copy:
        for name in book.namelist():
            content = book.read(name)
            if name.startswith("xl/worksheets/") and (cells := _CELL.findall(content)):
                numbers = {c: _column_number(c) for c in {column for column, _ in cells}}
                places = np.array([(int(row), numbers[column]) for column, row in cells])
                ordered = np.sort(places, axis=0)[len(places) // 2 :]
                is_last = np.diff(ordered, axis=0, append=2**30) > _FAR
                is_far = (places > ordered[is_last.argmax(axis=0), [0, 1]]).any(axis=1)
                if far := {cells[at] for at in np.flatnonzero(is_far)}:
                    content = _CELL.sub(lambda c, far=far: c[0] * (c.groups() not in far), content)  # type: ignore[misc]
                    strays.append(b"".join(min(far)).decode())
            copy.writestr(name, content)
    return result.getvalue(), strays


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**n for n, letter in enumerate(letters[::-1]))


def _text(cell: Any, decimal: str, has_times: bool) -> str:
    if has_times and isinstance(cell, datetime.date) and cell.year <= 1904:  # Past midnight.
        zero = datetime.datetime(*((1904, 1, 1) if cell.year == 1904 else (1899, 12, 31)))
        cell = datetime.datetime.fromisoformat(cell.isoformat()) - zero
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(cell) in (int, float):
        return repr(float(cell)).removesuffix(".0").replace(".", decimal)
    return str(cell)
