"""The former name of `combining`."""

from harmonium_jax.model.bands.combining import Sums

__all__ = ["Sums"]
