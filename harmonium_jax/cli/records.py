"""From the files that a command is given to a system's inputs and outputs, of equal length."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from harmonium_jax.cli.report import Report
from harmonium_jax.files.audio.blocks import resample
from harmonium_jax.files.audio.sound import Block
from harmonium_jax.files.tables.channels import Channels
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.delimited import Dialect
from harmonium_jax.files.tables.names import role_of
from harmonium_jax.files.tables.reader import read_table
from harmonium_jax.files.tables.sampling import Sampled, Side, sample
from harmonium_jax.files.tables.timing import is_same_rate

_BREAK = 64  # The missing samples that stand for a hole, where segments must make one signal.


@dataclasses.dataclass(frozen=True)
class Signal:
    """Samples that can be read, block by block, any number of times."""

    name: str
    channel_names: list[str]
    sample_rate: float | None
    num_samples: int
    blocks: Callable[[], Iterator[Block]]
    column_names: tuple[str, ...] = ()  # Empty unless the file names them all.
    rows: np.ndarray | None = None  # Of a table: where each row lies in the segments, end to end.

    @classmethod
    def of(cls, name: str, channel_names: list[str], rate: float | None, values: Block) -> "Signal":
        return cls(name, channel_names, rate, len(values), lambda: iter([values]))

    def whole(self) -> Block:
        return np.concatenate(list(self.blocks()))[: self.num_samples]


class Record(NamedTuple):
    """(samples, channels) arrays. `y` is None where no output was measured."""

    name: str
    x: np.ndarray
    y: np.ndarray | None
    sample_rate: float | None
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]

    @classmethod
    def of(cls, x: Signal, y: Signal | None) -> "Record":
        if y is None:
            return cls(x.name, x.whole(), None, x.sample_rate, x.column_names, ())
        names = x.column_names, y.column_names
        return cls(f"{x.name} → {y.name}", x.whole(), y.whole(), x.sample_rate, *names)


class Expected(NamedTuple):
    """What a saved model knows of its data, or what the `first` file is like."""

    num_inputs: int
    num_outputs: int
    sample_rate: float | None = None
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    first: str = ""

    @classmethod
    def of(cls, record: Record) -> "Expected":
        return cls(record.x.shape[1], np.asarray(record.y).shape[1], *record[3:], record.name)


@dataclasses.dataclass(frozen=True)
class Reader:
    """The options that say how files are read."""

    input_columns: Sequence[str]
    output_columns: Sequence[str]
    dialect: Dialect
    sample_rate: float | None
    report: Report
    model: Expected | None = None

    def records(self, paths: Sequence[Path], paired: bool | None) -> list[Record]:
        """Each file holds a run, or each two do: an input and then its output."""
        tables = [read_table(path, self.dialect) for path in paths]
        if paired is None:
            paired = len(paths) % 2 == 0 and self._are_paired(*tables[:2])
        if paired and len(paths) % 2:
            raise ValueError(
                f"--paired needs an output's file after each input's: {paths[-1]} has none."
            )
        reader, step, records = self, 2 if paired else 1, []
        for first, second in zip(tables[::step], tables[step - 1 :: step], strict=True):
            pairs = reader._read(first, second, *reader._choose(first, second))
            records += [Record.of(x, y) for x, y in pairs]
            reader = dataclasses.replace(self, model=self.model or Expected.of(records[0]))
        return records

    def whole(self, input: Path, output: Path | None) -> tuple[list[Record], np.ndarray | None]:
        """All of the input, with NaN where the output was not measured, and its `Signal.rows`."""
        first = read_table(input, self.dialect)
        second = read_table(output, self.dialect) if output else first
        pairs = self._read(first, second, *self._choose(first, second), whole=True)
        return [Record.of(x, y) for x, y in pairs], pairs[0][0].rows

    def stream(self, input: Path, output: Path | None) -> tuple[Signal, Signal]:
        """One run with one output, in single precision. Audio is not held in memory."""
        first = read_table(input, self.dialect)
        second = read_table(output, self.dialect) if output else first
        inputs, outputs = self._choose(first, second)
        if output and isinstance(first, Channels) and not self.input_columns:
            inputs = list(range(len(first.columns)))
        if output and isinstance(second, Channels) and not self.output_columns:
            outputs = [0]
            if second.columns[1:]:
                second.notices.append(
                    f"Using the first channel of {output}: --output-column chooses another."
                )
        if len(outputs) != 1:
            raise ValueError(
                f"{second.path}: choose one output with --output-column: {second.listing()}"
            )
        x, y = map(_join, zip(*self._read(first, second, inputs, outputs), strict=True))
        return x, y

    def _are_paired(self, first: Table, second: Table) -> bool:
        """Only if the two cannot be like runs, or their names say that they are not.

        Audio is the exception: a recorder's two files are an input and its output as a rule.
        """
        ours, theirs = ([t.columns[i].name for i in t.distinct()] for t in (first, second))
        if len(ours) < 2 or (len(ours) != len(theirs) and not any(ours + theirs)):
            return True
        try:
            dataclasses.replace(first, notices=[]).choose_both(
                self.input_columns, self.output_columns
            )
            if not isinstance(first, Channels):
                return False
        except ValueError:
            if not {*ours} & {*theirs}:
                return True
        words = (re.split(r"[\W_]", Path(table.path).stem) for table in (first, second))
        if [(role_of(each) or ("",))[0] for each in words] == ["input", "output"]:
            return True
        if isinstance(first, Channels) and [*self.input_columns] == [*self.output_columns]:
            self.report.notice(
                f"Taking {first.path} for the input and {second.path} for its output. If each is a "
                "run of its own, give --not-paired with --input-column and --output-column."
            )
            return True
        raise ValueError(
            f"{first.path} and {second.path} may be two runs, or an input and its output: give "
            f"--paired, or --not-paired with --input-column and --output-column: {first.listing()}"
        )

    def _choose(self, first: Table, second: Table) -> tuple[list[int], list[int]]:
        """The columns that were asked for, or the model's, or those that the table suggests."""
        model, inputs, outputs = self.model, self.input_columns, self.output_columns
        if model:
            x, y = model.input_names, model.output_names
            found = first.match(x + y) if first is second else first.match(x) + second.match(y)
            inputs = inputs or first.recall(x, found[: len(x)], "input")
            if first is not second or {*found[len(x) :]} != {None}:
                outputs = outputs or second.recall(y, found[len(x) :], "output")
        if first is not second:
            return first.choose_one("input", inputs), second.choose_one("output", outputs)
        if not model or model.first or outputs:
            return first.choose_both(inputs, outputs)
        return first.choose_for(
            model.num_inputs, model.num_outputs, inputs, bool(model.output_names)
        )

    def _read(
        self,
        first: Table,
        second: Table,
        inputs: list[int],
        outputs: list[int],
        whole: bool = False,
    ) -> list[tuple[Signal, Any]]:
        """Each segment's input, and its output or None."""
        sides = [(first, inputs), (second, outputs)][: 1 + bool(outputs)]
        for role, side in zip(("input", "output"), sides, strict=False):
            self._check_size(*side, role)
        tables = [side for side in sides if not isinstance(side[0], Channels)]
        sampled = sample(tables, self.sample_rate, whole)
        clocks = [each.clock for each in sampled if each.clock]
        signals = [_signals(*side, sampled.pop(0) if side in tables else None) for side in sides]
        xs, ys = signals[0], signals[1] if outputs else []
        if ys and len(xs) != len(ys):
            raise ValueError(f"{first.path} and {second.path} have other holes: merge the files.")
        self.report.notice(*dict.fromkeys([*first.notices, *second.notices]))
        if first is second and set(inputs) & set(outputs):
            self.report.notice(
                f"{ys[0].name} is both an input and the output, so the result means little."
            )
        pairs: list[Any] = [self._match(x, y, whole) for x, y in zip(xs, ys, strict=False)]
        pairs = pairs or [(x, None) for x in xs]
        rate, model = pairs[0][0].sample_rate, self.model
        if rate and model and model.sample_rate and not is_same_rate(rate, model.sample_rate):
            raise ValueError(
                f"{first.path} is at {rate:g} Hz, and {model.first or 'the model'} is at "
                f"{model.sample_rate:g} Hz: resample it. If a table's stamps are wrong or uneven, "
                f"give --sample-rate {model.sample_rate:g}."
            )
        self._describe(sides, rate, clocks)
        return pairs

    def _describe(self, sides: Sequence[Side], rate: float | None, clocks: list[str]) -> None:
        """Reports the first file's clock and columns, and any other clock that follows."""
        source = " and ".join(map(repr, dict.fromkeys(clocks))) or "the audio's header"
        line = f"{rate:g} Hz, from {source}" if rate else "none: --sample-rate gives the rate"
        said = self.report.lines.setdefault("Clock", line)
        self.report.lines["Clock"] += f"; in {sides[0][0].path}, {line}" * (line not in said)
        inputs, *outputs = ([table.label(i) for i in indices] for table, indices in sides)
        found = {"input_columns": inputs, "output_columns": outputs[0] if outputs else []}
        self.report.results = (
            {"clock": clocks[-1] if clocks else None} | found | self.report.results
        )

    def _check_size(self, table: Table, indices: list[int], role: str) -> None:
        if self.model and len(indices) != (needed := getattr(self.model, f"num_{role}s")):
            raise ValueError(
                f"{table.path} gives {len(indices)} {role} channel(s), and "
                f"{self.model.first or 'the model'} has {needed}: choose them with "
                f"--{role}-column: {table.listing()}"
            )

    def _match(self, x: Signal, y: Signal, whole: bool) -> tuple[Signal, Signal]:
        """Both at the output's rate, and of one length."""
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
            self.report.notice(f"Resampling {x.name} from {old_rate:g} Hz to {rate:g} Hz.")
            x = dataclasses.replace(
                x,
                num_samples=round(x.num_samples * rate / old_rate),
                blocks=lambda: resample(original.blocks(), old_rate, rate),
                rows=None if x.rows is None else x.rows * rate / old_rate,
            )
        length = x.num_samples if whole else min(x.num_samples, y.num_samples)
        if x.num_samples != y.num_samples:
            self.report.notice(
                f"{x.name} has {x.num_samples} samples and {y.name} has {y.num_samples}: "
                + ("what they share is scored." if whole else f"both are trimmed to {length}.")
            )
        if length > y.num_samples:
            padded = np.full((length, len(y.channel_names)), np.nan)
            padded[: y.num_samples] = y.whole()
            y = dataclasses.replace(y, blocks=lambda: iter([padded]))
        x, y = (dataclasses.replace(each, sample_rate=rate, num_samples=length) for each in (x, y))
        return x, y


def _signals(table: Table, indices: list[int], sampled: Sampled | None) -> list[Signal]:
    labels = [table.label(index) for index in indices]
    name = f"{table.path} [{', '.join(labels)}]"
    if sampled is None:
        assert isinstance(table, Channels)
        audio, blocks = table.audio, functools.partial(table.blocks, indices)
        name = str(table.path) if len(indices) == audio.num_channels else name
        labels = labels if audio.num_channels > 1 else ["input"]
        return [Signal(name, labels, audio.sample_rate, audio.num_samples, blocks)]
    names = tuple(labels) if all(table.columns[index].name for index in indices) else ()
    signals = (Signal.of(name, labels, sampled.rate, values) for values in sampled.segments)
    return [dataclasses.replace(each, column_names=names, rows=sampled.places) for each in signals]


def _join(segments: Sequence[Signal]) -> Signal:
    def blocks() -> Iterator[Block]:
        for segment in segments[:-1]:
            yield segment.whole().astype(np.float32)
            yield np.full((_BREAK, len(segment.channel_names)), np.nan, np.float32)
        yield from (block.astype(np.float32, copy=False) for block in segments[-1].blocks())

    length = sum(segment.num_samples + _BREAK for segment in segments) - _BREAK
    return dataclasses.replace(segments[0], num_samples=length, blocks=blocks)
