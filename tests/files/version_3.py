"""One of each type that version 3 of the format added."""

from harmonium_jax.discovery.structures.knob import Schedule
from harmonium_jax.model.memory import outliers


def examples():
    return [Schedule([1], 2), outliers.init(1)]
