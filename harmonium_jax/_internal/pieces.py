"""Running whole signals from the host: in pieces of one size, so that all lengths compile once."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Shaped

from harmonium_jax._internal.effort import Effort, compiler_options
from harmonium_jax._internal.mesh import on_any_mesh


def is_traced(*values: PyTree) -> bool:
    """Whether this call is inside a JAX transformation, where the host cannot see values."""
    leaves = [*jax.tree.leaves(values), jnp.negative(np.float32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def compile_step(function: Callable[..., Any], effort: Effort = "full") -> Callable[..., Any]:
    """`eqx.filter_jit` for a function that is called outside every transformation.

    Only there can XLA take options.
    """
    function, options = on_any_mesh(function), compiler_options(effort)
    plain = jax.jit(function, compiler_options=options)  # Far quicker to call.
    filtered = eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    def call(*arguments: PyTree) -> Any:
        return (plain if all(map(eqx.is_array, jax.tree.leaves(arguments))) else filtered)(
            *arguments
        )

    return call


@functools.cache
def compile_brief(function: Callable[..., Any], effort: Effort = "less") -> Callable[..., Any]:
    """`eqx.filter_jit` for a function that runs once for each signal, so is compiled in haste."""
    traced = eqx.filter_jit(on_any_mesh(function))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Any:
        return (traced if is_traced(arguments) else compile_step(function, effort))(*arguments)

    return call


def shapes_of(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """`eqx.filter_eval_shape`, remembered, since tracing costs as much as a second of signal."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return _shapes_of(function, structure, tuple(shapes), jax.config.values["jax_enable_x64"])


@functools.lru_cache(maxsize=64)
def _shapes_of(function: Any, structure: Any, leaves: tuple[Any, ...], x64: bool) -> PyTree:
    return eqx.filter_eval_shape(function, *jax.tree.unflatten(structure, leaves))


def pad_samples(signal: Shaped[Any, "samples ..."], length: int) -> Shaped[Any, "length ..."]:
    """Pads with zeros to `length` samples. A NumPy array stays one, so that nothing compiles."""
    if len(signal) == length:
        return signal
    pad = np.pad if isinstance(signal, np.ndarray) else jnp.pad
    return pad(signal, [(0, length - len(signal))] + [(0, 0)] * (signal.ndim - 1))


def cut(size: int, *signals: np.ndarray) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yields each piece's true length, and the signals' pieces padded with zeros to `size`."""
    for start in range(0, len(signals[0]), size):
        pieces = [signal[start : start + size] for signal in signals]
        yield len(pieces[0]), [pad_samples(piece, size) for piece in pieces]
