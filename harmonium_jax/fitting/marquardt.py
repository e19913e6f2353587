"""Levenberg-Marquardt on a front end's arrays, for the error of the best fixed band filters.

The filters are solved anew at each point (variable projection), and the Jacobian is Kaufman's:
the change of the estimate with the taps held, less what other taps could make of that change.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from harmonium_jax._internal.marquardt import damped_step
from harmonium_jax._internal.numerics import HIGHEST, SILENCE, power
from harmonium_jax.fitting import losses
from harmonium_jax.fitting.least_squares import projection
from harmonium_jax.fitting.parameters import apply

MAX_PARAMETERS = 2_000
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-7  # The Jacobian is in float32.
_EVENNESS = 1e-2  # Of the mean curvature. It holds a parameter that has no effect yet.
_TOLERANCE = 0.002  # In dB a step.
_DIRECTIONS_AT_ONCE = 8


def iterates(loss: losses.Loss, model: Any, parameters: PyTree) -> Iterator[tuple[PyTree, float]]:
    """The start and each step with its loss, while steps gain."""
    flat, unravel = ravel_pytree(parameters)
    if flat.size > MAX_PARAMETERS:
        raise ValueError(
            f"train selects {flat.size} numbers, and Levenberg-Marquardt takes {MAX_PARAMETERS}: "
            "train fewer, or leave optimizer out."
        )
    damping, value, gain = _FIRST_DAMPING, float(evaluate(loss, model, parameters)), np.inf
    yield parameters, value

    def propose(damping: float) -> tuple[Array, float]:
        scales = curvature.diagonal() + _EVENNESS * curvature.diagonal().mean() + SILENCE
        change = np.linalg.solve(curvature + damping * np.diag(scales), descent)
        moved = jnp.asarray(np.asarray(flat) + change, flat.dtype)
        return moved, float(evaluate(loss, model, unravel(moved)))

    while gain > _TOLERANCE:
        curvature, descent = (
            np.asarray(each, float) for each in _equations(loss, model, parameters)
        )
        moved, lower, damping = damped_step(propose, value, damping, _LEAST_DAMPING)
        if moved is None:
            return
        flat, parameters, gain, value = moved, unravel(moved), value - lower, lower
        yield parameters, value


@eqx.filter_jit
def evaluate(loss: Callable[[Any], Array], model: Any, parameters: PyTree) -> Float[Array, ""]:
    return loss(apply(parameters, model))


@eqx.filter_jit
def _equations(loss: losses.Loss, model: Any, parameters: PyTree) -> tuple[Array, Array]:
    """`JᵀJ` and `Jᵀe`. The loss is a mean of decibels, so each signal counts over its own error."""
    flat, unravel = ravel_pytree(parameters)
    start = losses.first_full_frame(model)

    def of_signal(signal: tuple[Array, losses.Bands]) -> tuple[Array, Array]:
        x, bands = signal
        sources, push = jax.linearize(
            lambda flat: losses.band_sources(apply(unravel(flat), model), x, bands).T, flat
        )
        changes = jax.lax.map(
            push, jnp.eye(flat.size, dtype=flat.dtype), batch_size=_DIRECTIONS_AT_ONCE
        )

        def of_band(band: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            error, slopes = projection(*band, model.num_stages, start)
            products = jnp.matmul(slopes.conj(), jnp.vstack([slopes, error]).T, precision=HIGHEST)
            return products[:, :-1].real, products[:, -1].real, power(error).sum()

        each = jax.lax.map(of_band, (sources, changes.swapaxes(0, 1), bands.target.T))
        curvature, descent, energy = (
            jnp.tensordot(bands.weights, s, 1, precision=HIGHEST) for s in each
        )
        return curvature / (energy + SILENCE), descent / (energy + SILENCE)

    curvature, descent = jax.lax.map(of_signal, (loss.x, loss.targets))
    return curvature.sum(axis=0), descent.sum(axis=0)
