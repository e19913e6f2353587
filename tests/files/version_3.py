"""One of each type that version 3 of the format added."""

from harmonium_jax.discovery.structures.knob import Schedule


def examples():
    return [Schedule([1], 2)]
