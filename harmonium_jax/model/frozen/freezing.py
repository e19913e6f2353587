"""The model that a state stands for, with its taps frozen.

Each band is served by its adaptive filter or by the time-invariant response, which is the simpler
explanation. The band filter has to earn its place, on the last samples and on the last loud ones:
with its present taps, and with the errors that it made there before each update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from harmonium_jax._internal.numerics import SILENCE, power, safe_divide, sum_first
from harmonium_jax._internal.transforms import convolve
from harmonium_jax.detectors.selection import gather
from harmonium_jax.model.bands import filtering
from harmonium_jax.model.frozen import invariant
from harmonium_jax.model.frozen.invariant import Response
from harmonium_jax.model.memory import accumulating
from harmonium_jax.model.settings import Settings, is_prescribed
from harmonium_jax.model.states import State, primary

# A system is not time-invariant if the band filters leave this share of the response's error.
_SYSTEM_MARGIN = 0.9
# Their present taps alone are enough if they leave this share, which no overfitting would.
_CLEAR_MARGIN = 0.1
_BAND_MARGIN = 0.5  # In a time-invariant system, one band's filter needs this.
_OVERRULED = 2.0  # In any system, a band's filter is set aside at this many times the error.
# A response is excused this many times the error that its own noise explains, within these shares
# of the target. The lower is as good as float32 allows.
_EXCUSED, _EXACT, _MOST_EXCUSED = 2.0, 1e-5, 1e-2
_ROUNDING = 1e-10  # Of a block's whole energy, its offset included.
_LATE_BLOCKS = 4  # Statistics that missed the start of the run are used after this many.


class Frozen(NamedTuple):
    """`response` serves the `linear` bands, where it explains the share `explained` of the target.

    The others have `taps`, on `sources`, and add `intercept` to each frame.
    """

    response: Response
    taps: Complex[Array, "stages sources bands"]
    sources: Int[Array, "sources bands"]
    intercept: Complex[Array, " bands"]
    linear: Bool[Array, " bands"]
    explained: Float[Array, " bands"]


def freeze(model: Settings, state: State, hasty: bool = False) -> Frozen:
    """In haste it skips what matters only for input unlike the last, such as the filter's prior."""
    statistics, filters, has_offset = state.record, primary(state), state.monitor.has_offset
    taps = filtering.taps(model.filter, filters, with_prior=not hasty)
    prescribed = is_prescribed(model)
    if prescribed:
        response = invariant.silence(statistics)
    elif state.learner is not None:
        inputs, share = state.pending.shape[1] - 1, state.learner.usual_share
        response = invariant.solve_hedged(
            statistics, state.learner.plain, has_offset, hasty, inputs, share, state.learner.muted
        )
    else:
        response = invariant.solve(statistics, has_offset, hasty)

    blocks = jax.tree.map(lambda *both: jnp.stack(both), statistics.loud, statistics.current)
    past, hops = (
        accumulating.num_past(statistics.current),
        jnp.arange(len(statistics.current.errors)),
    )
    # The first frames of a run reach back to before its start.
    earliest = past - blocks.number * len(hops)
    counted = (hops[None] >= earliest[:, None]) & (hops[None] < blocks.num_hops[:, None])

    def over_frames(values: Array) -> Array:
        return jnp.where(counted[..., None], values, 0).sum(axis=(0, 1))

    def residuals(signals: Array) -> tuple[Array, Array, Array]:
        signals = signals.reshape(-1, signals.shape[-1])
        target, simple, mixed = _predict(model, response, taps, filters.sources, signals)
        return target, target - simple, target - mixed

    target, simple, mixed = jax.vmap(residuals)(blocks.samples)
    frames = counted.sum()
    weight = jnp.where(has_offset, 1 / jnp.maximum(frames, 1).astype(float), 0)
    target_mean, intercept = (over_frames(x) * weight.astype(x.dtype) for x in (target, mixed))
    errors = target - target_mean[None, None], simple, mixed - intercept[None, None]
    energies = [over_frames(power(error)) for error in errors] + [over_frames(blocks.errors)]
    energy, simple, frozen, online = jax.lax.stop_gradient(energies)

    allowed = jnp.clip(
        _EXCUSED * jax.lax.stop_gradient(response.uncertainty), _EXACT, _MOST_EXCUSED
    )
    rounding = _ROUNDING * power(jax.lax.stop_gradient(target)).sum() + SILENCE
    exact, worse = allowed * energy.sum() + rounding, jnp.maximum(frozen, online)
    enough = frames > 2 * np.prod(taps.shape[:2]).item() - accumulating.hops_before(
        statistics.current
    )
    varying = jnp.minimum(worse, simple).sum() + exact < _SYSTEM_MARGIN * simple.sum()
    varying |= enough & (jnp.minimum(frozen, simple).sum() + exact < _CLEAR_MARGIN * simple.sum())
    overruled = ~(frozen <= _OVERRULED * simple + exact)
    linear = jnp.where(varying | prescribed, overruled, ~(worse + exact < _BAND_MARGIN * simple))
    usable = ~statistics.late | (statistics.current.number >= _LATE_BLOCKS)
    return Frozen(
        response=response,
        taps=jnp.where((linear & usable)[None, None], 0, taps),
        sources=filters.sources,
        intercept=intercept,
        linear=linear & usable,
        explained=jnp.clip(safe_divide(energy - simple, energy), 0, 1),
    )


def predict(
    model: Settings, frozen: Frozen, channels: Float[Array, "samples channels"]
) -> Complex[Array, "frames bands"]:
    """The target's spectra. The first samples, as many as a block's past, only fill the memory."""
    signals = jnp.pad(channels, [(0, 0), (0, 1)])
    _, simple, mixed = _predict(model, frozen.response, frozen.taps, frozen.sources, signals)
    return jnp.where(frozen.linear[None], simple, mixed + frozen.intercept[None])


def _predict(
    model: Settings,
    response: Response,
    taps: Complex[Array, "stages sources bands"],
    sources: Int[Array, "sources bands"],
    signals: Float[Array, "samples signals"],
) -> tuple[Array, Array, Array]:
    """The spectra of the target, and of what the response and the band filters make of it."""
    bank = model.filterbank
    simple = convolve(signals[:, :-1], response.taps) + response.offset
    signals = jnp.concatenate([signals, simple[:, None]], axis=1)[bank.hop_size :]
    _, spectra = bank.analyze_step(signals[: bank.latency], signals[bank.latency :])
    target, simple = spectra[len(taps) - 1 :, -2], spectra[len(taps) - 1 :, -1]
    return target, simple, filter_bands(taps, gather(spectra[:, :-2], sources))


def filter_bands(
    taps: Complex[Array, "stages sources bands"], sources: Complex[Array, "history sources bands"]
) -> Complex[Array, "frames bands"]:
    """Filters the sources. Their first `stages − 1` frames only fill the memory."""
    frames = len(sources) - len(taps) + 1

    @jax.checkpoint
    def add_lag(estimate: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        start, tap = stage
        delayed = jax.lax.dynamic_slice_in_dim(sources, start, frames)
        return estimate + sum_first((delayed * tap[None]).swapaxes(0, 1)), None

    zero = jnp.zeros_like(sources[:frames, 0])
    return jax.lax.scan(add_lag, zero, (jnp.arange(len(taps)), taps[::-1]))[0]
