"""`identify`: learning a system online, from whole signals."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.derivative import call_differentiated, is_only_differentiated
from harmonium_jax._internal.garbage import collected_later
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.model import states
from harmonium_jax.model.drivers import runs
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
        invalid_samples: How many samples were NaN, infinite or masked. They were not learned from.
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
    state = model.init(inputs.shape[1]) if state is None else state
    if is_traced(model, state, inputs, target):
        states.check_state(model, state)
        maps.check_size(model, state)
        bare = is_only_differentiated(model, state, inputs, target)
        whole = _identify_differentiated if bare else _identify_traced
        return whole(model, state, inputs, target)

    run, signals = runs.Run(model, state), (np.asarray(inputs), np.asarray(target))
    estimate = np.concatenate([*run.late_estimates([signals])])[run.lateness :][: len(target)]
    put, error = jax.device_put, runs.error_of(*signals, estimate)
    invalid_samples = put(np.int32(run.invalid_samples))
    return Result(put(estimate), put(error), run.dependency_map, run.state, invalid_samples)


@collected_later()
@eqx.filter_jit
@on_any_mesh
def _identify_traced(model: Harmonium, state: State, x: Array, y: Array) -> Result:
    end, late, done, invalid_samples = runs.consume(model, state, x, y, len(y))
    return Result(*_conclude(model, end, state.num_pending, late, done, x, y), end, invalid_samples)


def _identify_differentiated(model: Harmonium, state: State, x: Array, y: Array) -> Result:
    """The same as two programs, each with its own effort."""
    effort, last_effort = runs.efforts(model, state)
    gaps = runs.has_gaps(state, *jax.lax.stop_gradient((x, y)))
    end, late, done, invalid_samples = call_differentiated(
        runs.consume if gaps else runs.consume_valid, effort, model, state, x, y, np.int32(len(y))
    )
    estimate, error, dependency_map = call_differentiated(
        _conclude, last_effort, model, end, state.num_pending, late, done, x, y
    )
    return Result(estimate, error, dependency_map, end, invalid_samples)


def _conclude(
    model: Harmonium, end: State, num_pending: Array, late: Array, done: Array, x: Array, y: Array
) -> tuple[Array, Array, Array]:
    """The estimate, in line with `y` and with its last frames, the error and the map."""
    tail, dependency_map = runs.finish(model, end)
    late = jax.lax.dynamic_update_slice_in_dim(jnp.pad(late, (0, len(tail))), tail, done, 0)
    estimate = jax.lax.dynamic_slice_in_dim(late, model.latency + num_pending, len(y))
    return estimate, runs.error_of(x, y, estimate), dependency_map
