"""From the description and the arrays of docs/saved-format.md back to an object, checking both."""

import typing
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np

from harmonium_jax.files.saved import catalog, trees
from harmonium_jax.files.saved.encode import is_data

ArrayReader = Callable[[str], np.ndarray]


class MismatchError(ValueError):
    """The description is readable, but is not what the class or the template needs."""


def decode(node: Any, like: Any, read: ArrayReader, version: int, where: str = "value") -> Any:
    """Builds what `node` describes. `like` is the template at this place, or None for any."""

    def each(nodes: dict[str, Any], templates: dict[str, Any] | None) -> dict[str, Any]:
        if templates is not None:
            _check_names(nodes, templates, where)
        return {
            name: decode(item, (templates or {}).get(name), read, version, f"{where}/{name}")
            for name, item in nodes.items()
        }

    if isinstance(node, dict) and node["type"] == "float":
        node = float(node["value"])
    if not isinstance(node, dict):
        if isinstance(node, list) or (node is not None and trees.is_shaped(like)):
            raise MismatchError(f"{where} is a {type(node).__name__}, which does not belong there")
        return node
    kind = node["type"]
    if kind in ("array", "numpy", "key"):
        return _check_array(_decode_array(node, read, where), like, where)
    if kind == "custom":
        return _decode_custom(node, like, each, where)
    if kind not in ("tuple", "list", "dict", *catalog.RECORDS, *catalog.MODULES):
        raise MismatchError(f"{where} has the unknown type {kind!r}: a newer release may read it")
    if like is not None and (found := catalog.name_of(like) or type(like).__name__) != kind:
        raise MismatchError(f"{where} is a {kind}, where `like` has a {found}")
    if kind == "dict":
        return each(node["items"], like)
    if kind in ("tuple", "list"):
        items = each(_numbered(node["items"]), None if like is None else _numbered(like)).values()
        return tuple(items) if kind == "tuple" else list(items)

    nodes = node["fields" if kind in catalog.RECORDS else "settings"]
    templates = None if like is None else catalog.parts_of(like, kind)
    # A converted type has other parts than its template, so the template cannot check them.
    stored = {name: (templates or {}).get(name) for name in nodes}
    parts = each(nodes, None if catalog.is_converted(kind, version) else stored)
    parts = catalog.migrate(kind, parts, version)
    _check_names(parts, catalog.part_names(kind), where)
    if kind in catalog.RECORDS:
        return _build_record(kind, parts, where)
    for name, wanted in (templates or {}).items():
        if isinstance(wanted, int | float | str) and parts[name] != wanted:
            raise MismatchError(f"{where}/{name} is {parts[name]!r}, where `like` has {wanted!r}")
    try:
        module = trees.outline(kind, parts)
    except (ValueError, TypeError) as error:
        raise MismatchError(f"{where} is not a valid {kind} ({error})") from error
    weights = each(node["weights"], trees.missing_weights(module))
    if any(weight is None for weight in weights.values()):
        raise MismatchError(f"{where} lacks a weight")
    return trees.named_leaves(module)[1](weights)


def _decode_custom(node: dict[str, Any], like: Any, each: Callable[..., Any], where: str) -> Any:
    if like is None:
        raise MismatchError(
            f"{where} is a {node['name']}, a class from outside Harmonium, and no code is loaded "
            "from files: build an object like the saved one, and pass it as `like=`"
        )
    leaves, rebuild = trees.named_leaves(like, stop_at_catalog=True)
    return rebuild(each(node["leaves"], {n: leaf for n, leaf in leaves.items() if is_data(leaf)}))


def _decode_array(node: dict[str, Any], read: ArrayReader, where: str) -> Any:
    if node["type"] == "key":
        data = _decode_array(node["data"], read, where)
        return jax.random.wrap_key_data(data, impl=str(node["generator"]))
    array, dtype = read(node["file"]), node["dtype"]
    stored = "float32" if dtype == "bfloat16" else dtype
    found = (array.dtype.name, list(array.shape))
    if found != (stored, node["shape"]) or array.dtype.kind not in "biufc":
        raise MismatchError(
            f"{where} should be {stored} of shape {node['shape']}, and is {found[0]} of shape "
            f"{found[1]}, so the file is damaged"
        )
    array = array.astype(jnp.dtype(dtype), copy=False)
    if node["type"] == "numpy":
        return array
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise MismatchError(f"{where} is {dtype}, which needs JAX's jax_enable_x64 setting")
    return jax.device_put(array)


def _check_array(array: Any, like: Any, where: str) -> Any:
    if like is None or isinstance(like, int | float):  # Training turns a number into an array.
        return array
    if not trees.is_shaped(like):
        raise MismatchError(f"{where} is an array, where `like` has a {type(like).__name__}")
    # With 64-bit numbers switched on, templates are wider than what was saved without them.
    widened = (array.dtype, like.dtype) == (np.float32, np.float64)
    if array.shape != like.shape or not (array.dtype == like.dtype or widened):
        raise MismatchError(
            f"{where} is {array.dtype} of shape {array.shape}, where {like.dtype} of shape "
            f"{like.shape} is needed"
        )
    return array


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
