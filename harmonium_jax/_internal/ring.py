"""A ring of recent frames, which takes in a new one without moving the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int


class Ring(NamedTuple):
    """The oldest frame is at `position`."""

    frames: Complex[Array, "frames *shape"]
    position: Int[Array, ""]

    @classmethod
    def zeros(cls, *shape: int) -> "Ring":
        return cls(jnp.zeros(shape, complex), jnp.zeros((), jnp.int32))

    def write(self, frame: Complex[Array, "*shape"]) -> "Ring":
        frames = jax.lax.dynamic_update_index_in_dim(self.frames, frame, self.position, axis=0)
        return Ring(frames, (self.position + 1) % len(self.frames))

    def in_order(self) -> Complex[Array, "frames *shape"]:
        return jnp.roll(self.frames, -self.position, axis=0)
