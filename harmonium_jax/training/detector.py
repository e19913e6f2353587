"""Training the dependency networks on generated data, from a seed."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax.detectors import network, paper_network
from harmonium_jax.training import detector_data as data
from harmonium_jax.training.checkpoints import Checkpoint

_BATCH_SIZE = {"default": 16, "paper": 64}  # For each group of examples.
_STEPS = {"default": 10_000, "paper": 4_000}
_EXAMPLES = {"default": 4_000, "paper": 24_000}
_STEPS_PER_CHECKPOINT = 200

_Group = tuple[Array, Array]  # A network's inputs, and the labels.


class TrainingCurves(NamedTuple):
    """Cross-entropy at each checkpoint."""

    steps: Float[np.ndarray, " checkpoints"]
    training: Float[np.ndarray, " checkpoints"]
    validation: Float[np.ndarray, " checkpoints"]


def train(
    output: str | os.PathLike[str],
    *,
    network: str = "default",
    steps: int | None = None,
    num_examples: int | None = None,
    seed: int = 0,
    learning_rate: float | None = None,
    resume: bool = False,
    progress: bool = True,
) -> TrainingCurves:
    """Trains a dependency network with Adam and binary cross-entropy, and writes its weights.

    The defaults remake the shipped weights. A validation set a quarter the size is generated
    apart. A checkpoint is kept beside `output` until the training ends.

    Args:
        output: The weights file, for `Network(weights=...)` or `PaperNetwork(weights=...)`.
        network: "default" or "paper".
        steps: Optimiser steps. By default 10,000, or 4,000 for the paper's network.
        num_examples: Training examples of each kind. By default 4,000, or 24,000.
        seed: Fixes the data, the starting weights and the batches.
        learning_rate: A constant rate; the paper's is 1e-5, with Adam's usual β of 0.9 and
            0.999. By default the rate decays from 5e-3.
        resume: Go on from the checkpoint of an interrupted run with the same settings.
        progress: Show progress bars.
    """
    if network not in _STEPS:
        raise ValueError(f"network={network!r} is unknown: choose 'default' or 'paper'.")
    steps = check_integer(_STEPS[network] if steps is None else steps, "steps", 1, 10**8)
    count = _EXAMPLES[network] if num_examples is None else num_examples
    check_integer(count, "num_examples", 4, 10**6)
    check_integer(seed, "seed", 0, 2**31 - 1)
    if learning_rate is not None:
        check_range(learning_rate, "learning_rate", 0, open_below=True)
    checkpoint = Checkpoint(output, resume)

    optimizer = optax.adam(learning_rate or optax.cosine_decay_schedule(5e-3, steps, 0.01))
    layers = _layers(network, seed)
    marks = np.append(np.arange(_STEPS_PER_CHECKPOINT, steps, _STEPS_PER_CHECKPOINT), steps)
    run: dict[str, Any] = {
        "layers": layers,
        "optimizer": optimizer.init(layers),
        "done": jnp.zeros((), int),
        "losses": jnp.zeros((len(marks), 2)),
    }
    run = checkpoint.start(run, [steps, count, seed, round(1e9 * min(learning_rate or 0, 1))])
    training, validation = _generate(network, count, seed, progress)

    @jax.jit
    def update(layers: Any, state: Any, groups: list[_Group], step: int) -> tuple[Any, Any, Array]:
        key, dropout_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), step))
        rows = jax.random.randint(key, (_BATCH_SIZE[network],), 0, count)
        batch = jax.tree.map(lambda leaf: leaf[rows], groups)
        loss, gradient = jax.value_and_grad(_loss)(layers, batch, dropout_key)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(layers, updates), state, loss

    validate = jax.jit(_loss)
    with progress_bar("Training", steps, progress) as advance:
        advance(int(run["done"]))
        for index in np.flatnonzero(marks > int(run["done"])):
            losses = []
            for step in range(int(run["done"]), marks[index]):
                run["layers"], run["optimizer"], loss = update(
                    run["layers"], run["optimizer"], training, step
                )
                losses.append(float(loss))
            scores = np.mean(losses), float(validate(run["layers"], validation))
            run["losses"] = run["losses"].at[index].set(jnp.array(scores))
            run["done"] = jnp.array(marks[index])
            checkpoint.save(run)
            advance(len(losses), f"validation loss {scores[1]:.3f}")
    checkpoint.finish(run["layers"])
    return TrainingCurves(marks, *np.asarray(run["losses"]).T)


def _layers(name: str, seed: int) -> nnx.Module:
    return (paper_network if name == "paper" else network).Layers(nnx.Rngs(seed))


def _generate(name: str, count: int, seed: int, progress: bool) -> tuple[list[_Group], ...]:
    """The training and the validation groups. Each group has one shape."""
    generator = np.random.default_rng(seed)
    # Beside the paper's data: window sizes, stages, candidates and `held` for the filterbank.
    kinds: list[Any] = [None]
    if name == "default":
        kinds += [((32, 256), 12, 16), ((32, 128), 24, 3, True), ((64, 512), 4, 6, True)]
        kinds += [((16,), 40, 1)]

    def group(kind: Any, count: int) -> _Group:
        examples = (
            data.sparse_examples(generator, count)
            if kind is None
            else data.filterbank_examples(generator, count, *kind)
        )
        advance(count)
        if name == "paper":
            sources = examples.sources[..., -paper_network.NUM_FRAMES :]
            inputs = jax.jit(paper_network.channels)(sources, examples.target)
        else:
            inputs = jax.jit(network.cues)(examples.sources, examples.target)
        return inputs, jnp.asarray(examples.labels, float)

    counts = count, count // 4
    with progress_bar("Generating data", sum(counts) * len(kinds), progress) as advance:
        return tuple([group(kind, count) for kind in kinds] for count in counts)


def _loss(layers: Any, groups: list[_Group], key: PRNGKeyArray | None = None) -> Float[Array, ""]:
    """The paper's network is scored on each source, and the default one on each lag as well."""
    entropy = optax.sigmoid_binary_cross_entropy

    def one(inputs: Array, labels: Array) -> Array:
        if isinstance(layers, paper_network.Layers):
            return entropy(layers(inputs, key), labels.max(axis=-1)).mean()
        logits = layers(inputs)
        by_source = entropy(logits.max(axis=-1), labels.max(axis=-1)).mean()
        return (by_source + entropy(logits, labels).mean()) / 2

    return jnp.mean(jnp.stack([one(*group) for group in groups]))
