"""Whole signals: `identify` learns a system online, and `simulate` runs what was learned."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.numerics import LARGEST_SAMPLE, zero_invalid
from harmonium_jax._internal.pieces import compile_step, cut, is_traced, pad_samples
from harmonium_jax.features import running
from harmonium_jax.model import _adapt, _frozen, _hop, _learner, _maps, _monitor, _record, _state
from harmonium_jax.model._state import State
from harmonium_jax.model.harmonium import Harmonium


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
    _check_model(model)
    inputs, target = checks.as_pair(x, y, "x", "y")
    state = model.init(inputs.shape[1]) if state is None else state
    if is_traced(model, state, inputs, target):
        return _identify_traced(model, state, inputs, target)
    return _identify_in_pieces(model, state, np.asarray(inputs), np.asarray(target))


def simulate(model: Harmonium, state: State, x: ArrayLike) -> Float[Array, " samples"]:
    """The output of the learned system for a new input, from rest, with its taps frozen.

    It includes the operating point. If the system was not at zero input when it was first seen,
    it rests at that point. Where the training input excited nothing, the model predicts little.

    Args:
        model: The model that made `state`.
        state: What it learned.
        x: The input, with as many channels as before. NaN and infinities count as rest.

    Example:
        >>> x, x_new = jax.random.normal(jax.random.key(0), (2, 16000))
        >>> model = hj.Harmonium(32, 16, 15)
        >>> state = hj.identify(model, x, hj.systems.modulate(x)).state
        >>> y_new = hj.simulate(model, state, x_new)
        >>> bool(jnp.allclose(y_new, hj.systems.modulate(x_new), atol=0.01))
        True
    """
    _check_model(model)
    signal = checks.as_signal(x, "x")
    padded = len(signal) + model.filterbank.window_size
    if is_traced(model, state, signal):
        return _simulate(model, state, pad_samples(signal, padded), len(signal))[: len(signal)]
    bucket = max(1 << (padded - 1).bit_length(), piece_size(model))
    output = _simulate(
        model, state, pad_samples(np.asarray(signal), bucket), np.asarray(len(signal), np.int32)
    )
    return jax.device_put(np.asarray(output)[: len(signal)])


def piece_size(model: Harmonium) -> int:
    """Outside a transformation, signals go through in pieces, so that all lengths compile once."""
    return 1024 * model.filterbank.hop_size


def consume_piece(
    model: Harmonium, state: State, length: int, x: np.ndarray, y: np.ndarray
) -> tuple[State, Float[np.ndarray, " samples"], int]:
    """Takes a piece of `piece_size`. Returns the late estimate, and the invalid samples' count."""
    count = np.asarray(length, np.int32)
    state, estimate, done, invalid = compile_step(_consume)(model, state, x, y, count)
    return state, np.asarray(estimate)[: int(done)], int(invalid)


def _check_model(model: Harmonium) -> None:
    if not isinstance(model, Harmonium):
        raise TypeError(f"model is a {type(model).__name__}: pass an hj.Harmonium first.")


@eqx.filter_jit
def _identify_traced(model: Harmonium, state: State, x: Array, y: Array) -> Result:
    end, estimate, done, invalid_samples = _consume(model, state, x, y, len(y))
    tail, dependency_map = finish(model, end)
    estimate = jax.lax.dynamic_update_slice_in_dim(jnp.pad(estimate, (0, len(tail))), tail, done, 0)
    estimate = jax.lax.dynamic_slice_in_dim(estimate, model.latency + state.num_pending, len(y))
    return Result(estimate, error_of(x, y, estimate), dependency_map, end, invalid_samples)


def _identify_in_pieces(model: Harmonium, state: State, x: np.ndarray, y: np.ndarray) -> Result:
    end, pieces, invalid_samples = state, [], 0
    for length, piece in cut(piece_size(model), x, y):
        end, late, invalid = consume_piece(model, end, length, *piece)
        pieces.append(late)
        invalid_samples += invalid
    tail, dependency_map = finish(model, end)
    estimate = np.concatenate([*pieces, tail])[model.latency + int(state.num_pending) :][: len(y)]
    error, put = error_of(x, y, estimate), jax.device_put
    return Result(put(estimate), put(error), dependency_map, end, put(np.int32(invalid_samples)))


def error_of(x: Any, y: Any, estimate: Any) -> Any:
    """`y − estimate`, and zero where a sample is invalid. NumPy arrays stay on the host."""
    xp = np if isinstance(estimate, np.ndarray) else jnp
    valid = (abs(x) < LARGEST_SAMPLE).all(axis=1) & (abs(y) < LARGEST_SAMPLE)
    return xp.where(valid, y - estimate, 0)


def _consume(
    model: Harmonium, state: State, x: Array, y: Array, length: Int[Array, ""] | int
) -> tuple[State, Float[Array, " samples"], Int[Array, ""], Int[Array, ""]]:
    """Scans the whole hops. Returns the late estimate, how much of it is real, and the faults."""
    _state.check_state(model, state, x.shape[1])
    _maps.check_size(model, state)
    state, hops, invalid = _hop.enqueue(state, x, y, length)
    state, estimate, _, failed = _adapt.advance(model, state, hops)
    return state, estimate, jnp.asarray(hops.num_hops * model.hop_size), invalid + failed


@eqx.filter_jit
def finish(model: Harmonium, state: State) -> tuple[Float[Array, " window"], Array]:
    """The estimate that is still inside the filterbank, and the map.

    The frames that reach past the end hold a cut-off target, so the frozen model predicts them.
    """
    bank, frozen = model.filterbank, _frozen.freeze(model, state)
    front_end = _learner.running_model(model, state.learner).features
    pending = _monitor.fill(state.monitor, state.pending, state.pending_invalid)[:, :-1]
    _, pending, _ = running.extend(front_end, state.features, pending)
    past = _record.latest(state.record.current)[bank.latency :, :-1]
    known = jnp.concatenate([past, state.analysis[:, :-1], pending])
    channels = _mirror(known, len(known) - len(pending) + state.num_pending, bank.latency)
    estimate = _frozen.predict(model, frozen, channels)
    tail = bank.synthesize_step(state.synthesis, estimate)[1]
    return tail, _maps.dependency_map(model, state, frozen)


def _mirror(signal: Float[Array, "samples channels"], end: Int[Array, ""], more: int) -> Array:
    """Goes on from `end` with the same value and slope: a step there would leak into all bands."""
    time = jnp.arange(len(signal) + more, dtype=end.dtype)
    mirrored = signal[jnp.clip(end - 1 - jnp.abs(end - 1 - time), 0)]
    return jnp.where((time < end)[:, None], mirrored, 2 * signal[end - 1][None] - mirrored)


@eqx.filter_jit
def _simulate(
    model: Harmonium, state: State, x: Float[Array, "samples ..."], length: Int[Array, ""] | int
) -> Array:
    x = x.reshape(len(x), -1)
    _state.check_state(model, state, x.shape[1])
    bank, frozen, monitor = model.filterbank, _frozen.freeze(model, state), state.monitor
    level = jnp.where(monitor.has_offset, monitor.mean[:-1], 0)
    x, invalid = zero_invalid(pad_samples(x, len(x) + -len(x) % bank.hop_size))
    x = jnp.where(invalid, level[None, : x.shape[1]], x)
    front_end = model.front_end(state)
    _, channels, _ = running.extend(front_end, running.init(front_end, x.shape[1]), x)
    rest = jnp.where(frozen.response.from_rest, 0, level)
    # Where the inputs swing about zero, a rectifier's channel has a mean that is not its rest.
    about_zero = (monitor.mean**2 < jnp.diagonal(monitor.covariance))[: x.shape[1]].all()
    rest = jnp.where(about_zero & (jnp.arange(len(rest)) >= x.shape[1]), 0, rest)
    past = jnp.broadcast_to(rest, (model.num_stages * bank.hop_size + bank.latency, len(rest)))
    channels = _mirror(jnp.concatenate([past, channels]), jnp.asarray(len(past) + length), 0)
    return bank.synthesize(_frozen.predict(model, frozen, channels))
