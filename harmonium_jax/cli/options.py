"""The options for reading files that `identify`, `discover` and `simulate` share."""

import math
from typing import Annotated, Any

import typer

from harmonium_jax.cli.records import Reader
from harmonium_jax.cli.report import Report
from harmonium_jax.files.tables.delimited import Dialect

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def reading(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Reading", show_default=False)


InputColumns = Annotated[
    list[str] | None, reading("A name, or a column or channel number from 1. Repeatable.")
]
OutputColumns = Annotated[list[str] | None, reading("Likewise, for the outputs.")]
SampleRate = Annotated[
    float | None, reading("A table's rate in Hz. Uneven rows are interpolated at it.")
]
TimeColumn = Annotated[
    str | None, reading("The column that tells the time, or none to take the rows as they are.")
]
Delimiter = Annotated[str | None, reading("One character, tab or space.")]
Decimal = Annotated[str | None, reading("The decimal mark: a point or a comma.")]
Encoding = Annotated[str | None, reading("A text encoding, such as cp1251.")]
FirstOutputs = Annotated[
    int, typer.Option(min=0, help="Set the initial state from this many measured outputs.")
]


def make_reader(
    columns: tuple[list[str] | None, list[str] | None],
    sample_rate: float | None,
    dialect: tuple[str | None, str | None, str | None],
    report: Report,
    time_column: str | None = None,
) -> Reader:
    """`dialect` is the encoding, the delimiter and the decimal mark."""
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise ValueError(f"--sample-rate {sample_rate:g} is impossible: give a rate above 0 Hz.")
    chosen = Dialect(*_checked(*dialect), time_column)
    return Reader(columns[0] or [], columns[1] or [], chosen, sample_rate, report)


def _checked(
    encoding: str | None, delimiter: str | None, decimal: str | None
) -> tuple[str | None, str | None, str | None]:
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f"--delimiter {delimiter!r} is unusable: give one character, or tab.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal {decimal!r} is unknown: give a point or a comma.")
    return encoding, delimiter, decimal
