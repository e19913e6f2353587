"""A state space with a small network inside its loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax.features.base import HELD
from harmonium_jax.features.shapes import as_array, check_inputs


class Feedback(eqx.Module):
    """A nonlinearity that acts on the system's own state `s`, such as a stiffening spring.

        v[n] = (s[n], x[n], 1)
        (s[n + 1] - s[n], output[n]) = linear v[n] + readout tanh(hidden v[n])

    `hj.discover` starts it from the best linear model, and trains it. Nothing keeps it stable on
    inputs unlike those that it was trained on.

    Args:
        linear: (order + outputs, order + inputs + 1).
        hidden: (units, order + inputs + 1).
        readout: (order + outputs, units).
        start: (order,), the first `s`.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> drain = hj.features.Feedback(
    ...     linear=[[0, 1, 0], [1, 0, 0]], hidden=[[1, 0, 0]], readout=[[-1], [0]], start=[0]
    ... )
    >>> level = drain.step(drain.init(1), jnp.full((50, 1), 0.5))[1]
    >>> round(float(jnp.tanh(level[-1, 0])), 3)  # It settles where the outflow meets the inflow.
    0.5
    """

    linear: Float[Array, "rows columns"]
    hidden: Float[Array, "units columns"]
    readout: Float[Array, "rows units"]
    start: Float[Array, " order"] = eqx.field(metadata=HELD)

    def __init__(
        self, linear: ArrayLike, hidden: ArrayLike, readout: ArrayLike, start: ArrayLike
    ) -> None:
        self.start = as_array(start, "start", (-1,))
        self.linear = as_array(linear, "linear", (-1, -1))
        rows, columns = self.linear.shape
        if min(rows, columns - 1) <= len(self.start):
            raise ValueError(
                f"linear has shape {self.linear.shape}, and the order is {len(self.start)}: "
                "pass (order + outputs, order + inputs + 1)."
            )
        self.hidden = as_array(hidden, "hidden", (-1, columns))
        self.readout = as_array(readout, "readout", (rows, len(self.hidden)))

    def init(self, num_channels: int) -> Float[Array, " order"]:
        check_inputs(self, num_channels, self.linear.shape[1] - len(self.start) - 1)
        return self.start

    def step(
        self, state: Float[Array, " order"], x: Float[Array, "samples inputs"]
    ) -> tuple[Float[Array, " order"], Float[Array, "samples outputs"]]:
        state, trace = unroll(self.linear, self.hidden, self.readout, state, x)
        return state, trace[:, len(state) :]


def unroll(
    linear: Array, hidden: Array, readout: Array, state: Array, x: Array
) -> tuple[Float[Array, " order"], Float[Array, "samples rows"]]:
    """The last state, and each sample's state followed by its output."""

    def advance(state: Array, sample: Array) -> tuple[Array, Array]:
        v = jnp.concatenate([state, sample, jnp.ones(1, state.dtype)])[None]
        units = jnp.tanh((hidden * v).sum(axis=1))
        result = (linear * v).sum(axis=1) + (readout * units[None]).sum(axis=1)
        return state + result[: len(state)], jnp.concatenate([state, result[len(state) :]])

    return jax.lax.scan(advance, state, x)
