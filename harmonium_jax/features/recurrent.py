"""A small recurrent network, for a nonlinearity with memory whose form is unknown."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax.features.base import HELD, AbstractScaled, check_scale, increments

_State = tuple[Float[Array, " channels"], Float[Array, "channels hidden"]]


class _Dense(eqx.Module):
    weight: Float[Array, "inputs outputs"]
    bias: Float[Array, " outputs"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray, gain: ArrayLike = 1.0) -> None:
        self.weight = gain * jax.random.normal(key, (inputs, outputs)) / inputs**0.5
        self.bias = jnp.zeros(outputs)

    def __call__(
        self, x: Float[Array, "rows inputs"], bias_gain: float = 1.0
    ) -> Float[Array, "rows outputs"]:
        return jnp.matmul(x, self.weight, precision=HIGHEST) + bias_gain * self.bias[None]


class Recurrent(AbstractScaled):
    """A gated recurrent network, run on each input channel. It needs `fit`.

        u[n] = (x[n], Δx[n]) / scale      v[n] = tanh(A u[n])      z[n] = tanh |B u[n]|
        h[n] = (1 - z[n]) h[n-1] + z[n] C (u[n], v[n])      output[n] = D h[n] + E v[n]

    A to E are affine maps. The gate `z` depends on the input alone, so the state is bounded for
    any weights, and all the matrix products happen outside the loop over samples.

    Args:
        hidden_size: The size of `h`. `v` is twice as large.
        num_outputs: Extra channels for each input channel.
        key: Draws the starting weights. The default is a fixed key.
        scale: The input's peak. None means 1, until `fit` measures it.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> network = hj.features.Recurrent(hidden_size=4, num_outputs=2)
    >>> network.step(network.init(1), jnp.ones((100, 1)))[1].shape
    (100, 2)
    """

    encoder: _Dense
    gate: _Dense
    candidate: _Dense
    readout: _Dense
    bypass: _Dense
    scale: Float[Array, ""] | None = eqx.field(metadata=HELD)

    def __init__(
        self,
        hidden_size: int = 4,
        num_outputs: int = 1,
        *,
        key: PRNGKeyArray | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        hidden_size = check_integer(hidden_size, "hidden_size", 1, 1_024)
        num_outputs = check_integer(num_outputs, "num_outputs", 1, MAX_CHANNELS - 1)
        keys = jax.random.split(jax.random.key(0) if key is None else key, 5)
        self.encoder = _Dense(2, 2 * hidden_size, keys[0])
        self.gate = _Dense(2, hidden_size, keys[1], gain=jnp.array([[0.25], [1.0]]))
        self.candidate = _Dense(2 + 2 * hidden_size, hidden_size, keys[2])
        self.readout = _Dense(hidden_size, num_outputs, keys[3])
        self.bypass = _Dense(2 * hidden_size, num_outputs, keys[4], gain=0.0)
        self.scale = check_scale(scale)

    @property
    def hidden_size(self) -> int:
        return len(self.gate.bias)

    @property
    def num_outputs(self) -> int:
        return len(self.readout.bias)

    def init(self, num_channels: int) -> _State:
        return jnp.zeros(num_channels), jnp.zeros((num_channels, self.hidden_size))

    def step(
        self, state: _State, x: Float[Array, "samples channels"]
    ) -> tuple[_State, Float[Array, "samples extra_channels"]]:
        def advance(hidden: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            gate, candidate = inputs
            hidden += gate * (candidate - hidden)
            return hidden, hidden

        previous, hidden = state
        inputs = jnp.stack([x, increments(previous, x)], axis=-1).reshape(-1, 2) / self._unit
        encoded = jnp.tanh(self.encoder(inputs))
        # Increments are small, so the other two terms are damped to train at a like pace.
        drive = self.gate(inputs * jnp.array([[0.25, 1.0]]), bias_gain=0.1)
        gates = jnp.tanh(jnp.abs(drive)).reshape(*x.shape, -1)
        candidates = self.candidate(jnp.concatenate([inputs, encoded], 1)).reshape(*x.shape, -1)
        hidden, history = jax.lax.scan(advance, hidden, (gates, candidates))
        output = self.readout(history.reshape(x.size, -1)) + self.bypass(encoded)
        return (x[-1], hidden), output.reshape(len(x), -1)
