"""The types that a saved file may name. Nothing else is ever built from a file."""

import importlib
import inspect
from typing import Any

from harmonium_jax.files.saved.areas import Parts, discovery, echo, features, filters, layer, model

VERSION = 4
_AREAS = [each.AREA for each in (model, filters, features, echo, discovery, layer)]
MODULES = {name: place for area in _AREAS for name, place in area.modules.items()}
RECORDS = {name: place for area in _AREAS for name, place in area.records.items()}

# These only choose starting weights, which the stored ones replace. One is a path, which a file
# must never get to choose.
_UNSTORED_ARGUMENTS = {"delay", "key", "weights"}
_PLACES = {name: f"harmonium_jax.{place}" for name, place in (MODULES | RECORDS).items()}
_NAMES = {place: name for name, place in _PLACES.items()}


def name_of(value: Any) -> str | None:
    """The format's name for the type of `value`. A user's subclass has none."""
    return _NAMES.get(f"{type(value).__module__}.{type(value).__qualname__}")


def class_of(name: str) -> Any:
    module, _, attribute = _PLACES[name].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def part_names(name: str) -> list[str]:
    """A module's settings, or a record's fields."""
    if name in RECORDS:
        return list(class_of(name)._fields)
    return [part for part in _parameters(name) if part not in _UNSTORED_ARGUMENTS]


def parts_of(value: Any, name: str) -> dict[str, Any]:
    return {part: getattr(value, part) for part in part_names(name)}


def default_of(name: str, part: str) -> Any:
    return _parameters(name)[part].default


def migrate(name: str, parts: Parts, version: int) -> Parts:
    """Today's settings or fields, from those in a file of this version."""
    for convert in _converters(name, version):
        parts = convert(parts)
    return next((area.added[name] for area in _AREAS if name in area.added), {}) | parts


def construct(name: str, settings: dict[str, Any]) -> Any:
    if any(each.kind is each.VAR_POSITIONAL for each in _parameters(name).values()):
        return class_of(name)(*settings["parts"])
    return class_of(name)(**settings)


def _parameters(name: str) -> Any:
    return inspect.signature(class_of(name)).parameters


def _converters(name: str, version: int) -> list[Any]:
    tables = [area.converters.get(old, {}) for old in range(version, VERSION) for area in _AREAS]
    return [table[name] for table in tables if name in table]
