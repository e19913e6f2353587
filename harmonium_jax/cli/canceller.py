"""The canceller's settings, as options that `cancel` and `export` share."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

import harmonium_jax as hj


class Preset(enum.StrEnum):
    default = "default"
    classic = "classic"
    paper = "paper"


def _option(text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Canceller", **limits)


Suppress = Annotated[
    bool | None,
    _option("Also turn down the echo that the filter leaves, and noise. By default, yes."),
]
MaxAttenuation = Annotated[
    float | None, _option("The most that the suppressor may remove, in dB.", min=0)
]
ComfortNoise = Annotated[
    bool | None, _option("Fill what is suppressed with noise like the room's.", "--comfort-noise")
]
Tail = Annotated[float | None, _option("Seconds of echo to model.")]
MaxDelay = Annotated[
    float | None, _option("The longest lag of the echo to track, in seconds: 1 by default.")
]
PresetName = Annotated[
    Preset | None, _option("paper: the paper's filter alone. classic: the smaller network.")
]
Weights = Annotated[Path | None, _option("A file from harmonium train suppressor.")]
Features = Annotated[
    Path | None, _option("A loudspeaker's distortion, from harmonium identify --features --save.")
]


def settings_of(**options: Any) -> dict[str, Any]:
    """The arguments of `EchoCanceller`, from the options of the same names."""
    settings = {name: value for name, value in options.items() if value is not None}
    settings["preset"] = str(settings.get("preset", Preset.default))
    if "features" in settings:
        settings["features"] = _front_end(settings["features"])
    return settings


def _front_end(path: Path) -> Any:
    """One that was saved alone, or a `Harmonium`'s as it has learned it."""
    from harmonium_jax.cli.saved import Saved

    saved = Saved.read(path)
    found = saved.of_kind(hj.features.FrontEnd)
    if saved.of_kind(hj.Harmonium):
        model, state, _ = saved.harmonium()
        found = [model.features if state is None else model.front_end(state)]
    if len(found) != 1 or found[0] is None or saved.of_kind(hj.EchoCanceller):
        raise ValueError(
            f"{path} must hold one front end: make it with harmonium identify --features curve "
            "--save."
        )
    return found[0]
