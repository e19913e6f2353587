"""Trains the residual suppressor on simulated calls."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax.echo.suppressor import Suppressor, load_suppressor
from harmonium_jax.training import suppressor_data as data
from harmonium_jax.training.checkpoints import Checkpoint
from harmonium_jax.training.corpus import Corpus, read_folder

_ROUND = 8_000  # Steps between fresh sets of calls.
_STEPS_PER_CHECKPOINT = 500
_WARM_UP_STEPS = 50
_FALLING = 0.7  # The share of the steps, at the end, over which the rate falls to zero.
_WEIGHT_DECAY, _LARGEST_GRADIENT = 0.1, 0.3

# The weights of the loss's terms.
_LOST_VOICE = 2.5  # Losing the near end costs this many times as much as leaving echo.
_LOUD = 0.15  # A second term at twice the exponent, which favours the loud bands.
_PHASE = 0.3
_BACKGROUND = 0.6
_TALKING, _SPOKEN = 0.12, 0.03

Folder = str | os.PathLike[str]


class _Run(NamedTuple):
    network: Suppressor
    optimizer: optax.OptState
    hidden: Float[Array, "batch hidden"]
    losses: Float[Array, " checkpoints"]  # NaN for those not yet reached


def train_suppressor(
    output: str | os.PathLike[str],
    *,
    speech: Folder,
    music: Folder | None = None,
    rooms: Folder | None = None,
    noise: Folder | None = None,
    start: str | os.PathLike[str] | None = None,
    steps: int = 16_000,
    num_mixtures: int = 2_048,
    learning_rate: float = 2e-3,
    seed: int = 0,
    resume: bool = False,
    progress: bool = True,
) -> list[float]:
    """Trains a suppressor, and writes weights for `EchoCanceller(weights=output)`.

    The loss compares the output's spectrum with the near end's, magnitudes raised to 0.3 (Braun
    and Tashev, "A consolidated view of loss functions for supervised deep learning-based speech
    enhancement", 2021). The last tenth of each folder is kept for validation.

    Args:
        output: The `.npz` file to write. A checkpoint is kept beside it until training ends.
        speech: A folder of clean speech, one talker to a file.
        music: A folder of music, and other sounds to keep. Synthetic notes are used as well.
        rooms: A folder of room impulse responses. Simulated rooms are used as well.
        noise: A folder of background noise. Synthetic noise is used as well.
        start: Weights to start from, in place of random ones. Classic ones are widened.
        steps: Optimiser steps, each on 65 s of audio.
        num_mixtures: Calls of 12 s, 1 MB each, that are simulated afresh every 8,000 steps.
        learning_rate: The highest rate. A quarter of this suits weights that are already good.
        seed: Fixes the calls and the starting weights.
        resume: Continue from the checkpoint of an interrupted run with the same settings.
        progress: Show a progress bar.

    Returns:
        The validation loss after every 500 steps, and at the end.
    """
    steps = check_integer(steps, "steps", 1, 10**8)
    num_mixtures = check_integer(num_mixtures, "num_mixtures", 1, 8192)
    seed = check_integer(seed, "seed", 0, 2**31 - 1)
    check_range(learning_rate, "learning_rate", 0, 1, open_below=True)
    checkpoint = Checkpoint(output, resume)
    network = Suppressor(nnx.Rngs(seed))
    if start is not None:
        network = _inherit(network, load_suppressor(start))
    folders = {"speech": speech, "music": music, "rooms": rooms, "noise": noise}
    training, validation = Corpus(*(read_folder(f, name) for name, f in folders.items())).split()

    fresh = _Run(
        network,
        _optimizer(steps, learning_rate).init(network),
        jnp.zeros((data.BATCH_SIZE, network.hidden_size)),
        jnp.full(-(-steps // _STEPS_PER_CHECKPOINT), jnp.nan),
    )
    run = checkpoint.start(fresh, [steps, num_mixtures, seed, *map(len, training)])
    first = _STEPS_PER_CHECKPOINT * int(np.isfinite(run.losses).sum())

    with progress_bar("Training the suppressor", steps, progress) as advance:
        advance(first, "simulating calls")
        held_out = data.simulate(validation, -(-num_mixtures // 16), (seed, 0))
        calls, note = None, ""
        for step in range(first, steps):
            if calls is None or step % _ROUND == 0:
                advance(0, "simulating calls")
                calls = None  # Frees the old set first.
                calls = data.simulate(training, num_mixtures, (seed, 1 + step // _ROUND))
            example, starts = data.batch(calls, step, seed)
            run = jax.block_until_ready(_update(run, example, starts, steps, learning_rate))
            if (step + 1) % _STEPS_PER_CHECKPOINT == 0 or step + 1 == steps:
                loss = _validate(run.network, held_out)
                run = run._replace(losses=run.losses.at[step // _STEPS_PER_CHECKPOINT].set(loss))
                checkpoint.save(run)
                note = f"validation loss {loss:.4f}"
            advance(1, note)
    checkpoint.finish(run.network)
    return run.losses.tolist()


def _inherit(network: Suppressor, trained: Suppressor) -> Suppressor:
    """`network`, with the units of `trained`, which do not yet listen to any that it lacks."""
    # How many like parts lie side by side in each layer's inputs, and in its outputs.
    parts = {"gates": (1, 3), "recurrence": (1, 3), "mixer": (2, 1)}
    for name in ("encoder", "gates", "recurrence", "mixer", "decoder", "listener"):
        rows, columns = parts.get(name, (1, 1))
        new, old = getattr(network, name), getattr(trained, name)
        kernel, known = (
            np.array(x.kernel[...]).reshape(rows, x.in_features // rows, columns, -1)
            for x in (new, old)
        )
        inputs, outputs = known.shape[1::2]
        kernel[..., :outputs] = 0
        kernel[:, :inputs, :, :outputs] = known
        new.kernel[...] = jnp.asarray(kernel.reshape(new.in_features, -1))
        if new.use_bias:
            offsets = (network.gate_offsets, trained.gate_offsets) if name == "gates" else (0, 0)
            bias = (np.array(new.bias[...]) + offsets[0]).reshape(columns, -1)
            bias[:, :outputs] = (np.array(old.bias[...]) + offsets[1]).reshape(columns, -1)
            new.bias[...] = jnp.asarray(bias.ravel() - offsets[0])
    return network


@jax.custom_vjp
def _rough_dot(x: Array, kernel: Array) -> Array:
    """A product of factors rounded to bfloat16, and likewise its gradients: twice as fast."""
    factors = x.reshape(-1, len(kernel)).astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)
    # The barrier keeps transposes out of the product, where XLA would fall back on float32.
    product = jnp.dot(*jax.lax.optimization_barrier(factors), preferred_element_type=x.dtype)
    return product.reshape(*x.shape[:-1], -1)


def _rough_gradients(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = factors
    rows, columns = kernel.shape
    by_kernel = _rough_dot(x.reshape(-1, rows).T, cotangent.reshape(-1, columns))
    return _rough_dot(cotangent, kernel.T), by_kernel


_rough_dot.defvjp(lambda x, kernel: (_rough_dot(x, kernel), (x, kernel)), _rough_gradients)


def _loss(network: Suppressor, hidden: Array, example: data.Example) -> tuple[Array, Array]:
    summary = example.summary.astype(float) / data.BYTE
    hidden, context = network.remember(hidden, summary, _rough_dot)
    cues = tuple(cue.astype(float) / data.BYTE for cue in example.cues)
    logits = network.decide(context[data.STRIDE - 1 :: data.STRIDE], cues, data.BANDS, _rough_dot)

    def distance(gain: Array, target: data.Target, loss_weight: float) -> Array:
        """Losing what is wanted costs `loss_weight` times as much as leaving what is not."""
        output = example.error.astype(float) * jnp.exp(data.COMPRESSION * jnp.log(gain + 1e-12))
        wanted = target.magnitude.astype(float)
        magnitude = (output - wanted) ** 2 + _LOUD * (output**2 - wanted**2) ** 2
        phase = 2 * output * wanted * (1 - target.cosine.astype(float) / 127)
        return jnp.mean(magnitude * jnp.where(output < wanted, loss_weight, 1) + _PHASE * phase)

    def entropy(logits: Array, labels: Array) -> Array:
        return optax.sigmoid_binary_cross_entropy(logits, labels.astype(float)).mean()

    voice = jax.nn.sigmoid(logits.voice)
    given = jax.lax.stop_gradient(voice)
    echoless = given + (1 - given) * jax.nn.sigmoid(logits.background)
    loss = (
        distance(voice, example.near_end, _LOST_VOICE)
        + _BACKGROUND * distance(echoless, example.echoless, 1.0)
        + _TALKING * entropy(logits.talking, example.talking)
        + _SPOKEN * entropy(logits.spoken, example.spoken)
    )
    return loss, hidden


def _optimizer(steps: int, rate: float) -> optax.GradientTransformation:
    def schedule(step: Any) -> Array:
        rising, falling = (step + 1) / _WARM_UP_STEPS, (1 - step / steps) / _FALLING
        return rate * jnp.minimum(1, jnp.minimum(rising, falling))

    muon = optax.contrib.muon(schedule, weight_decay=_WEIGHT_DECAY)
    return optax.chain(optax.clip_by_global_norm(_LARGEST_GRADIENT), muon)


@functools.partial(jax.jit, static_argnames=("steps", "rate"))
def _update(run: _Run, example: data.Example, starts: Array, steps: int, rate: float) -> _Run:
    hidden = jnp.where(starts[:, None], 0, run.hidden)
    gradient, hidden = jax.grad(_loss, has_aux=True)(run.network, hidden, example)
    updates, optimizer = _optimizer(steps, rate).update(gradient, run.optimizer, run.network)
    network = optax.apply_updates(run.network, updates)
    return run._replace(network=network, optimizer=optimizer, hidden=hidden)


@jax.jit
def _validate(network: Suppressor, calls: data.Example) -> Float[Array, ""]:
    hidden = jnp.zeros(network.hidden_size)
    return jax.lax.map(lambda call: _loss(network, hidden, call)[0], calls).mean()
