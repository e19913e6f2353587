"""The identifier: `Harmonium`, its state, and the drivers that run it on whole signals."""

from harmonium_jax.model.drivers.identify import Result, identify
from harmonium_jax.model.drivers.simulate import simulate
from harmonium_jax.model.harmonium import Harmonium, Output
from harmonium_jax.model.states import State

__all__ = ["Harmonium", "Output", "Result", "State", "identify", "simulate"]
