"""`harmonium train`: the detector, the filter's controller, and the suppressor."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.report import AsJson, Report

app = typer.Typer(help="Train a network.")

Output = Annotated[Path, typer.Option("--output", "-o", help="The weights file to write.")]
Steps = Annotated[int | None, typer.Option(min=1, help="Optimiser steps.")]
Seed = Annotated[int, typer.Option(min=0, help="Fixes the data and the starting weights.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on from an interrupted run with the same options.")
]
Speech = Annotated[Path, typer.Option(help="A folder of clean speech, one talker to a file.")]
Music = Annotated[Path | None, typer.Option(help="A folder of music.")]
Rooms = Annotated[Path | None, typer.Option(help="A folder of room responses.")]
Noise = Annotated[Path | None, typer.Option(help="A folder of background noise.")]
Start = Annotated[Path | None, typer.Option(help="Weights to start from.")]
Mixtures = Annotated[int | None, typer.Option(help="Simulated calls held in memory at a time.")]


class Network(enum.StrEnum):
    default = "default"
    paper = "paper"


@app.command()
def detector(
    output: Output = Path("detector.npz"),
    network: Annotated[Network, typer.Option(help="The architecture.")] = Network.default,
    steps: Steps = None,
    num_examples: Annotated[int | None, typer.Option(help="Examples of each kind.")] = None,
    learning_rate: Annotated[
        float | None, typer.Option(help="A constant rate for Adam. The paper's is 1e-5.")
    ] = None,
    seed: Seed = 0,
    resume: Resume = False,
    as_json: AsJson = False,
) -> None:
    """Train the dependency network on generated data."""
    report = Report(as_json)
    check_outputs([output], [])
    enable_compilation_cache()
    curves = hj.detectors.train(
        output,
        network=network.value,
        seed=seed,
        resume=resume,
        progress=report.shows_progress,
        **_given(steps=steps, num_examples=num_examples, learning_rate=learning_rate),
    )
    _finish(
        report,
        output,
        curves.validation.tolist(),
        steps=curves.steps.tolist(),
        training_loss=curves.training.tolist(),
    )


@app.command("filter")
def filter_(
    speech: Speech,
    music: Music = None,
    rooms: Rooms = None,
    noise: Noise = None,
    canceller: Annotated[
        bool, typer.Option("--canceller", help="Train the echo canceller's smaller controller.")
    ] = False,
    start: Start = None,
    output: Output = Path("controller.npz"),
    steps: Steps = None,
    num_mixtures: Mixtures = None,
    seed: Seed = 0,
    resume: Resume = False,
    as_json: AsJson = False,
) -> None:
    """Train the controller of NeuralKalman on calls simulated from your folders of audio."""
    report = Report(as_json)
    folders = _check_folders(output, start, speech=speech, music=music, rooms=rooms, noise=noise)
    enable_compilation_cache()

    from harmonium_jax.training.filter import train_filter

    losses = train_filter(
        output,
        canceller=canceller,
        seed=seed,
        resume=resume,
        progress=report.shows_progress,
        **folders,
        **_given(start=start, steps=steps, num_mixtures=num_mixtures),
    )
    _finish(report, output, losses)


@app.command()
def suppressor(
    speech: Speech,
    music: Music = None,
    rooms: Rooms = None,
    noise: Noise = None,
    start: Start = None,
    output: Output = Path("suppressor.npz"),
    steps: Steps = None,
    num_mixtures: Mixtures = None,
    learning_rate: Annotated[
        float | None, typer.Option(help="The highest rate: 2e-3, or 5e-4 to refine good weights.")
    ] = None,
    seed: Seed = 0,
    resume: Resume = False,
    as_json: AsJson = False,
) -> None:
    """Train the residual echo suppressor on calls simulated from your folders of audio."""
    report = Report(as_json)
    folders = _check_folders(output, start, speech=speech, music=music, rooms=rooms, noise=noise)
    enable_compilation_cache()

    from harmonium_jax.training.suppressor import train_suppressor

    losses = train_suppressor(
        output,
        seed=seed,
        resume=resume,
        progress=report.shows_progress,
        **folders,
        **_given(start=start, steps=steps, num_mixtures=num_mixtures, learning_rate=learning_rate),
    )
    _finish(report, output, losses)


def _check_folders(output: Path, start: Path | None, **options: Path | None) -> dict[str, Any]:
    """The folders that were given, none of whose recordings `output` may overwrite."""
    folders = _given(**options)
    for name, folder in folders.items():
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder: give --{name} a folder of audio files.")
    inputs = (
        path for each in folders.values() for path in each.rglob("*") if path.suffix != ".npz"
    )
    check_outputs([output], [start, *inputs])
    return folders


def _given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that each default is written in one place."""
    return {name: value for name, value in options.items() if value is not None}


def _finish(report: Report, output: Path, losses: list[float], **more: Any) -> None:
    lines = {"Weights": output, "Validation loss": f"{losses[-1]:.4g}"}
    report.finish({"output": output, "validation_loss": losses, **more}, lines)
