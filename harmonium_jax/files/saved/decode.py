"""From the description and the arrays of docs/saved-format.md back to an object, checking both."""

import dataclasses
import typing
from collections.abc import Iterable
from typing import Any

import jax
import jaxtyping

from harmonium_jax.files.saved import arrays, catalog, trees
from harmonium_jax.files.saved.areas import Parts
from harmonium_jax.files.saved.arrays import Node

# Settings with more numbers than this are tried on their constructor before any of them is read.
_FEW_ELEMENTS = 2**18


class MismatchError(ValueError):
    """The description is readable, but is not what the class or the template needs."""


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Builds the nodes of a file of one version. Without `read`, it builds their outlines."""

    version: int
    read: arrays.Reader | None = None

    def decode(self, node: Any, like: Any, where: str = "value") -> Any:
        """Builds what `node` describes. `like` is the template at this place, or None for any."""
        if isinstance(node, dict) and node["type"] == "float":
            node = float(node["value"])
        if not isinstance(node, dict):
            if isinstance(node, list) or (node is not None and trees.is_shaped(like)):
                name = type(node).__name__
                raise MismatchError(f"{where} is a {name}, which does not belong there")
            return node
        kind = node["type"]
        if kind in arrays.KINDS:
            return self._array(node, like, where)
        if kind == "custom":
            return self._custom(node, like, where)
        if kind not in ("tuple", "list", "dict", *catalog.RECORDS, *catalog.MODULES):
            raise MismatchError(
                f"{where} has the unknown type {kind!r}: a newer release may read it"
            )
        if like is not None and (found := catalog.name_of(like) or type(like).__name__) != kind:
            raise MismatchError(f"{where} is a {kind}, where `like` has a {found}")
        if kind in catalog.MODULES:
            return self._module(node, like, where)
        if kind in catalog.RECORDS:
            return _build_record(kind, self._parts(kind, node["fields"], like, where), where)
        if kind == "dict":
            return self._each(node["items"], like, where)
        templates = None if like is None else _numbered(like)
        items = self._each(_numbered(node["items"]), templates, where).values()
        return tuple(items) if kind == "tuple" else list(items)

    def _each(self, nodes: Node, templates: Parts | None, where: str) -> Parts:
        if templates is not None:
            _check_names(nodes, templates, where)
        return {
            name: self.decode(node, (templates or {}).get(name), f"{where}/{name}")
            for name, node in nodes.items()
        }

    def _array(self, node: Node, like: Any, where: str) -> Any:
        outline = arrays.outline(node)
        _check_array(outline, like, where)
        if (
            node["type"] == "array"
            and jax.dtypes.canonicalize_dtype(outline.dtype) != outline.dtype
        ):
            raise MismatchError(
                f"{where} is {outline.dtype}, which needs JAX's jax_enable_x64 setting"
            )
        return outline if self.read is None else arrays.build(node, self.read)

    def _custom(self, node: Node, like: Any, where: str) -> Any:
        if like is None:
            raise MismatchError(
                f"{where} is a {node['name']}, a class from outside Harmonium, and no code is "
                "loaded from files: build an object like the saved one, and pass it as `like=`"
            )
        leaves, rebuild = trees.named_leaves(like, stop_at_catalog=True)
        templates = {name: leaf for name, leaf in leaves.items() if trees.is_data(leaf)}
        return rebuild(self._each(node["leaves"], templates, where))

    def _module(self, node: Node, like: Any, where: str) -> Any:
        kind = node["type"]
        if self.read is not None and arrays.count_elements(node["settings"]) > _FEW_ELEMENTS:
            Decoder(self.version).decode(node, like, where)
        settings = self._parts(kind, node["settings"], like, where)
        try:
            module = trees.outline(kind, settings)
        except (ValueError, TypeError) as error:
            raise MismatchError(f"{where} is not a valid {kind} ({error})") from error
        weights = self._each(node["weights"], trees.missing_weights(module), where)
        if any(weight is None for weight in weights.values()):
            raise MismatchError(f"{where} lacks a weight")
        return trees.named_leaves(module)[1](weights)

    def _parts(self, kind: str, nodes: Node, like: Any, where: str) -> Parts:
        """Today's settings or fields, from those that the file has."""
        templates = {} if like is None else catalog.parts_of(like, kind)
        if self.version < catalog.VERSION:
            templates = _for_older_file(kind, nodes, templates)
        parts = self._each(nodes, {name: templates.get(name) for name in nodes}, where)
        for name, part in parts.items():
            wanted = templates.get(name)
            if kind in catalog.MODULES and isinstance(wanted, int | float | str) and part != wanted:
                raise MismatchError(f"{where}/{name} is {part!r}, where `like` has {wanted!r}")
        parts = catalog.migrate(kind, parts, self.version)
        _check_names(parts, catalog.part_names(kind), where)
        return parts


def _for_older_file(kind: str, nodes: Node, templates: Parts) -> Parts:
    """What an older file is held to: the user's own classes, and the plain settings they chose.

    The rest of a template comes from today's defaults and state records, which may have changed.
    """
    return {
        name: template
        for name, template in templates.items()
        if _holds_custom(nodes.get(name))
        or (isinstance(template, int | float | str) and template != catalog.default_of(kind, name))
    }


def _holds_custom(node: Any) -> bool:
    if isinstance(node, dict):
        return node.get("type") == "custom" or _holds_custom(list(node.values()))
    return isinstance(node, list) and any(map(_holds_custom, node))


def _check_array(array: Any, like: Any, where: str) -> None:
    if like is None or isinstance(like, int | float):  # Training turns a number into an array.
        return
    if not trees.is_shaped(like):
        raise MismatchError(f"{where} is an array, where `like` has a {type(like).__name__}")
    # With 64-bit numbers switched on, templates are wider than what was saved without them.
    widened = (array.dtype.name, like.dtype.name) == ("float32", "float64")
    if array.shape != like.shape or not (array.dtype.name == like.dtype.name or widened):
        raise MismatchError(
            f"{where} is {array.dtype} of shape {array.shape}, where {like.dtype} of shape "
            f"{like.shape} is needed"
        )


def _check_names(found: Iterable[str], needed: Iterable[str], where: str) -> None:
    if missing := set(needed) - set(found):
        raise MismatchError(f"{where} lacks {min(missing)!r}")
    if extra := set(found) - set(needed):
        raise MismatchError(f"{where} has {min(extra)!r}, which has no place")


def _build_record(kind: str, fields: dict[str, Any], where: str) -> Any:
    """Checks the type of each field. Sizes depend on the model, which checks them on use."""
    record = catalog.class_of(kind)
    for name, annotation in typing.get_type_hints(record).items():
        if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
            array = fields[name]
            fits = trees.is_shaped(array) and array.dtype.name in annotation.dtypes
        elif hasattr(annotation, "_fields"):
            fits = isinstance(fields[name], annotation)
        else:
            continue
        if not fits:
            raise MismatchError(f"{where}/{name} has the wrong type for a {kind}")
    return record(**fields)


def _numbered(items: Iterable[Any]) -> dict[str, Any]:
    return {str(index): item for index, item in enumerate(items)}
