"""How hard XLA optimises on a CPU: the wait before a first result, against the speed after it."""

import functools
from typing import Any, Literal

import jax

Effort = Literal["full", "less", "least"]

# Each level adds to the one before.
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "full": {
        "xla_cpu_copy_insertion_use_region_analysis": True,  # Spares some copies of the state.
        "xla_cpu_prefer_vector_width": 512,
    },
    # Compiles in half the time, and runs for up to twice as long.
    "less": {
        "xla_cpu_prefer_vector_width": 256,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    },
    # Compiles in a sixth of the time, and runs for up to ten times as long.
    "least": {"xla_backend_optimization_level": 0},
}


@functools.cache
def compiler_options(effort: Effort) -> dict[str, Any]:
    """The options for this effort, less any that this release of XLA does not know."""
    if jax.default_backend() != "cpu":
        return {}
    levels = list(_OPTIONS)[: list(_OPTIONS).index(effort) + 1]
    options = {name: value for level in levels for name, value in _OPTIONS[level].items()}
    if _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
