"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

With a `sample_rate`, axes are in seconds and hertz. Without one, they are in samples and in cycles
per sample. Names given by the caller are drawn as plain text, never as mathematics.
"""

from harmonium_jax.plot._curve import curve
from harmonium_jax.plot._discovery import discovery, response
from harmonium_jax.plot._explanation import explanation
from harmonium_jax.plot._maps import dependency_map, taps
from harmonium_jax.plot._signals import error, hysteresis, spectrograms
from harmonium_jax.plot._training import training_curves

__all__ = [
    "curve",
    "dependency_map",
    "discovery",
    "error",
    "explanation",
    "hysteresis",
    "response",
    "spectrograms",
    "taps",
    "training_curves",
]
