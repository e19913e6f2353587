"""Finding the model in a saved file, whichever way its owner arranged it."""

from pathlib import Path
from typing import Any, NamedTuple

import harmonium_jax as hj
from harmonium_jax.cli.records import Expected, Signal

_NOTES = "sample_rate", "input_names", "output_names"


class Saved(NamedTuple):
    """What a file holds, alone or directly inside a dict, a list or a tuple."""

    path: Path
    parts: list[Any]
    notes: dict[str, Any]  # What `describe` gave.

    @classmethod
    def read(cls, path: Path) -> "Saved":
        value = hj.load(path)
        if type(value) is dict:
            return cls(path, list(value.values()), {k: value[k] for k in _NOTES if k in value})
        return cls(path, list(value) if type(value) in (list, tuple) else [value], {})

    def harmonium(self) -> tuple["hj.Harmonium", Any, Expected | None]:
        """The model, and if it has a state, that and the data that it is for."""
        models, states = self.of_kind(hj.Harmonium), self.states()
        if len(models) != 1 or len(self.of_kind(hj.State)) > 1:
            raise ValueError(
                f"{self.path} must hold one model, and at most one state: save it again."
            )
        if len(states) != 1:
            return models[0], None, None
        return models[0], states[0], self.expected(states[0])

    def expected(self, state: Any) -> Expected:
        return Expected(state.pending.shape[1] - 1, 1, **self.notes)

    def of_kind(self, kind: Any) -> list[Any]:
        return [part for part in self.parts if isinstance(part, kind)]

    def states(self) -> list[Any]:
        """Those that stand alone, or else those of the results."""
        return self.of_kind(hj.State) or [result.state for result in self.of_kind(hj.Result)]


def describe(x: Signal, y: Signal, earlier: Expected | None) -> dict[str, Any]:
    """What is known of the data, to be saved beside a `Harmonium` and its state."""
    new = zip(_NOTES, (y.sample_rate, x.column_names, y.column_names), strict=True)
    notes = {name: value or getattr(earlier, name, None) for name, value in new}
    return {name: value for name, value in notes.items() if value}
