"""The choices of `Harmonium(detector=...)`: what decides each band's sources and gates."""

import importlib
from typing import TYPE_CHECKING, Any

from harmonium_jax.detectors.base import AbstractDetector, Correlation, Fixed
from harmonium_jax.detectors.network import Network
from harmonium_jax.detectors.paper_network import PaperNetwork

if TYPE_CHECKING:
    from harmonium_jax.training.detector import train

__all__ = ["AbstractDetector", "Correlation", "Fixed", "Network", "PaperNetwork", "train"]


def __getattr__(name: str) -> Any:
    """Loads the trainer only when it is asked for."""
    if name != "train":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("harmonium_jax.training.detector").train
