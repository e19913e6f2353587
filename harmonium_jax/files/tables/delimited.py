"""CSV and its relatives, as a table whose columns are parsed when they are first needed."""

import collections
import contextlib
import csv
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator

from harmonium_jax._internal.paths import PathLike
from harmonium_jax.files.tables import layout, numbers, stamps, text
from harmonium_jax.files.tables.body import Body
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, Contents, kind_of, of_cells
from harmonium_jax.files.tables.names import with_unit

_FEW_COLUMNS = 8  # So many are parsed at once, which is quicker than going through the file again.
_PROBED_ROWS = 9  # These tell whether a column holds dates or times.
_MARKED_CELLS = 20_000  # If so many numbers leave the decimal mark open, the rest will too.


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. The rest is found from its contents."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_column: str | None = None


def read_delimited(path: PathLike, source: text.Source, dialect: Dialect) -> Table:
    """Checks the shape of every row. Messages call the source `path`."""
    encoding = text.known_encoding(source, dialect.encoding)
    with _naming(path):
        try:
            return _read(path, source, encoding or "utf-8", dialect)
        except UnicodeError:
            if encoding:
                raise ValueError(f"it is not valid {encoding}, so it may be truncated.") from None
        except LookupError as error:
            if type(error) is not LookupError:
                raise
            raise ValueError(
                f"the encoding {encoding!r} is unknown: try utf-8 or cp1252."
            ) from None
        table = _read(path, source, text.LEGACY_ENCODING, dialect)
    table.hint = " It is not UTF-8: if those names look wrong, give its --encoding."
    return table


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable table ({error}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: PathLike, source: text.Source, encoding: str, dialect: Dialect) -> Table:
    table = Table(path, [])
    sample = layout.sample_of(block for block, _ in text.blocks(source, encoding))
    delimiter = dialect.delimiter or layout.find_delimiter(sample, dialect.decimal)
    names, rows = layout.split_header(layout.rows_of(sample, delimiter), table)
    rows = [row for row in rows if row.cells and not row.comment]
    if not rows:
        raise ValueError("it has a header but no data.")
    usual = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    width = len(names) or max(usual, len(rows[0].cells))
    names = names or [""] * width
    probes = rows[:: 1 + len(rows) // _PROBED_ROWS]
    stamped = {i: n for i, n in enumerate(names) if stamps.are_stamps([r.cell(i) for r in probes])}
    cells = [[c for r in rows if not numbers.is_missing(c := r.cell(i))] for i in range(width)]
    units = list(map(numbers.shared_unit, cells))
    body = Body(path, source, encoding, delimiter, rows[0].line, width, usual, stamped, units)
    if delimiter == "," and not (any(names) or dialect.delimiter or dialect.decimal):
        _check_commas(body)
    marked = itertools.islice(body.marked_cells(), _MARKED_CELLS)
    decimal = dialect.decimal or numbers.decimal_mark(marked, delimiter)

    previews = [
        of_cells([cell.removesuffix(unit).rstrip() for cell in each], decimal)
        for each, unit in zip(cells, units, strict=True)
    ]
    kinds = ["stamps" if i in stamped else kind_of(each) for i, each in enumerate(previews)]
    numeric = [i for i, each in enumerate(previews) if kinds[i] != "text" and len(each.values)]
    chosen = numeric if len(numeric) <= _FEW_COLUMNS else []
    parsed, notices, table.num_rows = body.read(chosen, decimal)
    table.notices += notices

    def contents(index: int) -> Contents:
        if index not in parsed:
            with _naming(path):
                parsed.update(
                    body.read({index, *table.wanted} - parsed.keys(), decimal, checked=True).columns
                )
        return parsed[index]

    for index, name in enumerate(map(with_unit, names, units)):
        read = functools.partial(contents, index)
        table.columns.append(Column(name, [name], previews[index].values, read, kinds[index]))
    return table


def _check_commas(body: Body) -> None:
    """Refuses a file that may be one column with decimal commas."""
    split = None
    for line, cells in body.rows():
        if not re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(cells)):
            return
        if len(cells) == 2 and not split:
            split = f"line {line}, {','.join(cells)!r}"
    if split:
        raise ValueError(
            f"{split}, may be one number or two: say which with --decimal , or --delimiter ,"
        )
