"""The identifier: `Harmonium`, its state, and the drivers that run it on whole signals."""

from harmonium_jax.model._identify import Result, identify
from harmonium_jax.model._simulate import simulate
from harmonium_jax.model._state import State
from harmonium_jax.model.harmonium import Harmonium, Output

__all__ = ["Harmonium", "Output", "Result", "State", "identify", "simulate"]
