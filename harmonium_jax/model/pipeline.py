"""The way of a model's hops through features, analysis, filter, synthesis and the statistics."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from harmonium_jax._internal import queue
from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import power, zero_invalid
from harmonium_jax._internal.ring import Ring
from harmonium_jax._internal.scan import Periodic, run_if, scan_hops, stored
from harmonium_jax._internal.stacked import Stacked
from harmonium_jax.detectors.base import Fixed
from harmonium_jax.features import running
from harmonium_jax.filterbank import Filterbank, cut_frames, transform, untransform
from harmonium_jax.filters import AbstractFilter
from harmonium_jax.filters.settings import for_bands
from harmonium_jax.model.bands import filtering, searching
from harmonium_jax.model.memory import accumulating, monitoring, outliers
from harmonium_jax.model.settings import Settings
from harmonium_jax.model.states import State

_ROUNDING = 1e-12  # As a share of an offset's power.
_CENTRE_MEMORY = 100  # In frames. The operating point follows a drift that is slower than this.
_YOUNG_FRAMES = 2  # Until it has seen this many, a filter predicts worse than the mean.


class Hops(NamedTuple):
    """The inputs and the target, with zeros where they are `invalid`. `num_hops` are real."""

    samples: Float[Array, "hops hop given"]
    invalid: Bool[Array, "hops hop given"]
    num_hops: Int[Array, ""] | int


class Late(NamedTuple):
    """Results that are `latency` late. The error is zero where the target is `missing`."""

    estimate: Float[Array, " samples"]
    error: Float[Array, " samples"]
    missing: Bool[Array, " samples"]


class _Frame(NamedTuple):
    """`heard` says which signals count, and `pace` how fast their centre follows them."""

    spectra: Complex[Array, "*frames signals bands"]
    missing: Bool[Array, "*frames window"]
    heard: Bool[Array, "*frames signals"]
    has_offset: Bool[Array, "*frames"]
    pace: Float[Array, "*frames"]


class _Memory(NamedTuple):
    centre: Complex[Array, "signals bands"]
    history: Ring
    lanes: filtering.BandFilters
    search: searching.Search | None


def enqueue(
    state: State,
    x: Float[Array, "samples inputs"],
    y: Float[Array, " samples"],
    length: Int[Array, ""] | int,
) -> tuple[State, Hops, Int[Array, ""]]:
    """Joins the pending samples to the first `length` new ones, and counts the invalid ones.

    What is left over stays pending. If both numbers are Python's, so is the number of hops.
    """
    new = zero_invalid(jnp.concatenate([x, y[:, None]], axis=1))
    (pending, invalid), num_pending, hops, count = queue.append(
        (state.pending, state.pending_invalid), state.num_pending, new, 0, length
    )
    if isinstance(state.num_pending, int) and isinstance(length, int):
        count = (state.num_pending + length) // len(pending)
    state = state._replace(pending=pending, pending_invalid=invalid, num_pending=num_pending)
    return state, Hops(hops[0], hops[1], count), new[1].any(axis=1).sum(dtype=jnp.int32)


def advance(
    model: Settings, state: State, hops: Hops
) -> tuple[State, Late, Bool[Array, "hops hop given"], Int[Array, ""]]:
    """Takes in the hops. Only the front end and the filter go frame by frame.

    Also returns the invalid samples with the wild ones among them, and counts the new faults: wild
    samples, and the front end's failures.
    """
    bank, count = model.filterbank, hops.num_hops
    hop, overlap = bank.hop_size, bank.window_size // bank.hop_size
    watchers = state.features, state.monitor, state.ranges
    (features, monitor, ranges), (signals, notes, invalid, faults) = scan_hops(
        functools.partial(_prepare, model), watchers, hops[:2], count
    )
    signals = signals.reshape(-1, signals.shape[-1])
    if state.learner is not None:
        notes = notes._replace(copied=notes.copied | state.learner.muted[None])
    # A target sample is as good as missing when its input is.
    missing = jnp.concatenate([state.missing, invalid.any(axis=-1).ravel()])
    frames = _frames(bank, bank.analyze_step(state.analysis, signals)[1], missing, notes)
    memory = _Memory(state.centre, state.history, state.lanes, state.search)
    memory, (estimate, errors) = scan_hops(
        functools.partial(_frame, model), memory, frames, count, _detections(model, state)
    )
    unfinished, output = bank.synthesize_step(state.synthesis, estimate)

    signals = jnp.concatenate([state.analysis, signals])
    late, guessed = signals[: len(output)], missing[: len(output)]
    mature = jnp.repeat(notes.num_hops >= 2 * overlap + _YOUNG_FRAMES, hop)
    filled = late.at[:, -1].set(jnp.where(guessed & mature, output, late[:, -1]))
    first = ((notes.num_hops < overlap) & (jnp.arange(len(errors)) < count)).sum(dtype=jnp.int32)
    statistics = accumulating.extend(
        state.record, filled.reshape(len(errors), hop, -1), errors, first, count
    )

    def buffer(signal: Array) -> Array:
        """Skipped hops add nothing, so a buffer is what follows the last real sample."""
        return jax.lax.dynamic_slice_in_dim(signal, count * hop, bank.latency)

    state = state._replace(
        features=features,
        monitor=monitor,
        ranges=ranges,
        analysis=buffer(signals),
        missing=buffer(missing),
        synthesis=buffer(jnp.concatenate([output, unfinished])),
        record=statistics,
        **memory._asdict(),
    )
    error = jnp.where(guessed, 0, late[:, -1] - output)
    return state, Late(output, error, guessed), invalid, faults.sum(dtype=jnp.int32)


def _prepare(model: Settings, memory: Any, hop: tuple[Array, Array]) -> tuple[Any, Any]:
    """Fills the gaps of one hop, adds the front end's channels, and shows it to the monitor."""
    (features, monitor, ranges), (samples, invalid) = memory, hop
    deviations = monitoring.deviations(monitor, samples, invalid)
    ranges, wild = outliers.step(ranges, deviations, monitor.num_hops, model.num_stages)
    wild &= ~invalid.any(axis=1)
    invalid |= jnp.pad(wild[:, None], [(0, 0), (samples.shape[1] - 1, 0)])
    samples = monitoring.fill(monitor, samples, invalid)
    features, channels, failed = running.extend(model.features, features, samples[:, :-1])
    signals = jnp.concatenate([channels, samples[:, -1:]], axis=1)
    heard = ~invalid.any(axis=1).all()
    monitor, notes = monitoring.step(monitor, signals, heard, samples.shape[1] - 1)
    faults = failed + wild.any().astype(failed.dtype)
    return (features, monitor, ranges), (signals, notes, invalid, faults)


def _frames(bank: Filterbank, spectra: Array, missing: Array, notes: monitoring.Notes) -> _Frame:
    age = notes.num_hops - bank.latency // bank.hop_size  # In whole frames.
    # An offset's first frames hold its step from zero, which the system never saw.
    begun = jnp.where(notes.has_offset, age > 1, notes.num_hops > 0)
    heard = begun[:, None] & ~jnp.pad(notes.copied, [(0, 0), (0, 1)])
    missing = cut_frames(bank, missing) & (age > _YOUNG_FRAMES)[:, None]
    pace = 1 / jnp.clip(age, 1, _CENTRE_MEMORY).astype(float)
    return _Frame(spectra, missing, heard, notes.has_offset, pace)


def _detections(model: Settings, state: State) -> Periodic | None:
    detector = model.detector
    if isinstance(detector, Fixed):
        return None

    def detect(memory: Any) -> _Memory:
        search, filters = searching.detect(
            detector, model.filter, memory.search, memory.lanes, memory.history
        )
        return memory._replace(search=search, lanes=filters)

    interval = searching.detection_interval(*state.lanes.gates.shape[:2])
    return Periodic(detect, lambda memory: memory.search.countdown, interval)


def _frame(
    model: Settings,
    memory: _Memory,
    frame: _Frame,
) -> tuple[_Memory, tuple[Complex[Array, " bands"], Float[Array, " bands"]]]:
    """Returns the estimate, and the power of the plain filter's error.

    Sources and target lose their running means alike, which leaves the taps between them the same.
    """
    (centre, history, filters, search), (spectra, missing, heard, has_offset, pace) = memory, frame
    bands = model.filterbank.num_bands
    offsets = jnp.where(has_offset, centre, 0)
    # What rounding leaves of a constant would teach the filter enormous taps.
    heard = heard[:, None] & (power(spectra - offsets) >= _ROUNDING * power(offsets[:, :1]))
    centred = materialize(Stacked.of(jnp.where(heard, spectra - offsets, 0))).join()
    sources, target = centred[:-1], centred[-1]
    filter = model.filter if search is None else for_bands(model.filter, search.bands, bands)
    filled = _fill_gaps(model.filterbank, filter, filters, sources, target, missing)
    # XLA updates the filter in place only if it sees that the guess has read it by then.
    sources += 0 * jax.lax.stop_gradient(filled)[None]
    centre += (spectra.at[-1].add(filled - target) - centre) * pace.astype(centre.dtype)

    history = history.write(sources)
    targets = filled if search is None else filled[search.bands]
    filters, combined, plain = filtering.advance(filter, filters, sources, targets)
    if search is not None and not isinstance(model.detector, Fixed):
        search = searching.observe(search, filters, filled, targets - combined, targets - plain)
    outputs = combined[:bands] + offsets[-1], power(filled - plain[:bands])
    return _Memory(centre, history, filters, search), outputs


def _fill_gaps(
    bank: Filterbank,
    filter: AbstractFilter,
    filters: filtering.BandFilters,
    sources: Complex[Array, "channels bands"],
    target: Complex[Array, " bands"],
    missing: Bool[Array, " window"],
) -> Complex[Array, " bands"]:
    """Missing samples take the values that are predicted for them, and so teach nothing.

    To a gradient those values are data, like the samples that they stand for.
    """
    filter, filters, sources, given = jax.lax.stop_gradient((filter, filters, sources, target))

    def guess(_: Array) -> Array:
        combined, plain = filtering.predict(filter, filters, sources)
        predicted = jnp.where(missing.all(), plain, combined)[: bank.num_bands]
        return transform(bank, jnp.where(missing, untransform(bank, predicted - given), 0))

    return target + stored(run_if(missing.any(), guess, jnp.zeros_like(given)))
