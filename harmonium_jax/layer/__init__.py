"""The adaptive filter as a layer of a Flax model."""

from harmonium_jax.layer.module import Layer

__all__ = ["Layer"]
