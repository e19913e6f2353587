"""Which arrays of a model are trained, and in what coordinates, so that they stay valid."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PyTree

from harmonium_jax.features.adapting import marking

_PARTS = ("features", "filter", "detector")
# Settings that act through their distance from 1, and the upper limits of the other settings.
_FRACTIONS = ("forgetting", "transition", "decay")
_CEILINGS = {
    "filter.process_noise": 1.0,
    "filter.tracking": 1.0,
    "filter.relaxation": 2.0,
    "detector.threshold": 1.0,
    "detector.map": 1.0,
}
_MAX_LOG_CHANGE = 15.0


def with_named_floats(model: Any, train: Sequence[str]) -> Any:
    """Makes arrays of the Python floats that `train` names. The others stay constants."""
    model = jax.tree.map_with_path(
        lambda path, leaf: jnp.asarray(leaf) if _is_named(path, leaf, train) else leaf, model
    )
    leaves = [
        (_name(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(model)
        if path[0].name == "features" and marking(model, path) != "held"
    ]
    floats = tuple(name for name, leaf in leaves if isinstance(leaf, float))
    if floats and "features" in train and not any(eqx.is_inexact_array(x) for _, x in leaves):
        warnings.warn(
            "The front end has Python floats and no float arrays, so it is not trained: make them "
            f"arrays, or pass train={floats!r}.",
            stacklevel=3,
        )
    return model


def select(model: Any, train: Sequence[str]) -> PyTree:
    """The starting parameters: the model's structure, with None at what is not trained.

    A bounded setting becomes a coordinate that starts at 0 and may take any value.
    """
    names = {
        _name(path): _kind(model, path, leaf)
        for path, leaf in jax.tree.leaves_with_path(model)
        if eqx.is_inexact_array(leaf)
    }
    for statistic in _statistics(model):
        names = {name: kind for name, kind in names.items() if not f"{name}.".startswith(statistic)}
    chosen: set[str] = set()
    for prefix in train:
        found = {name for name in names if f"{name}.".startswith(f"{prefix}.")}
        if not found and prefix not in _PARTS:
            settings = [name for name in names if not name.startswith("detector.")]
            raise ValueError(
                f"train names {prefix!r}, which this model lacks: "
                f"choose from {', '.join([*_PARTS, *settings])}."
            )
        chosen |= {name for name in found if names[name] != "held" or name == prefix}
    if not chosen:
        raise ValueError(
            f"train={tuple(train)!r} selects no float array of this model: add 'filter', or give "
            "the model a front end whose parameters are arrays."
        )

    def start(path: tuple, leaf: Any) -> Array | None:
        if _name(path) not in chosen:
            return None
        array = jnp.asarray(leaf, dtype=jnp.result_type(leaf))  # A weak type would trace twice.
        return jnp.zeros_like(array) if names[_name(path)] in ("positive", "fraction") else array

    return jax.tree.map_with_path(start, model)


def apply(parameters: PyTree, model: Any) -> Any:
    """The model that `select` was given, with the parameters put in."""
    values = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(parameters)}

    def put(path: tuple, leaf: Any) -> Any:
        value, kind = values.get(_name(path)), _kind(model, path, leaf)
        if value is None or kind not in ("positive", "fraction"):
            return leaf if value is None else value
        factor = jnp.exp(jnp.clip(value, -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE))
        if kind == "positive":
            return jnp.minimum(leaf * factor, _CEILINGS.get(_name(path), jnp.inf))
        # The time constant is what is multiplied. It stays above one frame if it starts there.
        return jnp.maximum(leaf**factor, jnp.minimum(leaf, 0.5))

    return jax.tree.map_with_path(put, model)


def _statistics(model: Any) -> list[str]:
    """The names, each with a final dot, of the Flax variables that hold no parameters."""

    def is_statistic(node: Any) -> bool:
        return isinstance(node, nnx.BatchStat | nnx.Cache | nnx.Intermediate)

    leaves = jax.tree.leaves_with_path(model, is_leaf=is_statistic)
    return [f"{_name(path)}." for path, leaf in leaves if is_statistic(leaf)]


def _is_named(path: tuple, leaf: Any, train: Sequence[str]) -> bool:
    return isinstance(leaf, float) and _name(path) in train


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _kind(model: Any, path: tuple, leaf: Any) -> str:
    """One of fraction, positive, held and free, from the name or the field's metadata."""
    if _name(path) in _CEILINGS:
        return "positive"
    kind = marking(model, path)
    if kind == "free" and path[0].name == "filter" and jnp.ndim(leaf) == 0:
        return "fraction" if _name(path[-1:]) in _FRACTIONS else "positive"
    return kind
