"""From the files that `harmonium identify` is given to an input and an output of equal length."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from harmonium_jax.cli.report import Report
from harmonium_jax.files.audio.blocks import resample
from harmonium_jax.files.audio.sound import AudioFile, Block
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect
from harmonium_jax.files.tables.names import Role
from harmonium_jax.files.tables.reader import read_signals


@dataclasses.dataclass(frozen=True)
class Signal:
    """Samples that can be read, block by block, any number of times."""

    name: str
    channel_names: list[str]
    sample_rate: float | None
    num_samples: int
    blocks: Callable[[], Iterator[Block]]

    @classmethod
    def of(cls, name: str, channel_names: list[str], rate: float | None, values: Block) -> "Signal":
        return cls(name, channel_names, rate, len(values), lambda: iter([values]))


def read_pair(
    paths: tuple[Path, Path | None],
    columns: tuple[Sequence[str], str | None],
    dialect: Dialect,
    sample_rate: float | None,
    report: Report,
) -> tuple[Signal, Signal]:
    """Both signals at the output's rate. Notices are held back until nothing can be refused."""
    first = read_signals(paths[0], dialect)
    second = first if paths[1] is None else read_signals(paths[1], dialect)
    if paths[1] is None:
        inputs, output = choose_both(first, *columns)
    else:
        inputs = _choose_one(first, "input", columns[0])
        output = _choose_one(second, "output", [] if columns[1] is None else [columns[1]])[0]
    x, y = _signal(first, inputs, sample_rate), _signal(second, [output], sample_rate)

    report.notice(*dict.fromkeys([*first.notices, *second.notices]))
    if isinstance(second, AudioFile) and paths[1] and second.num_channels > 1 and not columns[1]:
        report.notice(f"Using the first channel of {paths[1]}: --output-column chooses another.")
    if first is second and output in inputs:
        report.notice(f"{y.name} is both an input and the output, so the result means little.")
    return match_signals(x, y, report)


def choose_both(
    source: AudioFile | Table, inputs: Sequence[str], output: str | None
) -> tuple[list[int], int]:
    if isinstance(source, Table):
        return source.choose_both(inputs, output)
    if source.num_channels == 1:
        raise ValueError(f"{source.path} holds only one signal: name the output's file after it.")
    x, y = (
        [channel_index(source, choice) for choice in inputs],
        output and [channel_index(source, output)],
    )
    free = [index for index in range(source.num_channels) if index not in [*x, *(y or [])]]
    if not (x and y) and len(free) != 2 - bool(x) - bool(y):
        raise ValueError(
            f"{source.path} has {source.num_channels} channels: "
            "choose with --input-column and --output-column."
        )
    return x or free[:1], y[0] if y else free[-1]


def _choose_one(source: AudioFile | Table, role: Role, choices: Sequence[str]) -> list[int]:
    if isinstance(source, Table):
        return source.choose_one(role, choices)
    return [channel_index(source, choice) for choice in choices] or list(range(source.num_channels))


def channel_index(audio: AudioFile, choice: str) -> int:
    if not (choice.isdecimal() and 1 <= int(choice) <= audio.num_channels):
        raise ValueError(
            f"{audio.path} has no channel {choice!r}: choose 1 to {audio.num_channels}."
        )
    return int(choice) - 1


def _signal(source: AudioFile | Table, indices: list[int], sample_rate: float | None) -> Signal:
    if isinstance(source, Table):
        names, found = [source.label(index) for index in indices], source.sample_rate()
        name = f"{source.path} [{', '.join(names)}]"
        values = source.signal(indices, gaps=True).astype(np.float32)
        source.notices += source.gap_notices(indices)
        return Signal.of(name, names, sample_rate or found, values)
    names = [f"channel {index + 1}" for index in indices]
    whole = len(indices) == source.num_channels
    return Signal(
        str(source.path) if whole else f"{source.path} [{', '.join(names)}]",
        names if source.num_channels > 1 else ["input"],
        source.sample_rate,
        source.num_samples,
        lambda: (np.take(block, indices, axis=1) for block in source.blocks()),
    )


def match_signals(x: Signal, y: Signal, report: Report) -> tuple[Signal, Signal]:
    rate = y.sample_rate or x.sample_rate
    if rate and x.sample_rate and x.sample_rate != rate:
        original, old_rate = x, x.sample_rate
        if not 1e-3 < rate / old_rate < 1e3:
            raise ValueError(
                f"{x.name} is at {old_rate:g} Hz and {y.name} at {rate:g} Hz, which is too far "
                "apart to resample: check both, or give --sample-rate."
            )
        if any(np.isnan(block).any() for block in x.blocks()):
            raise ValueError(
                f"{x.name} has gaps, so it cannot be resampled from {old_rate:g} Hz to "
                f"{rate:g} Hz: fill them."
            )
        report.notice(f"Resampling {x.name} from {old_rate:g} Hz to {rate:g} Hz.")
        x = dataclasses.replace(
            x,
            num_samples=round(x.num_samples * rate / old_rate),
            blocks=lambda: resample(original.blocks(), old_rate, rate),
        )
    length = min(x.num_samples, y.num_samples)
    if x.num_samples != y.num_samples:
        report.notice(
            f"{x.name} has {x.num_samples} samples and {y.name} has {y.num_samples}: "
            f"both are trimmed to {length}."
        )
    x, y = (dataclasses.replace(each, sample_rate=rate, num_samples=length) for each in (x, y))
    return x, y
