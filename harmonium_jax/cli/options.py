"""The options for reading files that `harmonium discover` and `harmonium simulate` share."""

import math
from typing import Annotated, Any

import typer

from harmonium_jax.cli.identify import _dialect
from harmonium_jax.cli.records import Reader
from harmonium_jax.cli.report import Report


def reading(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Reading", show_default=False)


InputColumns = Annotated[
    list[str] | None, reading("A name, or a column or channel number from 1. Repeatable.")
]
OutputColumns = Annotated[list[str] | None, reading("Likewise, for the outputs.")]
SampleRate = Annotated[float | None, reading("A table's rate in Hz.")]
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
) -> Reader:
    """`dialect` is the encoding, the delimiter and the decimal mark."""
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise ValueError(f"--sample-rate {sample_rate:g} is impossible: give a rate above 0 Hz.")
    return Reader(columns[0] or [], columns[1] or [], _dialect(*dialect), sample_rate, report)
