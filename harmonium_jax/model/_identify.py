"""Whole signals: `identify` learns a system online, and `simulate` runs what was learned."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.numerics import LARGEST_SAMPLE, total, zero_invalid
from harmonium_jax._internal.pieces import compile_step, is_traced, pad_samples
from harmonium_jax.detectors.selection import gather
from harmonium_jax.features import running
from harmonium_jax.model import _hop, _lanes
from harmonium_jax.model._hop import State
from harmonium_jax.model.harmonium import Harmonium


class Result(NamedTuple):
    """What `identify` found.

    Attributes:
        estimate: The prediction of `y`, each frame made before the filter learned from it.
        error: `y − estimate`.
        dependency_map: How surely each band depends on each source bin at each stage, from 0 to
            1, at the end of the signal.
        state: What was learned, for `simulate`, `model.taps` or a further `identify`.
        invalid_samples: How many samples were NaN or infinite. They counted as silence.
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
        y: The target, (samples,).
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

    Args:
        model: The model that made `state`.
        state: What it learned.
        x: The input, with as many channels as before. NaN and infinities count as silence.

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
        return _simulate(model, state, pad_samples(signal, padded))[: len(signal)]
    bucket = max(1 << (padded - 1).bit_length(), piece_size(model))
    output = _simulate(model, state, pad_samples(np.asarray(signal), bucket))
    return jax.device_put(np.asarray(output)[: len(signal)])


def piece_size(model: Harmonium) -> int:
    """Outside a transformation, signals go through in pieces, so that all lengths compile once."""
    return 1024 * model.filterbank.hop_size


def consume_piece(
    model: Harmonium, state: State, x: np.ndarray, y: np.ndarray
) -> tuple[State, Float[np.ndarray, " samples"], int]:
    """Takes up to `piece_size` samples. Returns the late estimate, and how many were invalid."""
    padded = (pad_samples(signal, piece_size(model)) for signal in (x, y))
    length = np.asarray(len(y), np.int32)
    state, estimate, done, invalid = compile_step(_consume)(model, state, *padded, length)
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
    return Result(estimate, zero_invalid(y)[0] - estimate, dependency_map, end, invalid_samples)


def _identify_in_pieces(model: Harmonium, state: State, x: np.ndarray, y: np.ndarray) -> Result:
    end, size, pieces, invalid_samples = state, piece_size(model), [], 0
    for start in range(0, len(y), size):
        end, late, invalid = consume_piece(model, end, x[start:][:size], y[start:][:size])
        pieces.append(late)
        invalid_samples += invalid
    tail, dependency_map = finish(model, end)
    estimate = np.concatenate([*pieces, tail])[model.latency + int(state.num_pending) :][: len(y)]
    error = np.where(np.abs(y) < LARGEST_SAMPLE, y, 0) - estimate
    put = jax.device_put
    return Result(put(estimate), put(error), dependency_map, end, put(np.int32(invalid_samples)))


def _consume(
    model: Harmonium, state: State, x: Array, y: Array, length: Int[Array, ""] | int
) -> tuple[State, Float[Array, " samples"], Int[Array, ""], Int[Array, ""]]:
    """Scans the whole hops. Returns the late estimate, how much of it is real, and the faults."""
    _hop.check_state(model, state, x.shape[1])
    state, hops, count, invalid = _hop.enqueue(state, x, y, length)
    state, estimate, _, failed = _hop.advance(model, state, hops, count)
    return state, estimate, count * hops.shape[1], invalid + failed


@eqx.filter_jit
def finish(model: Harmonium, state: State) -> tuple[Float[Array, " window"], Array]:
    """The estimate that is still inside the filterbank, and the map.

    The frames that reach past the end hold a cut-off target, so nothing is learned from them.
    """
    bank, lanes = model.filterbank, _hop.primary(state)
    x = pad_samples(state.pending[:, :-1], bank.window_size)
    _, spectra = bank.analyze_step(
        state.analysis[:, :-1], running.extend(model.features, state.features, x)[1]
    )
    past = state.history.in_order()[len(state.history.frames) - model.num_stages + 1 :]
    sources = gather(jnp.concatenate([past, spectra]), lanes.sources)
    estimate = _convolve(_lanes.blended_taps(model.filter, lanes), sources)
    return bank.synthesize_step(state.synthesis, estimate)[1], model.dependency_map(state)


@eqx.filter_jit
def _simulate(model: Harmonium, state: State, x: Float[Array, "samples ..."]) -> Array:
    x = x.reshape(len(x), -1)
    _hop.check_state(model, state, x.shape[1])
    bank, lanes = model.filterbank, _hop.primary(state)
    features = running.init(model.features, x.shape[1])
    spectra = bank.analyze(running.extend(model.features, features, zero_invalid(x)[0])[1])
    sources = jnp.pad(gather(spectra, lanes.sources), [(model.num_stages - 1, 0), (0, 0), (0, 0)])
    return bank.synthesize(_convolve(_lanes.taps(model.filter, lanes), sources))


def _convolve(
    taps: Complex[Array, "stages sources bands"], sources: Complex[Array, "history sources bands"]
) -> Complex[Array, "frames bands"]:
    """Filters the sources. Their first `stages − 1` frames only fill the memory."""
    frames = len(sources) - len(taps) + 1

    @jax.checkpoint
    def add_lag(estimate: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        start, tap = stage
        delayed = jax.lax.dynamic_slice_in_dim(sources, start, frames)
        return estimate + total((delayed * tap[None]).swapaxes(0, 1)), None

    zero = jnp.zeros_like(sources[:frames, 0])
    return jax.lax.scan(add_lag, zero, (jnp.arange(len(taps)), taps[::-1]))[0]
