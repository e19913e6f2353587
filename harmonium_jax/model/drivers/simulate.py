"""`simulate`: what a model has learned, run on new input."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.numerics import zero_invalid
from harmonium_jax._internal.pieces import compile_brief, is_traced, pad_samples
from harmonium_jax.features import running
from harmonium_jax.model import states
from harmonium_jax.model.drivers.runs import piece_size
from harmonium_jax.model.frozen import freezing
from harmonium_jax.model.harmonium import Harmonium, check_model
from harmonium_jax.model.states import State


def simulate(model: Harmonium, state: State, x: ArrayLike) -> Float[Array, " samples"]:
    """The output of the learned system for a new input, from rest, with its taps frozen.

    It includes the operating point. If the system was not at zero input when it was first seen,
    it rests at that point. Where the training input excited nothing, the model predicts little.

    It often does not run the taps of the model's `filter`. In each band where one time-invariant
    response, fitted by ridge regression, predicts as well, that response serves instead: on a
    linear system, in all. Only a model with `Fixed(map)` always runs its filter's own taps.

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
    check_model(model)
    signal = checks.as_signal(x, "x")
    length, padded = np.int32(len(signal)), len(signal) + model.window_size
    if is_traced(model, state, signal):
        return _simulate(model, state, pad_samples(signal, padded), length)[: len(signal)]
    bucket = max(1 << (padded - 1).bit_length(), piece_size(model))
    output = _simulate(model, state, pad_samples(np.asarray(signal), bucket), length)
    return jax.device_put(np.asarray(output)[: len(signal)])


@compile_brief
def _simulate(
    model: Harmonium, state: State, x: Float[Array, "samples ..."], length: Int[Array, ""]
) -> Float[Array, " padded"]:
    x = x.reshape(len(x), -1)
    states.check_state(model, state, x.shape[1])
    bank, frozen, monitor = model.filterbank, freezing.freeze(model, state), state.monitor
    level = jnp.where(monitor.has_offset, monitor.mean[:-1], 0)
    x, invalid = zero_invalid(pad_samples(x, len(x) + -len(x) % bank.hop_size))
    x = jnp.where(invalid, level[None, : x.shape[1]], x)
    front_end = model.front_end(state)
    _, channels, _ = running.extend(front_end, running.init(front_end, x.shape[1]), x)

    rest = jnp.where(frozen.response.from_rest, 0, level)
    # Where the inputs swing about zero, a rectifier's channel has a mean that is not its rest.
    about_zero = (monitor.mean**2 < jnp.diagonal(monitor.covariance))[: x.shape[1]].all()
    resting = running.from_rest(front_end, rest[None, : x.shape[1]])[0]
    resting = jnp.where(monitor.has_offset, zero_invalid(resting)[0], 0)
    rest = jnp.where(about_zero & (jnp.arange(len(rest)) >= x.shape[1]), resting, rest)
    past = jnp.broadcast_to(rest, (model.num_stages * bank.hop_size + bank.latency, len(rest)))
    # A state of format version 1 ends on silence, as it did when it was saved.
    end = len(past) + jnp.where(state.record.late & ~monitor.has_offset, len(x), length)
    channels = _mirror(jnp.concatenate([past, channels]), end)
    return bank.synthesize(freezing.predict(model, frozen, channels))


def _mirror(signal: Float[Array, "samples channels"], end: Int[Array, ""]) -> Array:
    """Goes on from `end` with the same value and slope: a step there would leak into all bands."""
    time = jnp.arange(len(signal), dtype=end.dtype)
    mirrored = signal[jnp.clip(end - 1 - jnp.abs(end - 1 - time), 0)]
    return jnp.where((time < end)[:, None], mirrored, 2 * signal[end - 1][None] - mirrored)
