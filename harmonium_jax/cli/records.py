"""From the files that `harmonium discover` and `harmonium simulate` are given to whole records."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harmonium_jax.cli.inputs import Signal, channel_index, choose_both, match_signals
from harmonium_jax.cli.report import Report, decibels
from harmonium_jax.files.audio.sound import AudioFile
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect
from harmonium_jax.files.tables.names import Role
from harmonium_jax.files.tables.reader import read_signals

Source = AudioFile | Table


class Record(NamedTuple):
    """(samples, channels) arrays. `y` is None where no output was measured."""

    name: str
    x: np.ndarray
    y: np.ndarray | None
    sample_rate: float | None


@dataclasses.dataclass(frozen=True)
class Reader:
    """The options that say how files are read."""

    input_columns: Sequence[str]
    output_columns: Sequence[str]
    dialect: Dialect
    sample_rate: float | None
    report: Report

    def records(self, paths: Sequence[Path], paired: bool | None) -> list[Record]:
        """Each file is a record, or each two are: an input and then its output."""
        sources = [read_signals(path, self.dialect) for path in paths]
        if paired is None:
            paired = len(paths) % 2 == 0 and not self._holds_both(sources[0])
        if not paired:
            return [self._whole(source) for source in sources]
        if len(paths) % 2:
            raise ValueError(
                f"--paired needs an output's file after each input's: {paths[-1]} has none."
            )
        return [self._pair(*pair) for pair in zip(sources[::2], sources[1::2], strict=True)]

    def for_model(self, path: Path, inputs: int, outputs: int) -> Record:
        """The input from one file, and the output too if it is there."""
        source = read_signals(path, self.dialect)
        count = source.num_channels if isinstance(source, AudioFile) else len(source.columns)
        if not (self.input_columns or self.output_columns) and count == inputs + outputs > 2:
            return self._record(source, list(range(inputs)), source, list(range(inputs, count)))
        if self.output_columns or (count > inputs and self._holds_both(source, audio=True)):
            return self._whole(source)
        x = self._signal(source, self._side(source, "input", self.input_columns))
        self.report.notice(*source.notices)
        return Record(x.name, _samples(x), None, x.sample_rate)

    def _holds_both(self, source: Source, audio: bool = False) -> bool:
        if isinstance(source, AudioFile):
            return audio and len(_distinct(source)) == 2 and not self.input_columns
        try:
            trial = dataclasses.replace(source, notices=[])
            trial.choose_both(self.input_columns, next(iter(self.output_columns), None))
        except ValueError:
            return False
        return True

    def _whole(self, source: Source) -> Record:
        first, *others = self.output_columns or [None]  # type: ignore[list-item]
        inputs, output = choose_both(source, self.input_columns, first)
        more = self._side(source, "output", others) if others else []
        return self._record(source, inputs, source, [output, *more])

    def _pair(self, first: Source, second: Source) -> Record:
        inputs = self._side(first, "input", self.input_columns)
        return self._record(
            first, inputs, second, self._side(second, "output", self.output_columns)
        )

    def _side(self, source: Source, role: Role, choices: Sequence[str]) -> list[int]:
        """By default all channels that differ, or all columns if they have no names."""
        if isinstance(source, AudioFile):
            return [channel_index(source, choice) for choice in choices] or _distinct(source)
        if not choices and not any(column.name for column in source.columns):
            return source._signals()
        return source.choose_one(role, choices)

    def _record(
        self, first: Source, inputs: list[int], second: Source, outputs: list[int]
    ) -> Record:
        x, y = self._signal(first, inputs), self._signal(second, outputs)
        self.report.notice(*dict.fromkeys([*first.notices, *second.notices]))
        if first is second and set(inputs) & set(outputs):
            self.report.notice(
                f"{y.name} is both an input and an output, so the result means little."
            )
        x, y = match_signals(x, y, self.report)
        inputs_, outputs_ = _samples(x), _samples(y)
        length = min(len(inputs_), len(outputs_))
        return Record(f"{x.name} → {y.name}", inputs_[:length], outputs_[:length], y.sample_rate)

    def _signal(self, source: Source, indices: list[int]) -> Signal:
        if isinstance(source, Table):
            values, rate = (
                source.signal(indices, gaps=True),
                self.sample_rate or source.sample_rate(),
            )
            source.notices += source.gap_notices(indices)
            names = [source.label(index) for index in indices]
        else:
            values = np.concatenate([block[:, indices] for block in source.blocks()])
            names, rate = [f"channel {index + 1}" for index in indices], source.sample_rate
        return Signal.of(f"{source.path} [{', '.join(names)}]", names, rate, values)


def score(measured: Sequence[np.ndarray], simulated: Sequence[np.ndarray]) -> tuple[dict, str]:
    """Free-run errors for a script, and for a person. Outputs count alike in the decibels.

    A record may begin with a transient, so it is also scored without its first tenth.
    """
    results = {}
    for prefix, divisor in (("", np.inf), ("settled_", 10)):
        y, estimate = (
            np.concatenate([s[int(len(s) / divisor) :] for s in signals], dtype=float)
            for signals in (measured, simulated)
        )
        squares = np.ma.masked_where(np.isnan(y), (y - estimate) ** 2).mean(axis=0).filled(np.nan)
        variances = np.ma.masked_invalid(y).var(axis=0).filled(0)
        ratio = np.mean(squares / variances) if variances.all() else 0
        results[f"{prefix}error_db"] = decibels(max(float(ratio), 1e-30), float(variances.all()))
        results[f"{prefix}rms_error"] = float(np.sqrt(np.mean(squares)))

    def text(prefix: str) -> str:
        level = results[f"{prefix}error_db"]
        return f"RMS {results[f'{prefix}rms_error']:.3g}" + (
            f" ({level:.1f} dB)" if level is not None else ""
        )

    return results, f"{text('')}; after the first tenth, {text('settled_')}"


def _samples(signal: Signal) -> np.ndarray:
    return np.concatenate(list(signal.blocks()))[: signal.num_samples]


def _distinct(audio: AudioFile) -> list[int]:
    """The channels that are not copies of an earlier one, as in a dual-mono file."""
    is_same = np.ones((audio.num_channels,) * 2, bool)
    for block in audio.blocks():
        is_same &= (block[:, :, None] == block[:, None]).all(axis=0)
    return [index for index in range(audio.num_channels) if not is_same[index, :index].any()]
