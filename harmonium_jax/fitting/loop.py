"""The training loop with early stopping, and Optax's steps, with a line search and without."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from harmonium_jax._internal.progress import progress
from harmonium_jax.fitting.parameters import apply

DEFAULT_OPTIMIZER = optax.lbfgs(
    memory_size=100,
    linesearch=optax.scale_by_zoom_linesearch(
        max_linesearch_steps=10, initial_guess_strategy="one"
    ),
)

# A line search has converged when about the last fifth of its steps gain fewer decibels than this.
_TOLERANCE = 0.005

_Iterates = Iterator[tuple[PyTree, float]]


def minimize(
    iterates: _Iterates,
    steps: int,
    show_progress: bool,
    validate: Callable[[PyTree], float] | None = None,
    patience: int = 0,
) -> tuple[PyTree, list[float], list[float]]:
    """The best parameters that were met, and the training and validation loss before each step.

    With `validate`, that chooses the best, and `patience` steps without a better one end the run.
    """
    losses: list[float] = []
    scores: list[float] = []
    best, best_step, lowest = None, 0, math.inf
    with progress("Fitting", steps, show_progress) as advance:
        for step, (parameters, value) in enumerate(itertools.islice(iterates, steps + 1)):
            score = value if validate is None else validate(parameters)
            if not math.isfinite(value + score):
                _report_divergence(step)
                break
            if score < lowest:
                best, best_step, lowest = parameters, step, score
            advance(min(step, 1), f"{lowest:.2f} dB")
            losses.append(value)
            scores.append(score)
            if validate is not None and step - best_step >= patience:
                break
        advance(steps + 1 - len(losses), f"{lowest:.2f} dB")
    return best, losses[:steps], scores[:steps]


def optax_iterates(
    loss: Callable[[Any], Float[Array, ""]],
    model: Any,
    parameters: PyTree,
    optimizer: optax.GradientTransformation,
) -> _Iterates:
    """The start and each step, with its loss."""
    update = functools.partial(_update, loss, model, optimizer)
    state = jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), optimizer.init(parameters))
    return (_search if _searches(state) else _descend)(update, parameters, state)


def _descend(update: Callable, parameters: PyTree, state: optax.OptState) -> _Iterates:
    while True:
        updated, state, value = update(parameters, state)
        yield parameters, float(value)
        parameters = updated


def _search(update: Callable, parameters: PyTree, fresh: optax.OptState) -> _Iterates:
    """Steps while they gain. A search that fails is tried again with the memory cleared."""

    def forget(state: optax.OptState) -> optax.OptState:
        found = {name: optax.tree.get(state, name) for name in ("value", "grad")}
        return optax.tree.set(fresh, **found)

    # A fresh state holds a zero gradient, so this search stands still and scores the start.
    # To score it apart would compile the loss a second time.
    parameters, state, _ = update(parameters, fresh)
    state, cleared = forget(state), True
    values = [float(optax.tree.get(state, "value"))]
    yield parameters, values[0]
    while len(values) < 5 or values[-max(3, len(values) // 5)] - values[-1] > _TOLERANCE:
        updated, after, _ = update(parameters, state)
        value = float(optax.tree.get(after, "value"))
        if value < values[-1]:
            parameters, state, cleared = updated, after, False
            values.append(value)
            yield parameters, value
        elif cleared:
            return
        else:
            state, cleared = forget(state), True


@eqx.filter_jit
def _update(
    loss: Callable[[Any], Float[Array, ""]],
    model: Any,
    optimizer: optax.GradientTransformation,
    parameters: PyTree,
    state: optax.OptState,
) -> tuple[PyTree, optax.OptState, Float[Array, ""]]:
    def objective(parameters: PyTree) -> Float[Array, ""]:
        return loss(apply(parameters, model))

    if _searches(state):
        value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
    else:
        value, gradient = jax.value_and_grad(objective)(parameters)
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step counts with floats.
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=objective
        )
    return optax.apply_updates(parameters, updates), state, value


def _searches(state: optax.OptState) -> bool:
    """Whether the optimiser has a line search that keeps the next value and gradient."""
    return all(optax.tree.get(state, name) is not None for name in ("grad", "value"))


def _report_divergence(step: int) -> None:
    if step == 0:
        raise ValueError(
            "The loss is not finite before any training: the front end is unstable on this "
            "signal. Scale x towards a peak of 1, or start from milder parameters."
        )
    warnings.warn(
        f"The loss stopped being finite at step {step}, so fit returns the best model before "
        "that. Lower the learning rate to train further.",
        RuntimeWarning,
        stacklevel=4,
    )
