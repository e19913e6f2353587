"""What `explain` returns, and how it reads."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from harmonium_jax.explanation.regression import Branch, Fit

_REMEDIES = {
    "memory": "raise num_stages to {}",
    "lead": "check that the two are not swapped, then delay y by as much",
    "drift": "try features=hj.features.Warp(max_delay) with adapt=True",
    "unsteady": "use adapt=True, and explain a shorter piece, over which the rate is steady",
    "rate": "use adapt=True, on a longer signal, and a memory that holds the whole response",
    "upper bound": "raise max_delay to {} or more",
    "lower bound": "give the Warp a starting delay of {} or more",
    "curve": "try features=hj.features.Curve() with adapt=True",
    "shift": "try features=hj.features.Carriers(count) with adapt=True, and a count that covers it",
    "varying": "explain a shorter piece, and lower the filter's forgetting to follow it",
    "hysteresis": "try features=hj.features.BoucWen() or Play() with adapt=True",
    "other": "try features=hj.features.Wiener(32) with adapt=True, or hj.discover",
    "few": "record more, or lower num_stages",
}


class Finding(NamedTuple):
    """Something amiss. Its `kind` chooses the remedy, and `setting` is the number in that."""

    kind: str
    fact: str
    setting: int = 0


@dataclasses.dataclass(frozen=True)
class Path:
    """One way from a channel to the target.

    Attributes:
        channel: The inputs come first, and then the front end's channels. A carrier's path is
            that of the input which it shifts.
        shift: The change of frequency, in cycles a sample, from 0 to ½.
        delay: Where its response peaks, in samples. Behind a `Warp`, that is at sample 0.
        level: Its power over the target's variance, in dB. For a front end's channel, that of
            the part that earlier channels lack, such as a curve's distortion.
    """

    channel: int
    shift: float
    delay: float
    level: float
    envelope: Float[np.ndarray, " lags"] = dataclasses.field(repr=False, compare=False)
    first_lag: float = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `explain` found. Print it, or draw it with `hj.plot.explanation`.

    Levels are in dB over the target's variance.

    Attributes:
        channels: (channels,): what each explains beyond those before it, within the model's
            memory. It is minus infinity where that cannot be told from noise.
        paths: Strongest first.
        unexplained: What all the channels leave, within the model's memory.
        notes: What the model lacks, each with the setting or front end to try.
    """

    channels: Float[np.ndarray, " channels"]
    paths: tuple[Path, ...]
    unexplained: float
    names: tuple[str, ...]
    memory: int
    findings: tuple[Finding, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(f"{f.fact}: {_REMEDIES[f.kind].format(f.setting)}." for f in self.findings)

    def __repr__(self) -> str:
        lines = [f"{name:<11}  {text}" for name, text in lines_of(self, self.names).items()]
        return "\n".join([*lines, *self.notes])


def lines_of(
    shown: Explanation, names: Sequence[str], sample_rate: float | None = None
) -> dict[str, str]:
    """The report by heading, without its notes."""
    levels = zip(names, shown.channels, strict=True)
    lines = {
        "Explained": ", ".join(f"{n} {v:z.1f} dB" for n, v in levels if v > -np.inf) or "nothing"
    }
    for number, path in enumerate(shown.paths, 1):
        delay = (
            f"{1e3 * path.delay / sample_rate:.4g} ms"
            if sample_rate
            else f"{path.delay:.0f} samples"
        )
        lines[f"Path {number}"] = (
            f"{path.level:z.1f} dB: {label(path, names, sample_rate)}, delay {delay}"
        )
    return lines | {"Unexplained": f"{shown.unexplained:z.1f} dB"}


def label(path: Path, names: Sequence[str], sample_rate: float | None) -> str:
    shift = (
        f"{path.shift * sample_rate:.6g} Hz" if sample_rate else f"{path.shift:.6g} cycles a sample"
    )
    word = "at" if names[path.channel] == "hum" else "shifted by"
    return names[path.channel] + (f" {word} {shift}" if path.shift else "")


def decibels(power: float) -> float:
    return float(10 * np.log10(power)) if power > 0 else -np.inf


def path_of(fit: Fit, branch: Branch, power: float) -> Path:
    envelope = fit.envelope(branch, power)
    delay = float(round(branch.delay) + int(envelope.argmax()))
    return Path(branch.channel, branch.shift, delay, decibels(power), envelope, branch.delay)
