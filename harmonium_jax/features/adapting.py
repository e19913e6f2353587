"""How learners use a front end: its parameters as a vector, and the methods of `Learnable`."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from harmonium_jax._internal.numerics import select
from harmonium_jax.features.base import FrontEnd
from harmonium_jax.features.combine import Chain, Stack
from harmonium_jax.features.running import count_channels

_MAX_LOG_STEP = 1.0  # A positive parameter changes by at most this power of e in a step.


def marking(module: Any, path: tuple) -> str:
    """Whether the leaf at `path` is "free", "positive" or "held", by its fields' metadata."""
    node, kind = module, "free"
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey) and isinstance(node, tuple | list):
            node = node[key.idx]
        elif isinstance(key, jax.tree_util.DictKey) and isinstance(node, dict):
            node = node[key.key]
        elif isinstance(node, eqx.Module):
            fields = {field.name: field for field in dataclasses.fields(node)}
            kind = fields[key.name].metadata.get("fit", kind)
            node = getattr(node, key.name)
        else:
            break
    return kind


def arrays_of(front_end: FrontEnd) -> tuple[Array, ...]:
    """All its arrays. A weak type would not survive a loop."""
    leaves = filter(eqx.is_array, jax.tree.leaves(front_end))
    return tuple(jax.lax.convert_element_type(leaf, jnp.result_type(leaf)) for leaf in leaves)


def with_arrays(front_end: FrontEnd, arrays: tuple[Array, ...]) -> Any:
    """The inverse of `arrays_of`."""
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if _is_shaped(leaf) else leaf, front_end)


def trainable(front_end: FrontEnd) -> list[Array]:
    return [leaf for leaf, kind in _marked(front_end) if kind != "held"]


def groups(front_end: FrontEnd) -> Int[np.ndarray, " parameters"]:
    """For each trainable number, the index of the array that it is in."""
    sizes = [leaf.size for leaf in trainable(front_end)]
    return np.repeat(np.arange(len(sizes)), sizes)


def moved(front_end: FrontEnd, step: Float[Array, " parameters"]) -> Any:
    """Adds a step to the trainable arrays, and to the logarithms of the positive ones."""
    marked = _marked(front_end)
    ends = itertools.accumulate(0 if kind == "held" else leaf.size for leaf, kind in marked)
    leaves = []
    for (leaf, kind), end in zip(marked, ends, strict=True):
        if kind != "held":
            change = step[end - leaf.size : end].reshape(leaf.shape).astype(leaf.dtype)
            factor = jnp.exp(jnp.clip(change, -_MAX_LOG_STEP, _MAX_LOG_STEP))
            leaf = leaf * factor if kind == "positive" else leaf + change
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(front_end), leaves)


def parts_of_kind(front_end: Any, kind: type) -> list[Any]:
    """The front ends of this class, among those that it is stacked or chained from."""
    if isinstance(front_end, Stack | Chain):
        return [found for part in front_end.parts for found in parts_of_kind(part, kind)]
    return [front_end] if isinstance(front_end, kind) else []


def parts_with(front_end: FrontEnd, hook: str) -> list[Any]:
    return [part for part in parts_of_kind(front_end, object) if has(part, hook)]


def measure_scale(front_end: Any, x: Float[Array, "batch samples channels"]) -> Any:
    """Lets each part cover the range of the signals that it will see, each run from rest."""
    if not isinstance(front_end, Stack | Chain):
        covers = has(front_end, "cover_range")
        return front_end.cover_range(x.reshape(-1, x.shape[2])) if covers else front_end
    parts = []
    for part in front_end.parts:
        parts.append(part := measure_scale(part, x))
        if isinstance(front_end, Chain):
            x = jax.vmap(part.step, in_axes=(None, 0))(part.init(x.shape[2]), x)[1]
    return type(front_end)(*parts)


def freeze(front_end: Any) -> Any:
    """The form that runs from rest."""
    if isinstance(front_end, Stack | Chain):
        return type(front_end)(*map(freeze, front_end.parts))
    return front_end.rewind_to_rest() if has(front_end, "rewind_to_rest") else front_end


def map_parts(
    hook: str,
    change: Callable[[Any, PyTree, Float[Array, "samples channels"]], Any],
    front_end: Any,
    memory: PyTree,
    x: Float[Array, "samples channels"],
) -> Any:
    """Applies `change(part, its memory, its input)` to each part that has the method `hook`."""
    if not isinstance(front_end, Stack | Chain):
        return change(front_end, memory, x) if has(front_end, hook) else front_end
    parts = []
    for part, own in zip(front_end.parts, memory, strict=True):
        parts.append(map_parts(hook, change, part, own, x))
        if isinstance(front_end, Chain) and len(parts) < len(front_end.parts):
            x = parts[-1].step(own, x)[1]
    return type(front_end)(*parts)


def map_channels(
    change: Callable[[Any, slice], Any], front_end: Any, num_inputs: int, first: int | None = None
) -> Any:
    """Applies `change(part, its channels among all)` to the parts that stand side by side."""
    first = num_inputs if first is None else first
    if not isinstance(front_end, Stack):
        return change(front_end, slice(first, first + _count(front_end, num_inputs)))
    parts = []
    for part in front_end.parts:
        parts.append(map_channels(change, part, num_inputs, first))
        first += _count(part, num_inputs)
    return Stack(*parts)


def spans(front_end: Any, num_inputs: int) -> list[tuple[Any, slice]]:
    """The parts that stand side by side, each with its channels among all."""
    found: list[tuple[Any, slice]] = []

    def note(part: Any, own: slice) -> Any:
        found.append((part, own))
        return part

    map_channels(note, front_end, num_inputs)
    return found


def can_be_neutral(front_end: Any) -> bool:
    return all(has(part, "neutralize") for part in parts_of_kind(front_end, object))


def carries_input(front_end: Any) -> bool:
    """Whether its neutral form passes the input on, and a filter after it can serve for both."""
    return all(getattr(part, "carries_input", False) for part in parts_of_kind(front_end, object))


def neutralize(front_end: Any, num_inputs: int, muted: Bool[Array, " channels"]) -> Any:
    """Each part whose channels are all muted, in its neutral form."""

    def neutral(part: Any) -> Any:
        whole = isinstance(part, Stack | Chain)
        return type(part)(*map(neutral, part.parts)) if whole else part.neutralize()

    def change(part: Any, own: slice) -> Any:
        if not can_be_neutral(part):
            return part
        return with_arrays(
            part, select(muted[own].all(), arrays_of(neutral(part)), arrays_of(part))
        )

    return map_channels(change, front_end, num_inputs)


def has(node: Any, hook: str) -> bool:
    return callable(getattr(type(node), hook, None))


def _count(front_end: FrontEnd, num_inputs: int) -> int:
    return count_channels(front_end, num_inputs) - num_inputs


def _marked(front_end: FrontEnd) -> list[tuple[Any, str]]:
    return [
        (leaf, marking(front_end, path) if _is_float(leaf) else "held")
        for path, leaf in jax.tree.leaves_with_path(front_end)
    ]


def _is_shaped(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_float(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
