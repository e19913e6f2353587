"""Running whole signals from the host: in pieces of one size, so that all lengths compile once."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree


def is_traced(*values: PyTree) -> bool:
    """Whether this call is inside a JAX transformation, where the host cannot see values."""
    leaves = [*jax.tree.leaves(values), jnp.negative(np.float32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def compile_step(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` for a scan that is called outside every transformation.

    Only there can XLA take options. This one spares some copies of the state in each step.
    """
    options: dict[str, str | bool] = {"xla_cpu_copy_insertion_use_region_analysis": True}
    try:
        jax.jit(jnp.negative).lower(0.0).compile(options)
    except jax.errors.JaxRuntimeError:  # This XLA does not have it.
        options = {}
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]


def pad_samples(signal: Float[Any, "samples ..."], length: int) -> Float[Any, "length ..."]:
    """Pads with zeros to `length` samples. A NumPy array stays one, so that nothing compiles."""
    pad = np.pad if isinstance(signal, np.ndarray) else jnp.pad
    return pad(signal, [(0, length - len(signal))] + [(0, 0)] * (signal.ndim - 1))


def cut(size: int, *signals: np.ndarray) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yields each piece's true length, and the signals' pieces padded with zeros to `size`."""
    for start in range(0, len(signals[0]), size):
        pieces = [signal[start : start + size] for signal in signals]
        yield len(pieces[0]), [pad_samples(piece, size) for piece in pieces]
