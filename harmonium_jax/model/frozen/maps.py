"""A frozen model laid out over all source bins: its taps, and its dependency map."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.effort import Effort
from harmonium_jax._internal.numerics import without_gradient
from harmonium_jax._internal.pieces import compile_brief
from harmonium_jax.detectors import Fixed
from harmonium_jax.filterbank import Filterbank, analysis_window, transform
from harmonium_jax.model.frozen import usage
from harmonium_jax.model.frozen.freezing import Frozen, freeze
from harmonium_jax.model.settings import Settings
from harmonium_jax.model.states import State, primary

MAX_BYTES = 2**33  # More than this is a slip in the sizes, and would exhaust most machines.


def num_cells(model: Settings, state: State) -> int:
    *_, channels, bands = state.history.frames.shape
    return model.num_stages * bands * 2 * bands * channels


def check_size(model: Settings, state: State) -> None:
    """Refuses a model whose map is too large to be meant, before anything runs."""
    size = 4 * num_cells(model, state)
    if size > MAX_BYTES:
        raise ValueError(
            f"The dependency map would take {size / 2**30:.0f} GiB, and the limit is "
            f"{MAX_BYTES / 2**30:.0f} GiB: halve window_size and hop_size, and double num_stages "
            "to keep the memory, until it fits."
        )


def taps(model: Settings, frozen: Frozen) -> Complex[Array, "bands source_bins lags"]:
    channels = len(frozen.response.taps)
    simple = _across_bands(model.filterbank, frozen.response.taps, model.num_stages)
    mixed = _spread(frozen.taps, frozen.sources, channels)
    return jnp.where(frozen.linear[None, :, None], simple, mixed).transpose(1, 2, 0)


def dependency_map(
    model: Settings, state: State, effort: Effort
) -> Float[Array, "stages bands source_bins"]:
    """Only the gates have a gradient, and only a detector's map asks what the frozen model is."""
    if isinstance(model.detector, Fixed):
        return compile_brief(_lay_out, effort)(state, None)
    verdict = compile_brief(_verdict, effort)(*without_gradient((model, state)))
    return compile_brief(_lay_out, effort)(state, verdict)


def _verdict(model: Settings, state: State) -> tuple[Array, Array, usage.Usage]:
    frozen = freeze(model, state, hasty=True)
    return frozen.linear, frozen.explained, usage.measure(model, frozen, state.record)


def _lay_out(state: State, verdict: tuple[Array, Array, usage.Usage] | None) -> Array:
    """A gate is the higher of the frozen model's and, if the source is audible, the detector's."""
    filters, channels = primary(state), state.history.frames.shape[1]
    gates, sources = filters.gates, filters.sources
    bands, bins = jnp.arange(sources.shape[1], dtype=sources.dtype)[None], 2 * sources.shape[1]
    if verdict is not None:
        linear, explained, used = verdict
        slots, rows = len(sources), jnp.arange(len(used.audible), dtype=sources.dtype)[:, None]
        audible = jnp.take_along_axis(
            used.audible, jnp.where(linear[None], sources // bins, rows[:slots]), 0
        )
        own = jnp.minimum(rows, channels - 1) * bins + bands
        own = jnp.where(linear[None], own, jnp.pad(sources, [(0, len(rows) - slots), (0, 0)]))
        # In a linear band, a far source only carries what leaks from the band's own frequencies.
        leaks = linear[None] & ((sources - bands + 1) % bins > 2)
        gates = gates * (audible * jnp.where(leaks, explained[None], 1))[None]
        sources = jnp.where(leaks, sources - sources % bins + bands, sources)
        gates, sources = jnp.concatenate([gates, used.gates], 1), jnp.concatenate([sources, own])
    return _zeros(gates, channels).at[:, bands, sources].max(gates)


def _zeros(values: Array, channels: int) -> Array:
    stages, _, bands = values.shape
    return jnp.zeros((stages, bands, 2 * bands * channels), values.dtype)


def _spread(values: Array, sources: Int[Array, "sources bands"], channels: int) -> Array:
    """From (stages, slots, bands) to (stages, bands, source bins)."""
    return _zeros(values, channels).at[:, jnp.arange(sources.shape[1])[None], sources].add(values)


def _across_bands(
    bank: Filterbank, response: Float[Array, "channels taps"], num_stages: int
) -> Complex[Array, "stages bands source_bins"]:
    """The band filters that equal a time-invariant response exactly.

    A delay between two whole hops takes each sample from the two frames that hold it, by more from
    the nearer. So a delay of whole hops has a single tap.
    """
    hop, window = bank.hop_size, jnp.asarray(analysis_window(bank), response.dtype)
    position = jnp.arange(bank.window_size, dtype=jnp.int32)
    shift = position[:, None] - position[None]
    nearness = jnp.maximum(1 - jnp.abs(shift).astype(window.dtype) / hop, 0)
    other = jnp.pad(window, hop)[position[None] + jnp.where(shift >= 0, 2 * hop, 0)]
    total = nearness * window[None] ** 2 + (1 - nearness) * other**2
    share = window[:, None] * nearness * window[None] / jnp.where(nearness > 0, total, 1)

    def one_lag(lag: Int[Array, ""]) -> Complex[Array, "bands source_bins"]:
        delayed = response.at[:, shift + lag * hop].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        rows = transform(bank, (delayed * share[None]).swapaxes(1, 2)).swapaxes(1, 2)
        real, imag = transform(bank, jnp.stack([rows.real, rows.imag]))
        direct, mirrored = real.conj() + 1j * imag.conj(), (real + 1j * imag)[..., ::-1]
        matrices = jnp.concatenate([direct, mirrored], axis=-1) / (2 * bank.num_bands)
        return matrices.swapaxes(0, 1).reshape(bank.num_bands, -1)

    return jax.lax.map(one_lag, jnp.arange(num_stages, dtype=jnp.int32))
