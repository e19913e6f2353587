"""What a frame's weight does to a filter that measures its own noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from harmonium_jax._internal.numerics import Split, select


class Weight(NamedTuple):
    """A frame's weight in each band. A filter that was given none holds 1, which costs nothing."""

    value: Float[Array, " bands"] | float = 1.0

    @classmethod
    def of(cls, weights: Float[Array, " bands"] | None) -> "Weight":
        return cls() if weights is None else cls(jnp.asarray(weights, float))

    def target(self, target: Split, estimate: Split) -> Split:
        """At weight 0 the estimate stands in for the target, which may then be anything."""
        return self.keep(target, estimate)

    def keep(self, new: PyTree, old: PyTree) -> PyTree:
        """`new` where the weight is above 0."""
        return new if isinstance(self.value, float) else select(self.value > 0, new, old)

    def admit(self, new: PyTree, old: PyTree) -> PyTree:
        """Moves running statistics from `old` to `new`: all the way at a weight of 1 or more."""
        if isinstance(self.value, float):
            return new

        def move(new: Array, old: Array | float) -> Array:
            share = jnp.broadcast_to(jnp.where(self.value < 1, self.value, 1), new.shape)
            return share * new + (1 - share) * old

        return jax.tree.map(move, new, old)
