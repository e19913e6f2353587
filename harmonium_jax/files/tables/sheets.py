"""Spreadsheets. A sheet is read as the text that it would export, titles and units included."""

import csv
import datetime
import io
from typing import Any

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect, read_delimited


def read_sheet(data: bytes, path: PathLike, dialect: Dialect) -> Table:
    """The sheet with the most numbers, from .xlsx, .xls, .xlsb or .ods."""
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {n: book.get_sheet_by_name(n).to_python(False) for n in book.sheet_names}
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
    name, text = max(counts, key=counts.__getitem__), io.StringIO()
    rows = ([_text(cell, dialect.decimal or ".") for cell in row] for row in sheets[name])
    csv.writer(text, delimiter="\t").writerows(rows)
    table = read_delimited(path, text.getvalue().encode(), Dialect("utf-8", "\t", dialect.decimal))
    if others := [repr(other) for other, count in counts.items() if count and other != name]:
        table.notices.append(
            f"{path}: the sheet {name!r} is read, and not {', '.join(others)}. To use another, "
            "save it alone."
        )
    return table


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, int | float):
        return repr(float(cell)).removesuffix(".0").replace(".", decimal)
    return str(cell)
