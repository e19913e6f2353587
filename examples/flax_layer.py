"""`hj.Layer` inside a Flax model, trained end to end: python examples/flax_layer.py

A loudspeaker distorts, and each example has a room of its own. The layers before and after learn
what all the examples share, and the layer between them adapts to each room as the signal runs.
"""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import harmonium_jax as hj


class TalkerExtractor(nnx.Module):
    """A static network, then an adaptive filter that removes the echo, then a convolution."""

    def __init__(self, rngs):
        self.loudspeaker = nnx.Sequential(
            nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, use_bias=False, rngs=rngs)
        )
        self.echo = hj.Layer(16, 4, 4, filter=hj.filters.ParallelLattice(forgetting=0.95))
        self.denoiser = nnx.Conv(
            1, 1, 5, use_bias=False, kernel_init=nnx.initializers.constant(0.1), rngs=rngs
        )

    def __call__(self, reference, microphone):
        residual = microphone - self.echo(self.loudspeaker(reference[..., None]), microphone)
        return self.denoiser(residual[..., None])[..., 0]


def draw_example(key, length=2048):
    keys = jax.random.split(key, 3)
    reference = jax.random.normal(keys[0], (length,))
    room = jax.random.normal(keys[1], (6,)) * 0.7 ** jnp.arange(6)
    talker = 0.2 * jnp.sin(jax.random.uniform(keys[2], minval=0.1) * jnp.arange(length))
    echo = jnp.convolve(jnp.clip(reference, -0.3, 0.3), 3 * room)[:length]
    return reference, echo + talker, talker


@nnx.jit
def train_step(model, optimizer, key):
    reference, microphone, talker = jax.vmap(draw_example)(jax.random.split(key, 4))

    def loss(model):
        error = model(reference, microphone) - talker
        return 10 * jnp.log10(jnp.mean(error[:, 1024:] ** 2) / jnp.mean(talker**2))

    value, gradients = nnx.value_and_grad(loss)(model)
    optimizer.update(model, gradients)
    return value


def train(steps=150):
    """Returns the model, and each step's loss in decibels on examples that it had not seen."""
    model = TalkerExtractor(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.adam(0.05), wrt=nnx.Param)
    keys = jax.random.split(jax.random.key(1), steps)
    return model, [float(train_step(model, optimizer, key)) for key in keys]


if __name__ == "__main__":
    _, losses = train()
    print(f"Error in the talker: {losses[0]:.1f} dB at first, {losses[-1]:.1f} dB once trained.")
