"""What a command tells people and scripts: results on standard output, the rest on the other."""

import contextlib
import dataclasses
import json
import math
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print the results as one JSON object.")]


@dataclasses.dataclass
class Report:
    """`results` and `lines` are what shared code adds to the command's own, or overrides."""

    as_json: bool
    notices: list[str] = dataclasses.field(default_factory=list)
    results: dict[str, Any] = dataclasses.field(default_factory=dict)
    lines: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def shows_progress(self) -> bool:
        return not self.as_json or sys.stderr.isatty()

    def notice(self, *texts: str) -> None:
        """Warns at once, and again in the JSON."""
        for text in texts:
            self.notices.append(text)
            print(f"warning: {printable(text)}", file=sys.stderr)

    @contextlib.contextmanager
    def drawing(self, figure: Path) -> Iterator[None]:
        """Makes a figure that fails a warning, so that the result is still saved and printed."""
        try:
            yield
        except Exception as error:
            self.notice(f"{figure} could not be drawn ({type(error).__name__}: {error}).")
            self.results["figure"] = self.lines["Figure"] = None

    def finish(self, results: dict[str, Any], lines: dict[str, Any]) -> None:
        """Prints `results` for a script, or the `lines` that have a value for a person."""
        if self.as_json:
            everything = {**results, **self.results, "warnings": self.notices}
            print(json.dumps(_plain(everything), indent=2))
            return
        lines = {**self.lines, **lines, **self.lines}
        width = max(map(len, lines))
        for name, value in lines.items():
            if value is not None:
                show(printable(f"{name:<{width}}  {value}"))


def show(text: str) -> None:
    """Prints lines of text, whatever names are in them and whatever the terminal's encoding."""
    encoding, text = sys.stdout.encoding or "utf-8", "\n".join(map(printable, text.split("\n")))
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def printable(text: str) -> str:
    """Escapes line breaks, terminal controls and undecodable bytes in text from a user's file."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)


def decibels(energy: float, reference: float) -> float | None:
    """The ratio in dB, or None where either is silence."""
    return 10 * math.log10(energy / reference) if energy > 0 and reference > 0 else None


def _plain(value: Any) -> Any:
    """Makes paths strings, and numbers that JSON lacks null."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
