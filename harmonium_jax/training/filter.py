"""Trains a `NeuralKalman`'s controller, by gradients through the filter."""

import functools
import os
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.numerics import SILENCE, Split
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax.echo import trim
from harmonium_jax.echo.kalman import EchoNeuralKalman, track_level
from harmonium_jax.filters.controller import Controller, load_controller
from harmonium_jax.filters.diagonal_base import predict
from harmonium_jax.filters.neural import NeuralKalman, update
from harmonium_jax.training import filter_data as data
from harmonium_jax.training.checkpoints import Checkpoint
from harmonium_jax.training.corpus import Corpus, read_folder

_STEPS_PER_CHECKPOINT = 250
_VALIDATION_STEPS = 4 * data.NUM_SEGMENTS
_LEARNING_RATE, _WARM_UP_STEPS = 4e-3, 30
_FALLING = 0.7  # The share of the steps, at the end, over which the rate falls to zero.
_LARGEST_GRADIENT = 1.0  # Nearly always reached, so that no rare scene outweighs the others.
_STEEPEST = 0.02  # In dB of the loss, for one output of the controller in one band and frame.
_SYSTEMS_PER_CALL = 4  # A system is one band, and costs little to make.

# The loss is what is left of the echo, in dB, over segments of this many frames: half a second.
_STRETCH = 64
_DEEPEST = 1e-5  # Less than this share of the mean echo is as good as none,
_MASKED = 3e-4  # and so is this share of the noise and the near end.
_EACH_BAND = 0.25  # The weight of the mean over bands, in which faint ones count as loud ones do.
_CALIBRATION = 0.04  # The weight of the dB by which `uncertainty` misses what is left,
_CALIBRATED_FRAMES = 4  # over this many frames: one window.

Folder = str | os.PathLike[str]


class _Task(NamedTuple):
    """One kind of scene: the filter's size, the batch's, and the weight in the loss."""

    stages: int
    sources: int
    rows: int
    bands: int
    weight: float


class _Recipe(NamedTuple):
    filter: type[NeuralKalman]
    controller: tuple[int, int, bool]
    device_share: float  # of the calls. The others have a flawless device that is moved.
    tasks: tuple[_Task, ...]  # calls, and then plain systems


_SYSTEMS = _Task(6, 2, 40, 1, 0.12), _Task(32, 1, 12, 1, 0.08)
_GENERAL = _Recipe(NeuralKalman, (64, 12, False), 0.1, (_Task(12, 1, 24, 8, 0.8), *_SYSTEMS))
# The canceller's controller is as large as its time allows, and works before its trim.
_CANCELLER = _Recipe(EchoNeuralKalman, (16, 5, True), 0.4, (_Task(24, 1, 12, 16, 1.0),))


class _Run(NamedTuple):
    controller: Controller
    optimizer: optax.OptState
    states: tuple[Any, ...]  # for each task, with the batch's rows on the axis before the bands
    losses: Float[Array, " checkpoints"]  # NaN for those not yet reached


class _SideBySide(eqx.Module):
    """A controller for the bands of several scenes, which pools those of each scene alone.

    No gradient flows through its cues. Those gradients are erratic, and slow.
    """

    controller: Controller
    rows: int = eqx.field(static=True)

    def init(self, num_bands: int) -> Array:
        return self.controller.init(num_bands)

    def step(self, memory: Array, cues: Array, loudness: Array) -> tuple[Array, Array]:
        cues, loudness = jax.lax.stop_gradient((cues, loudness))
        if not self.controller.pooled:
            return _tamed(self.controller.step(memory, cues, loudness))
        apart = (x.reshape(*x.shape[:-1], self.rows, -1) for x in (memory, cues, loudness))
        results = self.controller.step(*apart)
        return _tamed(jax.tree.map(lambda x: x.reshape(len(x), -1), results))


@jax.custom_vjp
def _tamed(values: Any) -> Any:
    """Clips the gradient of each band and frame. In a few it explodes, and would drown the rest."""
    return values


def _tame(_: None, slopes: Any) -> tuple[Any]:
    return (jax.tree.map(lambda x: jnp.clip(jnp.nan_to_num(x), -_STEEPEST, _STEEPEST), slopes),)


_tamed.defvjp(lambda values: (values, None), _tame)


def train_filter(
    output: str | os.PathLike[str],
    *,
    speech: Folder,
    music: Folder | None = None,
    rooms: Folder | None = None,
    noise: Folder | None = None,
    canceller: bool = False,
    start: str | os.PathLike[str] | None = None,
    steps: int = 6_000,
    num_mixtures: int = 1_024,
    seed: int = 0,
    resume: bool = False,
    progress: bool = True,
) -> list[float]:
    """Trains a controller, and writes weights for `NeuralKalman(weights=output)`.

    The loss is the echo that the filter leaves, in dB. The last tenth of each folder is kept for
    validation.

    Args:
        output: The `.npz` file to write. A checkpoint is kept beside it until training ends.
        speech: A folder of clean speech, one talker to a file.
        music: A folder of music. Synthetic notes are used as well.
        rooms: A folder of room impulse responses. Simulated rooms are used as well.
        noise: A folder of background noise. Synthetic noise is used as well.
        canceller: Train the canceller's smaller, pooled controller, mostly on hard devices.
        start: Weights to start from, in place of random ones.
        steps: Optimiser steps, each on 2 s of about 200 bands.
        num_mixtures: Simulated calls of 8 s, 1.2 MB each.
        seed: Fixes the calls and the starting weights.
        resume: Continue from the checkpoint of an interrupted run with the same settings.
        progress: Show a progress bar.

    Returns:
        The validation loss after every 250 steps, and at the end.
    """
    steps = check_integer(steps, "steps", 1, 10**8)
    num_mixtures = check_integer(num_mixtures, "num_mixtures", 1, 8192)
    seed = check_integer(seed, "seed", 0, 2**31 - 1)
    checkpoint, recipe = Checkpoint(output, resume), _CANCELLER if canceller else _GENERAL
    controller = Controller(*recipe.controller, key=jax.random.key(seed))
    if start is not None:
        controller = load_controller(start)
    folders = {"speech": speech, "music": music, "rooms": rooms, "noise": noise}
    training, validation = Corpus(*(read_folder(f, name) for name, f in folders.items())).split()

    fresh = _Run(
        controller,
        _optimizer(steps).init(controller),
        tuple(_start(recipe, controller, task) for task in recipe.tasks),
        jnp.full(-(-steps // _STEPS_PER_CHECKPOINT), jnp.nan),
    )
    run = checkpoint.start(fresh, [steps, num_mixtures, seed, canceller, *map(len, training)])
    first = _STEPS_PER_CHECKPOINT * int(np.isfinite(run.losses).sum())

    with progress_bar("Training the filter", steps, progress) as advance:
        advance(first, "simulating calls")
        held_out = _simulate(recipe, validation, -(-num_mixtures // 16), (seed, 0))
        scenes, note = _simulate(recipe, training, num_mixtures, (seed, 1)), ""
        for step in range(first, steps):
            run, _ = _update(run, _batches(recipe, scenes, step, seed), recipe, steps)
            if (step + 1) % _STEPS_PER_CHECKPOINT == 0 or step + 1 == steps:
                loss = _validate(run, held_out, recipe, steps)
                if not np.isfinite(loss):
                    raise ValueError(f"Training diverged by step {step + 1}: try another seed.")
                run = run._replace(losses=run.losses.at[step // _STEPS_PER_CHECKPOINT].set(loss))
                checkpoint.save(run)
                note = f"validation loss {loss:.2f} dB"
            jax.block_until_ready(run.losses)
            advance(1, note)
    checkpoint.finish(run.controller)
    return run.losses.tolist()


def _simulate(recipe: _Recipe, corpus: Corpus, count: int, seed: tuple[int, int]) -> list[Any]:
    sizes = ((task.stages, task.sources) for task in recipe.tasks[1:])
    systems = (data.systems(_SYSTEMS_PER_CALL * count, seed, *size) for size in sizes)
    return [data.calls(corpus, count, seed, recipe.device_share), *systems]


def _batches(recipe: _Recipe, scenes: list[Any], step: int, seed: int) -> list[Any]:
    pairs = zip(scenes, recipe.tasks, strict=True)
    return [data.batch(each, step, seed, task.rows, task.bands) for each, task in pairs]


def _start(recipe: _Recipe, controller: Any, task: _Task) -> Any:
    one = recipe.filter(controller).init(task.stages, task.sources, task.bands)
    pair = one, trim.init(task.bands)
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None, :], task.rows, axis=-2), pair)


def _run(recipe: _Recipe, controller: Any, state: Any, scenes: data.Scenes) -> tuple[Any, Any]:
    """The state after a segment, and each frame's estimate and uncertainty.

    The rows lie side by side as the bands of one filter, which is twice as fast as `vmap`.
    """
    rows, bands = scenes.target.shape[1:]
    kalman = recipe.filter(_SideBySide(controller, rows))

    def step(carry: Any, frame: Any) -> tuple[Any, Any]:
        (state, trimming), (x, y) = carry, frame
        prediction, live = predict(state, x.join()), jnp.ones(rows)
        if recipe is _CANCELLER:
            apart = jax.tree.map(lambda z: z.reshape(rows, bands), (prediction[-1], y))
            level, live = jax.vmap(track_level)(state.echo_level[::bands], *apart)
            state = state._replace(echo_level=jnp.repeat(level, bands))
        state, output = update(kalman, state, prediction, y, jnp.repeat(live, bands))
        estimate = prediction[-1]
        if recipe is _CANCELLER:
            trimming, estimate = trim.step(trimming, estimate, y - estimate, output.uncertainty)
        return (state, trimming), (estimate, output.uncertainty)

    frames = Split.of(scenes.sources), Split.of(scenes.target)
    state, frames = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), (state, frames))
    results = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, frames)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], rows, bands), results)


def _loss(estimate: Split, uncertainty: Array, scenes: data.Scenes) -> Float[Array, ""]:
    unrelated, echo = Split.of(scenes.unrelated), Split.of(scenes.target - scenes.unrelated)
    left = (echo - estimate).power()
    floor = _MASKED * unrelated.power() + _DEEPEST * echo.power().mean(axis=0)[None] + SILENCE

    def decibels(power: Array, frames: int, together: bool = False) -> Array:
        sums = (power + floor).reshape(-1, frames, *power.shape[1:]).sum(axis=1)
        return 10 * jnp.log10(sums.sum(axis=-1) if together else sums)

    whole, each = (
        jnp.mean(decibels(left, _STRETCH, together) - decibels(echo.power(), _STRETCH, together))
        for together in (True, False)
    )
    wanted = decibels(jax.lax.stop_gradient(left), _CALIBRATED_FRAMES)
    miss = optax.huber_loss(decibels(uncertainty, _CALIBRATED_FRAMES), wanted).mean()
    return (1 - _EACH_BAND) * whole + _EACH_BAND * each + _CALIBRATION * miss


def _optimizer(steps: int) -> optax.GradientTransformation:
    def schedule(step: Any) -> Array:
        rising, falling = (step + 1) / _WARM_UP_STEPS, (1 - step / steps) / _FALLING
        return _LEARNING_RATE * jnp.minimum(1, jnp.minimum(rising, falling))

    return optax.chain(optax.clip_by_global_norm(_LARGEST_GRADIENT), optax.adam(schedule, b2=0.99))


@functools.partial(jax.jit, static_argnames=("recipe", "steps"))
def _update(run: _Run, batches: list[Any], recipe: _Recipe, steps: int) -> tuple[_Run, Array]:
    def total(controller: Controller) -> tuple[Array, tuple[Any, ...]]:
        loss, states = jnp.zeros(()), []
        for task, state, (scenes, starts) in zip(recipe.tasks, run.states, batches, strict=True):
            restart = functools.partial(_restart, starts)
            state = jax.tree.map(restart, _start(recipe, controller, task), state)
            state, (estimate, uncertainty) = _run(recipe, controller, state, scenes)
            loss += task.weight * _loss(estimate, uncertainty, scenes)
            states.append(state)
        return loss, tuple(states)

    (loss, states), gradient = jax.value_and_grad(total, has_aux=True)(run.controller)
    updates, optimizer = _optimizer(steps).update(gradient, run.optimizer, run.controller)
    return _Run(optax.apply_updates(run.controller, updates), optimizer, states, run.losses), loss


def _restart(starts: Array, fresh: Array, old: Array) -> Array:
    return jnp.where(jnp.broadcast_to(starts[:, None], old.shape), fresh, old)


def _validate(run: _Run, scenes: list[Any], recipe: _Recipe, steps: int) -> float:
    """Runs training steps and drops what they learn, which saves compiling another program."""
    losses = []
    for step in range(_VALIDATION_STEPS):
        after, loss = _update(run, _batches(recipe, scenes, step, 0), recipe, steps)
        run = run._replace(states=after.states)
        losses.append(float(loss))
    return float(np.mean(losses))
