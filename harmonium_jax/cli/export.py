"""`harmonium export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import harmonium_jax as hj
from harmonium_jax.cli.report import AsJson, Report
from harmonium_jax.cli.saved import Saved

_CANCELLER = Path("canceller")


def export(
    model: Annotated[
        Path,
        typer.Argument(
            metavar="MODEL",
            help="A file made by --save or hj.save, or the word canceller for the shipped one.",
        ),
    ],
    folder: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    name: Annotated[str, typer.Option(help="That of the files and their functions.")] = "plant",
    inputs: Annotated[
        int | None, typer.Option(help="Input channels, or a canceller's references.")
    ] = None,
    microphones: Annotated[int | None, typer.Option(help="A canceller's microphones.")] = None,
    sample_rate: Annotated[
        int | None, typer.Option(help="The shipped canceller's, in Hz: 16000 by default.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a model as one C file and its header. A Harmonium starts from its saved state."""
    if model == _CANCELLER and not model.is_file():
        thing, state = hj.EchoCanceller(16_000 if sample_rate is None else sample_rate), None
    elif sample_rate is not None:
        raise ValueError(f"{model} has its own rate: leave out --sample-rate.")
    else:
        thing, state = _load(model)
    channels = {"num_inputs": inputs, "num_microphones": microphones}
    header, source = hj.export_c(thing, folder, name, state=state, **channels)
    kind = type(thing).__name__
    results = {"model": kind, "header": header, "source": source}
    Report(as_json).finish(results, {"Model": kind, "Header": header, "Source": source})


def _load(path: Path) -> tuple[Any, Any]:
    saved = Saved.read(path)
    things = saved.of_kind(hj.Discovery | hj.EchoCanceller | hj.Harmonium)
    things = things or saved.of_kind(hj.features.FrontEnd)
    states = saved.states() if saved.of_kind(hj.Harmonium) else []
    if len(things) != 1 or len(states) > 1:
        raise ValueError(
            f"{path} must hold one Discovery, EchoCanceller, Harmonium or front end, and at most "
            "one state: save that alone."
        )
    return things[0], states[0] if states else None
