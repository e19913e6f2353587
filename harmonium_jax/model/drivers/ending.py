"""The last frames of a signal, which reach past its end.

They hold a cut-off target, so nothing is learned from them. The band filters predict them with
their present taps. Those are only right for input like the last, so the input goes on by linear
prediction, which keeps its spectrum.

It does not keep what held between channels: that one was nearly a copy, a sum or a function of
others. The taps may be huge in such unexcited directions. So several channels go through the frozen
model, which is regularised, and causal where the system is time-invariant. It compiles for longer.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from harmonium_jax._internal.numerics import SILENCE
from harmonium_jax.features import running
from harmonium_jax.model import states
from harmonium_jax.model.bands import filtering
from harmonium_jax.model.frozen import freezing
from harmonium_jax.model.memory import accumulating, learning, monitoring
from harmonium_jax.model.settings import Settings

_MOST_SAMPLES = 384  # That the prediction rests on. Its order is half of them.
_ROUNDING = 1e-7  # Of the input's energy. A prediction error below it is not predicted further.


def last_samples(
    model: Settings, state: states.State
) -> tuple[Float[Array, " window"], Bool[Array, " window"]]:
    """The estimate that is still inside the filterbank, and where the target is missing there."""
    bank, front_end = model.filterbank, learning.running_model(model, state.learner).features
    pending = monitoring.fill(state.monitor, state.pending, state.pending_invalid)[:, :-1]
    past = jnp.concatenate(
        [accumulating.latest(state.record.current)[bank.latency :], state.analysis]
    )
    known = jnp.concatenate([past[:, : pending.shape[1]], pending])
    latest = jax.lax.dynamic_slice_in_dim(known, state.num_pending, len(past))[-_MOST_SAMPLES:]
    future = jax.vmap(functools.partial(_continued, length=bank.window_size), 1, 1)(latest)
    x = jnp.pad(pending, [(0, bank.window_size), (0, 0)])
    x = jax.lax.dynamic_update_slice_in_dim(x, future, state.num_pending, 0)[: bank.window_size]
    _, channels, _ = running.extend(front_end, state.features, x)

    if channels.shape[1] == 1:
        estimate = _by_present_taps(model, state, channels)
    else:
        frozen = freezing.freeze(model, state, hasty=True)
        estimate = freezing.predict(model, frozen, jnp.concatenate([past[:, :-1], channels]))
    missing = jnp.concatenate([state.missing, state.pending_invalid.any(axis=1)])
    return bank.synthesize_step(state.synthesis, estimate)[1], missing


def _by_present_taps(
    model: Settings, state: states.State, x: Float[Array, "window 1"]
) -> Complex[Array, "frames bands"]:
    _, spectra = model.filterbank.analyze_step(state.analysis[:, :-1], x)
    offsets = jnp.where(state.monitor.has_offset, state.centre, 0)
    history = state.history.in_order()[len(state.history.frames) - model.num_stages + 1 :]
    sources = jnp.concatenate([history, spectra - offsets[None, :-1]])
    return filtering.coast(model.filter, states.primary(state), sources) + offsets[None, -1]


def _continued(signal: Float[Array, " samples"], length: int) -> Float[Array, " length"]:
    """What follows, by Burg's method, whose predictor is always stable."""
    mean, order = signal.mean(), max(len(signal) // 2, 1)
    signal, time = signal - mean, jnp.arange(len(signal), dtype=jnp.int32)
    floor = _ROUNDING * (signal**2).sum() + SILENCE

    def raise_order(rows: Array, stage: Array) -> tuple[Array, None]:
        """The rows are the forward errors and their polynomial, and then the backward ones."""
        rows = jnp.stack([rows[0], jnp.pad(rows[1, :, :-1], [(0, 0), (1, 0)])])
        errors = jnp.where(time[None] > stage, rows[:, 0], 0)
        reflection = 2 * (errors[0] * errors[1]).sum() / ((errors**2).sum() + floor)
        return rows - reflection * rows[::-1], None

    def predict(latest: Array, _: Any) -> tuple[Array, Array]:
        sample = -(polynomial * latest).sum()
        return jnp.append(sample, latest[:-1]), sample

    start = jnp.stack([jnp.stack([signal, (time == 0).astype(signal.dtype)])] * 2)
    rows = jax.lax.scan(jax.checkpoint(raise_order, prevent_cse=False), start, time[:order])[0]
    polynomial = jnp.append(rows[0, 1], 0)[1 : order + 1]
    return mean + jax.lax.scan(predict, signal[::-1][:order], length=length)[1]
