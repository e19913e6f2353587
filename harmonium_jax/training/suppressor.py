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

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.numerics import Split
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax._internal.weights import checkpoint_for, read_weights, write_weights
from harmonium_jax.echo import observation
from harmonium_jax.echo.canceller import EchoCanceller
from harmonium_jax.echo.linear import LinearStage
from harmonium_jax.echo.suppressor import HIDDEN_SIZE, Suppressor
from harmonium_jax.training.mixtures import Corpus, Mixture, make_mixture, read_folder

_BATCH_SIZE = 32
_SEGMENT, _NUM_SEGMENTS = 128, 10  # A call is 10 segments of 128 frames; gradients span one.
_STRIDE = 4  # The loss looks at one frame in this many.
_ROUND = 6_000  # Steps between fresh sets of calls.
_CHECKPOINT = 500  # Steps between checkpoints.
_LEARNING_RATE = 3e-3
_COMPRESSION = 0.3
_LOUD_WEIGHT = 0.15  # Of a second term at twice the exponent, which favours the loud bands.
_PHASE_WEIGHT = 0.3
_TALKING_WEIGHT = 0.03
_BYTE = 127 / observation.LIMIT

Folder = str | os.PathLike[str]


class _Target(NamedTuple):
    magnitude: Any
    cosine: Any  # of its angle with the error


class _Example(NamedTuple):
    """Frames of calls, in bytes and half floats. Magnitudes are compressed.

    The summary has every frame. The rest has only those that the loss looks at.
    """

    summary: Any
    cues: tuple[Any, ...]
    error: Any
    near_end: _Target
    echoless: _Target
    talking: Any


class _Checkpoint(NamedTuple):
    network: Suppressor
    optimizer: optax.OptState
    hidden: Float[Array, "batch hidden"]
    losses: Float[Array, " checkpoints"]  # NaN for those not yet reached
    recipe: Array


def train_suppressor(
    output: str | os.PathLike[str],
    *,
    speech: Folder,
    music: Folder | None = None,
    rooms: Folder | None = None,
    steps: int = 12_000,
    num_mixtures: int = 1_536,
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
        music: A folder of music. Synthetic notes are used as well.
        rooms: A folder of room impulse responses. Simulated rooms are used as well.
        steps: Optimiser steps, each on 33 s of audio.
        num_mixtures: Calls of 10 s, 1.4 MB each, that are simulated afresh every 6,000 steps.
        seed: Fixes the calls and the starting weights.
        resume: Continue from the checkpoint of an interrupted run with the same settings.
        progress: Show a progress bar.

    Returns:
        The validation loss after every 500 steps, and at the end.
    """
    steps = check_integer(steps, "steps", 1, 10**8)
    num_mixtures = check_integer(num_mixtures, "num_mixtures", 1, 4096)
    seed = check_integer(seed, "seed", 0, 2**31 - 1)
    checkpoint = checkpoint_for(output, resume)
    folders = {"speech": speech, "music": music, "rooms": rooms}
    training, validation = Corpus(*(read_folder(f, name) for name, f in folders.items())).split()

    network = Suppressor(nnx.Rngs(seed))
    state = _Checkpoint(
        network,
        _optimizer(steps).init(network),
        jnp.zeros((_BATCH_SIZE, HIDDEN_SIZE)),
        jnp.full(-(-steps // _CHECKPOINT), jnp.nan),
        jnp.array([steps, num_mixtures, seed, *map(len, training)]),
    )
    if resume:
        recipe, state = state.recipe, read_weights(checkpoint, state)
        if not np.array_equal(recipe, state.recipe):
            raise ValueError(f"{checkpoint} has other settings or data: repeat them, or restart.")
    first = _CHECKPOINT * int(np.isfinite(state.losses).sum())

    with progress_bar("Training the suppressor", steps, progress) as advance:
        advance(first, "simulating calls")
        held_out = _simulate(validation, -(-num_mixtures // 16), (seed, 0))
        calls, note = None, ""
        for step in range(first, steps):
            if calls is None or step % _ROUND == 0:
                advance(0, "simulating calls")
                calls = None  # Frees the old set first.
                calls = _simulate(training, num_mixtures, (seed, 1 + step // _ROUND))
            state = jax.block_until_ready(_update(state, *_batch(calls, step, seed), steps))
            if (step + 1) % _CHECKPOINT == 0 or step + 1 == steps:
                loss = _validate(state.network, held_out)
                state = state._replace(losses=state.losses.at[step // _CHECKPOINT].set(loss))
                write_weights(checkpoint, state)
                note = f"validation loss {loss:.4f}"
            advance(1, note)
    write_weights(output, state.network)
    checkpoint.unlink()
    return state.losses.tolist()


def _simulate(corpus: Corpus, count: int, seed: tuple[int, int]) -> _Example:
    """Runs the linear stage over new calls. Arrays are (calls, frames, ...)."""
    canceller = EchoCanceller(suppress=False)
    length = _NUM_SEGMENTS * _SEGMENT * canceller.filterbank.hop_size
    calls: Any = None
    for index in range(count):
        random = np.random.default_rng([*seed, index])
        example = _prepare(canceller, make_mixture(random, corpus, length))
        if calls is None:
            calls = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), example)
        for store, value in zip(jax.tree.leaves(calls), jax.tree.leaves(example), strict=True):
            store[index] = value
    return calls


@jax.jit
def _prepare(canceller: EchoCanceller, mixture: Mixture) -> _Example:
    bank, linear = canceller.filterbank, canceller.linear
    assert isinstance(linear, LinearStage)
    reference, microphone, *wanted = (bank.analyze_step(bank.init(), x)[1] for x in mixture)

    def advance(state: Any, segment: Any) -> tuple[Any, Any]:
        return linear.step(state, *segment)

    starts = _SEGMENT * jnp.arange(_NUM_SEGMENTS)
    segments = (x.reshape(-1, _SEGMENT, *x.shape[1:]) for x in (reference[:, None], microphone))
    _, frames = jax.lax.scan(advance, linear.init(1, 1), (*segments, starts))
    frames = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), frames)
    _, seen = observation.observe(observation.init(), frames)
    summary, cues = jax.tree.map(lambda x: jnp.round(x * _BYTE).astype(jnp.int8), seen)

    cues, error, wanted = jax.tree.map(_judged, (cues, frames.error, wanted))
    near_end, echoless = (Split.of(spectrum.at[:, 0].set(0)) for spectrum in wanted)
    scale = 1 / (error.power().mean() + 1e-12)

    def compressed(z: Split) -> Array:
        return ((z.power() * scale) ** (_COMPRESSION / 2)).astype(jnp.float16)

    def target(z: Split) -> _Target:
        z = _admit_masked(z, error)
        cosine = (error * z.conj()).real / (jnp.sqrt(error.power() * z.power()) + 1e-20)
        return _Target(compressed(z), jnp.round(127 * cosine).astype(jnp.int8))

    loudness = _lately(near_end)
    talking = loudness > 1e-3 * loudness.max() + 1e-12
    return _Example(summary, cues, compressed(error), target(near_end), target(echoless), talking)


def _judged(frames: Array) -> Array:
    """The frames that the loss looks at. Those between overlap them, and would add little."""
    return frames[_STRIDE - 1 :: _STRIDE]


def _lately(spectrum: Split) -> Float[Array, " frames"]:
    """The greatest power of the last three judged frames, which span 100 ms."""
    power = spectrum.power().mean(axis=1)
    return jax.lax.reduce_window(power, 0.0, jax.lax.max, (3,), (1,), [(2, 0)])


def _admit_masked(wanted: Split, error: Split) -> Split:
    """Adds the residue that is masked, since digging it out would roughen the voice."""
    residue = error - wanted
    share = 0.005 * _lately(wanted)[:, None] / (residue.power() + 1e-20)
    return wanted + residue * jnp.sqrt(jnp.minimum(0.01, share))


def _batch(calls: _Example, step: int, seed: int) -> tuple[_Example, np.ndarray]:
    """Each row of the batch works through one call after another, out of step with the rest."""
    turn, segment = np.divmod(step + np.arange(_BATCH_SIZE), _NUM_SEGMENTS)
    chosen = [
        np.random.default_rng([seed, row, number]).integers(len(calls.error))
        for row, number in enumerate(turn)
    ]

    def cut(frames: np.ndarray) -> np.ndarray:
        size = frames.shape[1] // _NUM_SEGMENTS
        return frames[np.array(chosen), size * segment + np.arange(size)[:, None]]

    return jax.tree.map(cut, calls), segment == 0


def _loss(network: Suppressor, hidden: Array, example: _Example) -> tuple[Array, Array]:
    hidden, context = network.remember(hidden, example.summary / _BYTE)
    logits = network.decide(_judged(context), tuple(cue / _BYTE for cue in example.cues))

    def distance(gain: Array, target: _Target, loss_weight: float) -> Array:
        """Losing what is wanted costs `loss_weight` times as much as leaving what is not."""
        output = example.error.astype(float) * jnp.exp(_COMPRESSION * jnp.log(gain + 1e-12))
        wanted = target.magnitude.astype(float)
        magnitude = (output - wanted) ** 2 + _LOUD_WEIGHT * (output**2 - wanted**2) ** 2
        phase = 2 * output * wanted * (1 - target.cosine / 127)
        return jnp.mean(
            magnitude * jnp.where(output < wanted, loss_weight, 1) + _PHASE_WEIGHT * phase
        )

    voice = jax.nn.sigmoid(logits.voice)
    given = jax.lax.stop_gradient(voice)
    echoless = given + (1 - given) * jax.nn.sigmoid(logits.background)
    talking = optax.sigmoid_binary_cross_entropy(logits.talking, example.talking.astype(float))
    loss = distance(voice, example.near_end, 2.5) + 0.6 * distance(echoless, example.echoless, 1)
    return loss + _TALKING_WEIGHT * talking.mean(), hidden


def _optimizer(steps: int) -> optax.GradientTransformation:
    def schedule(step: Any) -> Array:
        return _LEARNING_RATE * jnp.minimum(
            (step + 1) / 50, jnp.minimum(1, 1.4 * (1 - step / steps))
        )

    muon = optax.contrib.muon(schedule, weight_decay=0.03)
    return optax.chain(optax.clip_by_global_norm(0.3), muon)


@functools.partial(jax.jit, static_argnames="steps")
def _update(state: _Checkpoint, example: _Example, starts: Array, steps: int) -> _Checkpoint:
    hidden = jnp.where(starts[:, None], 0, state.hidden)
    gradient, hidden = jax.grad(_loss, has_aux=True)(state.network, hidden, example)
    updates, optimizer = _optimizer(steps).update(gradient, state.optimizer, state.network)
    network = optax.apply_updates(state.network, updates)
    return state._replace(network=network, optimizer=optimizer, hidden=hidden)


@jax.jit
def _validate(network: Suppressor, calls: _Example) -> Float[Array, ""]:
    return jax.lax.map(lambda call: _loss(network, jnp.zeros(HIDDEN_SIZE), call)[0], calls).mean()
