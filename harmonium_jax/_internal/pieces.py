"""Running whole signals from the host: in pieces of one size, so that all lengths compile once."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from harmonium_jax._internal.cache import stored
from harmonium_jax._internal.mesh import on_any_mesh

Effort = Literal["full", "less", "least"]

# XLA's options on a CPU. Each level adds to the one before.
_OPTIONS: dict[Effort, dict[str, Any]] = {
    # Spares some copies of the state in each step.
    "full": {"xla_cpu_copy_insertion_use_region_analysis": True},
    # Compiles in half the time. Loops over large arrays then take up to twice as long.
    "less": {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1},
    # For a program that runs once for each signal.
    "least": {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
}


def is_traced(*values: PyTree) -> bool:
    """Whether this call is inside a JAX transformation, where the host cannot see values."""
    leaves = [*jax.tree.leaves(values), jnp.negative(np.float32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def compile_step(function: Callable[..., Any], effort: Effort = "full") -> Callable[..., Any]:
    """`eqx.filter_jit` for a function that is called outside every transformation.

    Only there can XLA take options, and can the program come from `enable_cache`'s folder.
    """
    options = _options(effort)
    traced = eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]
    return lambda *arguments: (stored(function, options, arguments) or traced)(*arguments)


def compile_brief(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` for a function that runs once for each signal, so is compiled in haste."""
    function = on_any_mesh(function)
    traced = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Any:
        return (traced if is_traced(arguments) else compile_step(function, "least"))(*arguments)

    return call


@functools.cache
def _options(effort: Effort) -> dict[str, Any]:
    """The options for this effort, or for the next above it that this XLA knows."""
    efforts = list(_OPTIONS)
    options = {
        k: v for each in efforts[: efforts.index(effort) + 1] for k, v in _OPTIONS[each].items()
    }
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {} if effort == "full" else _options(efforts[efforts.index(effort) - 1])
    return options


def pad_samples(signal: Float[Any, "samples ..."], length: int) -> Float[Any, "length ..."]:
    """Pads with zeros to `length` samples. A NumPy array stays one, so that nothing compiles."""
    pad = np.pad if isinstance(signal, np.ndarray) else jnp.pad
    return pad(signal, [(0, length - len(signal))] + [(0, 0)] * (signal.ndim - 1))


def cut(size: int, *signals: np.ndarray) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yields each piece's true length, and the signals' pieces padded with zeros to `size`."""
    for start in range(0, len(signals[0]), size):
        pieces = [signal[start : start + size] for signal in signals]
        yield len(pieces[0]), [pad_samples(piece, size) for piece in pieces]
