"""What the saved format knows of each part of the package."""

import dataclasses
from collections.abc import Callable
from typing import Any

Parts = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Area:
    """Every table is keyed by the format's names, which never change. The classes may move.

    Attributes:
        modules: Classes stored as their constructor's arguments, and the weights that those
            arguments do not give.
        records: Named tuples, stored as their fields.
        added: Settings and fields that older files lack, with the values that give the old
            behaviour.
        converters: By version, functions from the settings or fields of a file of that version to
            those of the next. Arrays may have leading batch axes.
    """

    modules: dict[str, str]
    records: dict[str, str]
    added: dict[str, Parts] = dataclasses.field(default_factory=dict)
    converters: dict[int, dict[str, Callable[[Parts], Parts]]] = dataclasses.field(
        default_factory=dict
    )
