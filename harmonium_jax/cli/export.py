"""`harmonium export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs
from harmonium_jax.cli import canceller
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
    queue_seconds: Annotated[
        float | None, typer.Option(help="The playback that a canceller can queue: 4 by default.")
    ] = None,
    suppress: canceller.Suppress = None,
    max_attenuation: canceller.MaxAttenuation = None,
    tail: canceller.Tail = None,
    preset: canceller.PresetName = None,
    weights: canceller.Weights = None,
    max_delay: canceller.MaxDelay = None,
    comfort_noise: canceller.ComfortNoise = None,
    features: canceller.Features = None,
) -> None:
    """Write a model as one C file and its header. One that learns starts from its state."""
    files = (folder.expanduser() / f"{name}.{suffix}" for suffix in "hc")
    check_outputs([path for path in files if path.is_file()], [model, weights, features])
    options = {
        "sample_rate": sample_rate,
        "suppress": suppress,
        "max_attenuation": max_attenuation,
        "tail": tail,
        "preset": preset,
        "weights": weights,
        "max_delay": max_delay,
        "comfort_noise": comfort_noise,
        "features": features,
    }
    if model == _CANCELLER and not model.is_file():
        thing, state = hj.EchoCanceller(**canceller.settings_of(**options)), None
    elif given := [key for key, value in options.items() if value is not None]:
        kind, flag = "rate" if sample_rate else "settings", given[0].replace("_", "-")
        raise ValueError(f"{model} has its own {kind}: leave out --{flag}.")
    else:
        thing, state = _load(model)
    header, source = hj.export_c(
        thing,
        folder,
        name,
        state=state,
        num_inputs=inputs,
        num_microphones=microphones,
        queue_seconds=queue_seconds,
    )
    kind = type(thing).__name__
    results = {"model": kind, "header": header, "source": source}
    Report(as_json).finish(results, {"Model": kind, "Header": header, "Source": source})


def _load(path: Path) -> tuple[Any, Any]:
    from harmonium_jax.layer.streaming import LayerState

    saved = Saved.read(path)
    things = saved.of_kind(hj.Discovery | hj.EchoCanceller | hj.Harmonium | hj.Layer)
    things = things or saved.of_kind(hj.features.FrontEnd)
    states = saved.states() if saved.of_kind(hj.Harmonium) else saved.of_kind(LayerState)
    if len(things) != 1 or len(states) > 1:
        raise ValueError(
            f"{path} must hold one Discovery, EchoCanceller, Harmonium, Layer or front end, and at "
            "most one state: save that alone."
        )
    return things[0], states[0] if states else None
