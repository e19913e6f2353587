"""The choices of `Harmonium(detector=...)`: what decides each band's sources and gates."""

from typing import TYPE_CHECKING

from harmonium_jax._internal.lazy import lazy_names as _lazy_names
from harmonium_jax.detectors.base import AbstractDetector, Correlation, Fixed
from harmonium_jax.detectors.network import Network
from harmonium_jax.detectors.paper_network import PaperNetwork

if TYPE_CHECKING:
    from harmonium_jax.training.detector import train

__all__ = ["AbstractDetector", "Correlation", "Fixed", "Network", "PaperNetwork", "train"]
__getattr__ = _lazy_names(__name__, {"train": "training.detector"})
