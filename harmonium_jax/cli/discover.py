"""`harmonium discover`."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs, replacing
from harmonium_jax.cli import options
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.identify import FigurePath, check_figure
from harmonium_jax.cli.records import Expected, Record
from harmonium_jax.cli.report import AsJson, Report, show
from harmonium_jax.cli.scores import score
from harmonium_jax.cli.simulate import run_found


def discover(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA...",
            help="Audio or tables. Each is a record, or each input is followed by its output.",
        ),
    ],
    test: Annotated[
        list[Path] | None,
        typer.Option(help="Score the model on this, given like DATA. Repeatable.", metavar="FILE"),
    ] = None,
    save: Annotated[
        Path | None, typer.Option(help="Write the model, for harmonium simulate and hj.load.")
    ] = None,
    figure: FigurePath = Path("harmonium-discover.png"),
    no_figure: Annotated[bool, typer.Option("--no-figure", help="Skip the figure.")] = False,
    as_json: AsJson = False,
    seed: Annotated[int, typer.Option(min=0, help="Draws the networks' starting weights.")] = 0,
    time_budget: Annotated[
        float | None, typer.Option(help="About the most seconds to search for.")
    ] = None,
    structure: Annotated[
        list[str] | None,
        typer.Option(
            help="Try only this beside the linear models, such as 'input curve', or 'linear' for "
            "no other. Repeatable.",
            metavar="NAME",
        ),
    ] = None,
    choose: Annotated[
        int | None,
        typer.Option(min=0, help="Keep this row of the table that the same command prints."),
    ] = None,
    screen: Annotated[bool, typer.Option(help="Leave out bad samples.")] = True,
    closed_loop: Annotated[
        bool | None,
        typer.Option("--closed-loop/--no-closed-loop", help="Whether a controller set the input."),
    ] = None,
    delay: Annotated[
        list[int] | None,
        typer.Option(help="The dead time in samples. Repeatable, once for each input."),
    ] = None,
    integrator: Annotated[
        bool | None,
        typer.Option("--integrator/--no-integrator", help="Whether the plant integrates."),
    ] = None,
    first_outputs: options.FirstOutputs = 0,
    paired: Annotated[
        bool | None,
        options.reading(
            "Whether inputs and outputs are in separate files. Told where it is clear.",
            "--paired/--not-paired",
        ),
    ] = None,
    input_column: options.InputColumns = None,
    output_column: options.OutputColumns = None,
    test_input_column: Annotated[
        list[str] | None, options.reading("For --test, if they differ.")
    ] = None,
    test_output_column: Annotated[list[str] | None, options.reading("Likewise.")] = None,
    sample_rate: options.SampleRate = None,
    time_column: options.TimeColumn = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Find a validated model of a measured system, print the candidates and draw one page."""
    report = Report(as_json)
    check_figure(figure)
    drawn = None if no_figure else figure
    check_outputs([drawn, save], [*data, *(test or [])])
    if time_budget is not None and not 0 < time_budget < math.inf:
        raise ValueError(f"--time-budget {time_budget:g} is impossible: give seconds above 0.")
    columns = input_column, output_column
    reader = options.make_reader(
        columns, sample_rate, (encoding, delimiter, decimal), report, time_column
    )
    records = reader.records(data, paired)
    reader = dataclasses.replace(
        reader,
        input_columns=test_input_column or reader.input_columns,
        output_columns=test_output_column or reader.output_columns,
        model=Expected.of(records[0]),
    )
    tests = reader.records(test, paired) if test else []
    records = _long_enough(records, report)

    enable_compilation_cache()
    x, y = [record.x for record in records], [record.y for record in records]
    with warnings.catch_warnings():  # They are printed with the result.
        warnings.simplefilter("ignore", UserWarning)
        found = hj.discover(
            x,
            y,
            sample_rate=records[0].sample_rate,
            structures=structure and [name for name in structure if name != "linear"],
            seed=seed,
            time_budget=time_budget,
            progress=report.shows_progress,
            choose=choose,
            screen=screen,
            closed_loop=closed_loop,
            delay=delay or None,
            integrator=integrator,
        )
    names: Any = {"input_names": records[0].input_names, "output_names": records[0].output_names}
    found = dataclasses.replace(found, **names)
    if save:
        hj.save(save, found)
    if as_json:
        report.notice(*found.warnings)
    scores: Any = None, None
    if tests:
        ahead = int(found.observer is not None)  # An unstable plant can only be predicted.
        given = 0 if ahead else first_outputs
        simulated = [run_found(found, record, given, ahead) for record in tests]
        scores = score([np.asarray(record.y) for record in tests], simulated)
    if drawn:
        with report.drawing(drawn):
            _draw(drawn, found, (tests or records)[0])

    rate, length = records[0].sample_rate, sum(map(len, x))
    results = {
        "records": [record.name for record in records],
        "num_samples": length,
        "sample_rate": rate,
        "structure": list(found.structure),
        "validation_error_db": found.validation_error,
        "found_nothing": found.found_nothing,
        "paths": [_fields(path) for path in found.paths],
        "notes": list(found.notes),
        "chosen": found.candidates.index(found.chosen),
        "delays": list(found.delays),
        "candidates": [
            {
                "structure": list(each.structure),
                "validation_error_db": each.validation_error,
                "num_parameters": each.num_parameters,
                "description": each.description,
            }
            for each in found.candidates
        ],
        "test": scores[0],
        "figure": drawn,
        "saved": save,
    }
    lines = {
        "Data": records[0].name + f" and {len(records) - 1} more" * (len(records) > 1),
        "Length": f"{length} samples" + (f" at {rate:g} Hz" if rate else ""),
        "Test": scores[1],
        "Figure": drawn,
        "Saved": save,
    }
    if not as_json:
        show(f"{found}\n")
    report.finish(results, lines)


def _fields(path: Any) -> dict[str, Any]:
    return path._asdict() | {"gain_interval": path.gain_interval and list(path.gain_interval)}


def _long_enough(records: list[Record], report: Report) -> list[Record]:
    """Holes may leave segments of a few rows, which `discover` would refuse."""
    from harmonium_jax.discovery.data.intake import MIN_RECORD

    kept = [record for record in records if len(record.x) >= MIN_RECORD] or records
    if count := len(records) - len(kept):
        report.notice(f"{count} record(s) of under {MIN_RECORD} samples are left out.")
    return kept


def _draw(path: Path, found: "hj.Discovery", record: Record) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 8.5), dpi=100, layout="constrained")
    hj.plot.discovery(found, record.x, record.y, sample_rate=record.sample_rate, figure=figure)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
