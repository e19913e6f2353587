"""The small recurrent network that steers a `NeuralKalman`."""

import functools
import inspect
import os

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import HIGHEST, SILENCE, sum_last
from harmonium_jax._internal.weights import read_shapes, read_weights

NUM_CUES, NUM_CONTROLS = 11, 7
_LARGEST_SIZE = 1024  # Every band runs the network in every frame, so far less is already slow.
_SLOWEST_GATE = -4.0  # Gates start from biases of 0 to this: memories of 2 to 50 frames.
_FIRST_OUTPUTS = 0.1  # Scales the last layer at the start, so the controls are nearly neutral.


class Controller(nnx.Module):
    """One hidden layer and a gated memory in each band, with the same weights in all.

        hidden = relu(A [cues, memory] + a),        [gate, candidate, controls] = B hidden + b,
        memory ← memory + sigmoid(gate) (tanh(candidate) − memory).

    A controller of your own is any Flax NNX or Equinox module with this `init` and `step`.

    Args:
        hidden_size: Units in the hidden layer.
        memory_size: Numbers that each band remembers.
        pooled: The hidden layer also sees the mean of its inputs over the bands, weighted by their
            loudness. That shows sooner that the whole system has changed, but the bands are then
            no longer independent.
        key: Chooses the untrained weights.

    Example:
        >>> controller = hj.filters.Controller(8, 4, key=jax.random.key(1))
        >>> memory, controls = controller.step(controller.init(5), jnp.zeros((11, 5)), jnp.ones(5))
        >>> memory.shape, controls.shape
        ((4, 5), (7, 5))
    """

    def __init__(
        self,
        hidden_size: int = 32,
        memory_size: int = 12,
        pooled: bool = False,
        *,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.hidden_size = check_integer(hidden_size, "hidden_size", 1, _LARGEST_SIZE)
        self.memory_size = check_integer(memory_size, "memory_size", 1, _LARGEST_SIZE)
        self.pooled = bool(pooled)
        first, second = jax.random.split(jax.random.key(0) if key is None else key)
        inputs, outputs = NUM_CUES + memory_size, 2 * memory_size + NUM_CONTROLS
        draw = nnx.initializers.lecun_normal(in_axis=1, out_axis=0)
        scales = jnp.where(jnp.arange(outputs) < 2 * memory_size, 1, _FIRST_OUTPUTS)
        gates = jnp.linspace(0, _SLOWEST_GATE, memory_size)
        self.encoder = nnx.Param(draw(first, (hidden_size, inputs), float))
        self.encoder_bias = nnx.Param(jnp.zeros(hidden_size))
        self.decoder = nnx.Param(draw(second, (outputs, hidden_size), float) * scales[:, None])
        self.decoder_bias = nnx.Param(jnp.pad(gates, (0, outputs - memory_size)))
        if pooled:
            self.pooling = nnx.Param(jnp.zeros((hidden_size, inputs)))

    def init(self, num_bands: int) -> Float[Array, "memory bands"]:
        """The memory before the first frame."""
        return jnp.zeros((self.memory_size, num_bands))

    def step(
        self,
        memory: Float[Array, "memory *batch bands"],
        cues: Float[Array, "11 *batch bands"],
        loudness: Float[Array, "*batch bands"],
    ) -> tuple[Float[Array, "memory *batch bands"], Float[Array, "7 *batch bands"]]:
        """The new memory, and the controls. `loudness` is the target's recent amplitude."""
        # Not a concatenation, which would not vectorise once XLA has fused the cues into it.
        inputs = jnp.pad(memory, [(NUM_CUES, 0)] + [(0, 0)] * loudness.ndim)
        inputs = jax.lax.dynamic_update_slice_in_dim(inputs, cues, 0, axis=0)
        drive = _apply(self.encoder[...], inputs, self.encoder_bias[...])
        if self.pooled:
            total = jnp.einsum("i...b,...b->i...", inputs, loudness, precision=HIGHEST)
            mean = total / (sum_last(loudness)[None] + SILENCE)
            drive += _apply(self.pooling[...], mean)[..., None]
        outputs = _apply(self.decoder[...], jax.nn.relu(drive), self.decoder_bias[...])
        gate, candidate, controls = jnp.split(outputs, [self.memory_size, 2 * self.memory_size])
        return materialize(memory + _sigmoid(gate) * (jnp.tanh(candidate) - memory)), controls


# NNX's metaclass hides the arguments, which `hj.save` and the manual read.
Controller.__signature__ = inspect.signature(  # type: ignore[attr-defined]
    functools.partial(Controller.__init__, None)  # type: ignore[arg-type]
)


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """The controller that the file is for, whatever its size."""
    shapes = read_shapes(path)
    if len(shapes.get("encoder", ())) != 2:
        raise ValueError(f"{path} is for another network: choose a file from `train filter`.")
    hidden_size, inputs = shapes["encoder"]
    sizes = hidden_size, inputs - NUM_CUES, "pooling" in shapes
    return read_weights(path, jax.eval_shape(lambda: Controller(*sizes)))


def _apply(kernel: Array, inputs: Array, bias: Array | None = None) -> Array:
    """A dense layer along the first axis, so that the bands stay last, where they vectorise."""
    outputs = jnp.tensordot(kernel, inputs, 1, precision=HIGHEST)
    return outputs if bias is None else outputs + jnp.expand_dims(bias, range(1, inputs.ndim))


def _sigmoid(logit: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Quicker than `jax.nn.sigmoid` on a CPU, and exact enough for a gate."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * logit)
