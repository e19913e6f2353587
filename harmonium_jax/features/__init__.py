"""Nonlinear front ends. Their outputs are appended to the input as extra source channels.

Mixing bands is linear in the input, so it cannot make a harmonic; a front end can. The dependency
map then shows which channel feeds which band. `Harmonium(adapt=True)` learns the front end's arrays
online, and `fit` trains them offline.
"""

from harmonium_jax.features.base import FrontEnd
from harmonium_jax.features.carriers import Carriers
from harmonium_jax.features.combine import Chain, Stack
from harmonium_jax.features.curve import Curve
from harmonium_jax.features.feedback import Feedback
from harmonium_jax.features.hysteresis import BoucWen, Play
from harmonium_jax.features.linear import Linear
from harmonium_jax.features.polynomial import Polynomial
from harmonium_jax.features.recurrent import Recurrent
from harmonium_jax.features.spline import Spline
from harmonium_jax.features.wiener import Wiener

__all__ = [
    "BoucWen",
    "Carriers",
    "Chain",
    "Curve",
    "Feedback",
    "FrontEnd",
    "Linear",
    "Play",
    "Polynomial",
    "Recurrent",
    "Spline",
    "Stack",
    "Wiener",
]
