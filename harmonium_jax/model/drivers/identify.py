"""`identify`: learning a system online, from whole signals."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.numerics import constant_until_heard
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.model import pipeline, states
from harmonium_jax.model.adaptation import schedule
from harmonium_jax.model.drivers import ending, runs
from harmonium_jax.model.frozen import maps
from harmonium_jax.model.harmonium import Harmonium, check_model
from harmonium_jax.model.states import State


class Result(NamedTuple):
    """What `identify` found.

    Attributes:
        estimate: The prediction of `y`, each frame made before the filter learned from it.
        error: `y − estimate`, and zero where a sample was invalid.
        dependency_map: How surely each band depends on each source bin at each stage, from 0 to
            1, at the end of the signal.
        state: What was learned, for `simulate`, `model.taps` or a further `identify`.
        invalid_samples: How many samples were NaN, infinite, masked or wild: a lone target
            sample far beyond all others. They were not learned from.
    """

    estimate: Float[Array, " samples"]
    error: Float[Array, " samples"]
    dependency_map: Float[Array, "stages bands source_bins"]
    state: State
    invalid_samples: Int[Array, ""]


def identify(model: Harmonium, x: ArrayLike, y: ArrayLike, state: State | None = None) -> Result:
    """Learns, online, the system that turns `x` into `y`.

    No output sample depends on input that is `window_size` or more samples later. The function
    is pure, and works under `jit`, `vmap` and `grad`.

    Args:
        model: The settings.
        x: The input, (samples,) or (samples, channels).
        y: The target, (samples,) or (samples, 1). NaN or a mask marks a missing sample.
        state: An earlier result's state, to go on where it ended, at any sample. The outcome is
            that of one unbroken run, except in the earlier result's last `window_size` samples.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (16000,))
        >>> y = hj.systems.modulate(x)
        >>> result = hj.identify(hj.Harmonium(32, 16, 15), x, y)
        >>> bool(hj.metrics.modeling_error(y[8000:], result.error[8000:]) < -60)
        True
    """
    check_model(model)
    inputs, target = checks.as_pair(x, y, "x", "y")
    fresh, state = state is None, model.init(inputs.shape[1]) if state is None else state
    if is_traced(model, state, inputs, target):
        states.check_state(model, state)
        maps.check_size(model, state)
        estimate, error, state, invalid = _identify(model, state, inputs, target, fresh)
        return Result(estimate, error, model.dependency_map(state), state, invalid)

    run, signals = runs.Run(model, state), (np.asarray(inputs), np.asarray(target))
    aligned = np.concatenate([*run.late_estimates([signals])])[run.lateness :][: len(target)]
    found = aligned[:, 0], runs.error_of(signals[1], aligned), np.int32(run.invalid_samples)
    estimate, error, invalid = jax.device_put(found)
    return Result(estimate, error, run.dependency_map(), run.state, invalid)


@eqx.filter_jit
@on_any_mesh
def _identify(
    model: Harmonium, state: State, x: Array, y: Array, fresh: bool
) -> tuple[Array, Array, State, Array]:
    """A `fresh` state has nothing pending, so the number of hops is known and none is skipped."""
    states.check_state(model, state, x.shape[1])
    x = constant_until_heard(x)
    waiting: Any = 0 if fresh else state.num_pending
    state, hops, invalid = pipeline.enqueue(state._replace(num_pending=waiting), x, y, len(y))
    state, late, faults = schedule.advance(model, state, hops)

    def align(early: Array, last: Array) -> Array:
        whole = jnp.pad(early, (0, len(last)))
        whole = jax.lax.dynamic_update_slice_in_dim(whole, last, hops.num_hops * model.hop_size, 0)
        return jax.lax.dynamic_slice_in_dim(whole, model.latency + waiting, len(y))

    estimate, missing = map(align, (late.estimate, late.missing), ending.last_samples(model, state))
    return estimate, jnp.where(missing, 0, y - estimate), state, invalid + faults
