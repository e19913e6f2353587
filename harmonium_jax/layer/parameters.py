"""A filter's arrays as Flax variables, with its settings in units that have no bounds."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from harmonium_jax.filters import AbstractFilter
from harmonium_jax.filters.settings import upper_limits

_LARGEST_LOGIT = 18.0  # Its sigmoid is 1 in float32, and that of its negative is not 0.
_LARGEST_LOGARITHM = 30.0


class FilterParameters(nnx.Module):
    """Holds each array of a filter by its name, and gives the filter back when called.

    A setting with an upper limit is held as the logit of its share of that, and one with none as
    its logarithm. So no value of a parameter is out of range.
    """

    def __init__(self, filter: AbstractFilter, train_controller: bool) -> None:
        leaves, self.structure = jax.tree.flatten(filter)
        paths = jax.tree.flatten_with_path(filter, lambda node: isinstance(node, nnx.Variable))[0]
        self.names = tuple(jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in paths)
        self.limits = tuple(map(upper_limits(filter).get, self.names))
        self.constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        variables: dict[str, nnx.Variable] = {}
        for name, limit, leaf in zip(self.names, self.limits, leaves, strict=True):
            if eqx.is_array(leaf):
                frozen = name.startswith("controller.") and not train_controller
                kind = nnx.Variable if frozen or not eqx.is_inexact_array(leaf) else nnx.Param
                variables[name] = kind(jnp.asarray(leaf if limit is None else _free(leaf, limit)))
        self.variables = nnx.data(variables)

    def __call__(self) -> AbstractFilter:
        def leaf(name: str, limit: float | None, constant: Any) -> Any:
            if name not in self.variables:
                return constant
            value = self.variables[name][...]
            return value if limit is None else _bounded(value, limit)

        leaves = map(leaf, self.names, self.limits, self.constants)
        return jax.tree.unflatten(self.structure, leaves)


def _free(value: Float[Array, "..."], limit: float) -> Float[Array, "..."]:
    if math.isinf(limit):
        return _clip(jnp.log(value), _LARGEST_LOGARITHM)
    return _clip(jnp.log(value / (limit - value)), _LARGEST_LOGIT)


def _bounded(free: Float[Array, "..."], limit: float) -> Float[Array, "..."]:
    if math.isinf(limit):
        return jnp.exp(_clip(free.astype(float), _LARGEST_LOGARITHM))
    return limit * jax.nn.sigmoid(_clip(free.astype(float), _LARGEST_LOGIT))


def _clip(value: Float[Array, "..."], bound: float) -> Float[Array, "..."]:
    return jnp.clip(value, -bound, bound)
