"""Calling a canceller from the host, outside every transformation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from harmonium_jax._internal.pieces import compile_step
from harmonium_jax.echo.state import EchoState
from harmonium_jax.echo.suppressor import load_suppressor


def on_one_device() -> contextlib.AbstractContextManager[Any]:
    """Leaves the mesh of `jax.set_mesh`, for calls from the host, which have nothing to shard."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.array(jax.local_devices()[0]), ()))


def off_mesh(tree: Any) -> Any:
    """For `on_one_device`: arrays that were made under a mesh come back to the host."""

    def fetch(leaf: Any) -> Any:
        on_mesh = isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)
        return np.asarray(leaf) if on_mesh else leaf

    return jax.tree.map(fetch, tree)


def block_step(canceller: Any) -> Callable[..., tuple[EchoState, Array]]:
    """`canceller.step`, compiled for calls from the host.

    The network travels as a list of arrays, since taking an NNX module apart is slow.
    """
    if canceller.suppressor is not None:
        canceller = eqx.tree_at(lambda c: c.suppressor, canceller, replace_fn=jax.tree.leaves)
    return functools.partial(compile_step(_step_with_list), canceller)


def _step_with_list(canceller: Any, state: EchoState, *signals: Array) -> tuple[EchoState, Array]:
    if canceller.suppressor is not None:
        structure = jax.tree.structure(load_suppressor(classic=canceller.preset == "classic"))
        network = jax.tree.unflatten(structure, canceller.suppressor)
        canceller = eqx.tree_at(lambda c: c.suppressor, canceller, network)
    return canceller.step(state, *signals)
