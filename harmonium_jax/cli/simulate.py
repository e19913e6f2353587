"""`harmonium simulate`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs, replacing
from harmonium_jax.cli import options
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.records import Expected, Record
from harmonium_jax.cli.report import AsJson, Report
from harmonium_jax.cli.saved import Saved
from harmonium_jax.cli.scores import score
from harmonium_jax.files.audio.sound import writing_audio

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def simulate(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A file made by --save or hj.save.")
    ],
    input: Annotated[Path, typer.Argument(metavar="INPUT", help="Audio, or a table.")],
    measured: Annotated[
        Path | None,
        typer.Argument(metavar="MEASURED", help="The measured output, if INPUT does not hold it."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write the result: audio, .csv, .tsv or .npy."),
    ] = None,
    as_json: AsJson = False,
    first_outputs: options.FirstOutputs = 0,
    predict: Annotated[
        int,
        typer.Option(
            min=0,
            metavar="STEPS",
            help="Predict each sample from the outputs measured up to this many before it.",
        ),
    ] = 0,
    input_column: options.InputColumns = None,
    output_column: options.OutputColumns = None,
    sample_rate: options.SampleRate = None,
    time_column: options.TimeColumn = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Apply a saved model, frozen, to an input, and score it if the measured output is there."""
    report = Report(as_json)
    if predict and first_outputs:
        raise ValueError("--predict already uses the first outputs: leave out --first-outputs.")
    check_outputs([output], [model, input, measured])
    columns = input_column, output_column
    dialect = encoding, delimiter, decimal
    reader = options.make_reader(columns, sample_rate, dialect, report, time_column)
    enable_compilation_cache()
    run, expected = _load(model, first_outputs, predict)
    records, rows = dataclasses.replace(reader, model=expected).whole(input, measured)
    record, length = records[0], sum(len(each.x) for each in records)
    if record.y is None and (first_outputs or predict or not output):
        option = "--predict" if predict else "--first-outputs"
        remedy = (
            f"leave out {option}" if first_outputs or predict else "name a file to write with -o"
        )
        raise ValueError(f"{input} holds no measured output: {remedy}.")

    rate = record.sample_rate or expected.sample_rate
    with _writing(output, rate, (length, expected.num_outputs), rows) as write:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            simulated = [run(each) for each in records]
        report.notice(
            *dict.fromkeys(str(d.message) for d in doubts if issubclass(d.category, UserWarning))
        )
        if not all(np.isfinite(each).all() for each in simulated):
            raise ValueError(f"{model} is unstable on this input: check its level and its units.")
        if clipped := write(np.concatenate(simulated)):
            report.notice(f"{clipped} samples were clipped: write a .wav file to keep them.")
    measurements = [each.y for each in records if each.y is not None]
    scores, text = score(measurements, simulated) if measurements else ({}, None)
    results = {"input": record.name, "num_samples": length, "sample_rate": rate, "output": output}
    size = f"{length} samples" + (f" at {rate:g} Hz" if rate else "")
    report.finish(
        results | scores, {"Data": record.name, "Length": size, "Error": text, "Written": output}
    )


def run_found(
    found: "hj.Discovery", record: Record, first_outputs: int, predict: int = 0
) -> np.ndarray:
    """The simulated channels. In files, a complex channel is two columns: real, then imaginary."""
    x, y = (
        record.x,
        np.asarray(record.y)[: first_outputs or None] if first_outputs or predict else None,
    )
    if found.layouts[0].is_complex:
        x = x[:, ::2] + 1j * x[:, 1::2]
    if found.layouts[1].is_complex and y is not None:
        y = y[:, ::2] + 1j * y[:, 1::2]
    result = (
        found.predict(x, y, predict)
        if predict and y is not None
        else found.simulate(x, first_outputs=y)
    )
    output = np.array(result).reshape(len(x), -1)
    return output.view(output.real.dtype)


def _load(
    path: Path, first_outputs: int, predict: int
) -> tuple[Callable[[Record], np.ndarray], Expected]:
    """A function that runs the file's model, and the data that it is for."""
    saved = Saved.read(path)
    found, models, states = saved.of_kind(hj.Discovery), saved.of_kind(hj.Harmonium), saved.states()
    if len(found) == 1:
        (one,) = found
        sizes, names = (len(one.delays), len(one.noise)), (one.input_names, one.output_names)
        expected = Expected(*sizes, one.sample_rate, *names)
        return lambda record: run_found(one, record, first_outputs, predict), expected
    if len(models) != 1 or len(states) != 1:
        raise ValueError(
            f"{path} holds no model to simulate: save what discover returned, or a Harmonium with "
            "its state."
        )
    if first_outputs or predict:
        option = "--predict" if predict else "--first-outputs"
        raise ValueError(f"{path} is a Harmonium, which runs freely from rest: leave out {option}.")

    def run(record: Record) -> np.ndarray:
        return np.asarray(hj.simulate(models[0], states[0], record.x))[:, None]

    return run, saved.expected(states[0])


@contextlib.contextmanager
def _writing(
    path: Path | None, rate: float | None, shape: tuple[int, int], rows: np.ndarray | None
) -> Iterator[Callable[..., int | None]]:
    """Yields a function that writes the result, and returns how many samples it had to clip."""
    channels = shape[1]

    def by_row(values: np.ndarray) -> np.ndarray:
        """A table gets a row for each of the input's, in their order. Audio stays even."""
        if rows is not None:
            samples = np.arange(len(values))
            columns = [np.interp(rows, samples, each) for each in values.T]
            is_simulated = (rows < len(values))[:, None]
            values = np.where(is_simulated, np.stack(columns, 1), np.nan).astype(values.dtype)
        return values[:, 0] if channels == 1 else values

    if path is None:
        yield lambda values: None
    elif (suffix := path.suffix.lower()) == ".npy":
        with replacing(path) as file:
            yield lambda values: np.save(file, by_row(values))
    elif delimiter := _DELIMITERS.get(suffix):
        names = ["output"] if channels == 1 else [f"output{n + 1}" for n in range(channels)]
        style: Any = {"delimiter": delimiter, "header": delimiter.join(names), "comments": ""}
        with replacing(path) as file:
            yield lambda values: np.savetxt(file, by_row(values), "%.9g", **style)
    elif not rate or rate < 1:
        raise ValueError(
            f"{path} would be audio, which needs a rate: give --sample-rate, or write .csv or .npy."
        )
    else:
        with writing_audio(path, round(rate), shape, "FLOAT") as writer:

            def write(values: np.ndarray) -> int:
                writer.write(values)
                return writer.clipped_samples

            yield write
