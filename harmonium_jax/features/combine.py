"""Front ends made of other front ends."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from harmonium_jax.features.base import FrontEnd, check_front_end


class Stack(eqx.Module):
    """Front ends side by side: each sees the input, and their channels follow in order.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> both = hj.features.Stack(hj.features.Polynomial(2), hj.features.Play([0.25]))
    >>> both.step(both.init(1), jnp.array([[2.0]]))[1].tolist()
    [[4.0, 1.75]]
    """

    parts: tuple[FrontEnd, ...]

    def __init__(self, *parts: FrontEnd) -> None:
        self.parts = _check_parts(parts, "Stack")

    def init(self, num_channels: int) -> tuple[PyTree, ...]:
        return tuple(part.init(num_channels) for part in self.parts)

    def step(
        self, state: tuple[PyTree, ...], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[PyTree, ...], Float[Array, "samples extra_channels"]]:
        steps = [part.step(memory, x) for part, memory in zip(self.parts, state, strict=True)]
        states, channels = zip(*steps, strict=True)
        return states, jnp.concatenate(channels, axis=1)


class Chain(eqx.Module):
    """Front ends in series: each sees the channels of the one before, and the last gives its own.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> squared_play = hj.features.Chain(hj.features.Play([0.5]), hj.features.Polynomial(2))
    >>> squared_play.step(squared_play.init(1), jnp.array([[2.0]]))[1].tolist()
    [[2.25]]
    """

    parts: tuple[FrontEnd, ...]

    def __init__(self, *parts: FrontEnd) -> None:
        self.parts = _check_parts(parts, "Chain")

    def init(self, num_channels: int) -> tuple[PyTree, ...]:
        states = []
        for part in self.parts:
            states.append(part.init(num_channels))
            _, channels = eqx.filter_eval_shape(
                type(part).step, part, states[-1], jnp.zeros((1, num_channels))
            )
            num_channels = channels.shape[1]
        return tuple(states)

    def step(
        self, state: tuple[PyTree, ...], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[PyTree, ...], Float[Array, "samples extra_channels"]]:
        states = []
        for part, memory in zip(self.parts, state, strict=True):
            memory, x = part.step(memory, x)
            states.append(memory)
        return tuple(states), x


def _check_parts(parts: tuple[FrontEnd, ...], name: str) -> tuple[FrontEnd, ...]:
    if not parts:
        raise ValueError(f"{name} has no parts: pass at least one front end.")
    for part in parts:
        check_front_end(part, f"Each part of a {name}")
    return parts
