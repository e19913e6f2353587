"""A small network that learns, through the layer, how much each frame should count."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import harmonium_jax as hj
from benchmarks.scenes import decibels

SIZES = 512, 128, 10
BANK = hj.Filterbank(*SIZES[:2], "hann")
NEIGHBOURS = [(0, 0), (0, 1), (0, -1), (0, 2), (0, -2), (1, 0), (1, 1), (1, -1), (2, 0), (4, 0)]
BATCH, SECONDS, TEST_CALLS, TEST_SECONDS = 2, 5, 24, 8
FLOOR = 1e-9


def power(signals):
    spectra = jax.vmap(BANK.analyze)(signals)
    return spectra.real**2 + spectra.imag**2 + FLOOR


def shifted(powers, frames, bands):
    """From so many frames earlier, and so many bands away."""
    padded = jnp.pad(powers, [(0, 0), (frames, 0), (2, 2)], mode="edge")
    return padded[:, : powers.shape[1], 2 + bands :][..., : powers.shape[2]]


@jax.jit
def bare(filter, x, y):
    def one(x, y):
        output = hj.filters.run(filter, BANK.analyze(x), BANK.analyze(y), SIZES[2])[1]
        return BANK.synthesize(output.estimate, len(y))

    return jax.vmap(one)(x, y)


class WeightedCanceller(nnx.Module):
    """Weighs each frame by one over the near end's power, which a network estimates.

    The estimate is a gated sum of the powers of a rough first error nearby, of the microphone and
    of the rough echo. The network sees only their ratios, and nothing from later frames.
    """

    def __init__(self, rngs):
        size = len(NEIGHBOURS) + 3
        self.hidden = nnx.Linear(size, 24, rngs=rngs)
        self.gates = nnx.Linear(24, size, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.layer = hj.Layer(*SIZES, filter=hj.filters.BlockLeastSquares())

    def __call__(self, x, y, rough):
        error, heard = power(y - rough), power(y)
        mean = jnp.cumsum(error, axis=1) / jnp.arange(1, error.shape[1] + 1)[None, :, None]
        nearby = [shifted(error, *offset) for offset in NEIGHBOURS]
        powers = jnp.stack([*nearby, mean, heard, power(rough)], axis=-1)
        ratios = jnp.log(powers / powers[..., : len(nearby)].mean(axis=-1, keepdims=True))
        start = np.float32([0, *[-3] * (len(nearby) - 1), -7, -7, -7])[None, None, None]
        gates = jnp.exp(start + self.gates(jnp.tanh(self.hidden(ratios / 4))))
        return self.layer(x, y, 1 / (gates * powers).sum(axis=-1))


def train(scenes, steps, key):
    """The rough estimate is `NeuralKalman`'s. The loss is the echo left, in dB, after 2 s."""
    model = WeightedCanceller(nnx.Rngs(key))
    rule = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.03, max(steps, 1)))
    )
    optimizer = nnx.Optimizer(model, rule, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, x, y, rough, echo):
        def loss(model):
            left = (echo - model(x, y, rough))[:, 2 * echo.shape[1] // SECONDS :]
            return jnp.mean(10 * jnp.log10(jnp.mean(left**2, axis=1)))

        optimizer.update(model, nnx.grad(loss)(model))

    start, kalman = time.process_time(), hj.filters.NeuralKalman()
    for _ in range(steps):
        x, echo, near, noise = scenes.calls(BATCH, SECONDS)
        y = echo + near + noise
        step(model, optimizer, x, y, bare(kalman, x, y), echo)
    jax.block_until_ready(nnx.state(model))
    print(f"Trained in {(time.process_time() - start) / 60:.1f} CPU minutes.", flush=True)
    return model


def evaluate(model, scenes):
    untrained, call = WeightedCanceller(nnx.Rngs(0)), nnx.jit(WeightedCanceller.__call__)
    removed = {}
    for _ in range(TEST_CALLS // BATCH):
        x, echo, near, noise = scenes.calls(BATCH, TEST_SECONDS)
        y = echo + near + noise
        rough = bare(hj.filters.NeuralKalman(), x, y)
        once = call(model, x, y, rough)
        estimates = {
            "`NeuralKalman`": rough,
            "`Layer`, no weights": untrained.layer(x, y),
            "`Layer`, the network before training": call(untrained, x, y, rough),
            "`Layer`, the trained network": once,
            "the same again, from its own error": call(model, x, y, once),
            "`Layer`, told the near end": model.layer(x, y, 1 / power(near + noise)),
        }
        for name, estimate in estimates.items():
            figures = [-decibels(echo - estimate, echo, start) for start in (0.5, 0)]
            removed.setdefault(name, []).extend(np.transpose(figures))
    baseline = np.array(removed["`NeuralKalman`"])[:, 0]
    for name, rows in removed.items():
        late, whole = np.transpose(rows)
        yield name, *(f"{x.mean():.1f} ({x.min():.1f})" for x in (late, whole, late - baseline))
