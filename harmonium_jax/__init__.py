"""Online, differentiable identification of nonlinear dynamic systems, in JAX.

Each name is imported when it is first used, so that the command starts quickly and nothing loads
a plotting or file library unasked.
"""

from typing import TYPE_CHECKING

from harmonium_jax._internal.lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from harmonium_jax import detectors, features, filters, metrics, plot, systems
    from harmonium_jax._internal.cache import enable_cache
    from harmonium_jax.discovery.driver import discover
    from harmonium_jax.discovery.results.discovery import Discovery
    from harmonium_jax.discovery.results.response import frequency_response
    from harmonium_jax.echo import EchoCanceller, EchoResult, EchoStream, cancel_echo
    from harmonium_jax.explanation.driver import explain
    from harmonium_jax.export.driver import export_c
    from harmonium_jax.files.saved.archive import load, save
    from harmonium_jax.filterbank import Filterbank
    from harmonium_jax.fitting.driver import fit
    from harmonium_jax.layer import Layer
    from harmonium_jax.model import Harmonium, Output, Result, State, identify, simulate
    from harmonium_jax.sharding import sharded_vmap

__version__ = "0.1.0"
__all__ = [
    "Discovery",
    "EchoCanceller",
    "EchoResult",
    "EchoStream",
    "Filterbank",
    "Harmonium",
    "Layer",
    "Output",
    "Result",
    "State",
    "cancel_echo",
    "detectors",
    "discover",
    "enable_cache",
    "explain",
    "export_c",
    "features",
    "filters",
    "fit",
    "frequency_response",
    "identify",
    "load",
    "metrics",
    "plot",
    "save",
    "sharded_vmap",
    "simulate",
    "systems",
]

# The names above that are not here are submodules.
_HOMES = {
    "Discovery": "discovery.results.discovery",
    "EchoCanceller": "echo",
    "EchoResult": "echo",
    "EchoStream": "echo",
    "Filterbank": "filterbank",
    "Harmonium": "model",
    "Layer": "layer",
    "Output": "model",
    "Result": "model",
    "State": "model",
    "cancel_echo": "echo",
    "discover": "discovery.driver",
    "enable_cache": "_internal.cache",
    "explain": "explanation.driver",
    "export_c": "export.driver",
    "fit": "fitting.driver",
    "frequency_response": "discovery.results.response",
    "identify": "model",
    "load": "files.saved.archive",
    "save": "files.saved.archive",
    "sharded_vmap": "sharding",
    "simulate": "model",
}
__getattr__ = _lazy_names(__name__, {name: _HOMES.get(name, name) for name in __all__})


def __dir__() -> list[str]:
    return list(__all__)
