"""Finding the model in a saved file, whichever way its owner arranged it."""

from pathlib import Path
from typing import Any, NamedTuple

import harmonium_jax as hj


class Saved(NamedTuple):
    """What a file holds, alone or directly inside a dict, a list or a tuple."""

    parts: list[Any]

    @classmethod
    def read(cls, path: Path) -> "Saved":
        value = hj.load(path)
        parts = value.values() if type(value) is dict else value
        return cls(list(parts) if type(value) in (dict, list, tuple) else [value])

    def of_kind(self, kind: Any) -> list[Any]:
        return [part for part in self.parts if isinstance(part, kind)]

    def states(self) -> list[Any]:
        """Those that stand alone, or else those of the results."""
        return self.of_kind(hj.State) or [result.state for result in self.of_kind(hj.Result)]
