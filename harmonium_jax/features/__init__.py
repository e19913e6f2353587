"""Nonlinear front ends. Their outputs are appended to the input as extra source channels.

Mixing bands is linear in the input, so it cannot make a harmonic; a front end can. The dependency
map then shows which channel feeds which band. `Harmonium(adapt=True)` learns the front end's arrays
online, and `fit` trains them offline.
"""

from harmonium_jax.features.base import HELD, POSITIVE, Filters, FrontEnd, Learnable
from harmonium_jax.features.carriers import Carriers
from harmonium_jax.features.combine import Chain, Stack
from harmonium_jax.features.curve import Curve
from harmonium_jax.features.feedback import Feedback
from harmonium_jax.features.hysteresis import BoucWen, Play
from harmonium_jax.features.linear import Linear
from harmonium_jax.features.polynomial import Polynomial
from harmonium_jax.features.recurrent import Recurrent
from harmonium_jax.features.spline import Spline
from harmonium_jax.features.warp import Warp
from harmonium_jax.features.wiener import Wiener

__all__ = [
    "HELD",
    "POSITIVE",
    "BoucWen",
    "Carriers",
    "Chain",
    "Curve",
    "Feedback",
    "Filters",
    "FrontEnd",
    "Learnable",
    "Linear",
    "Play",
    "Polynomial",
    "Recurrent",
    "Spline",
    "Stack",
    "Warp",
    "Wiener",
]
