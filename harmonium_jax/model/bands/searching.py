"""The search for a better map: the detector in the loop, and shadow filters that try its sources.

At each detection, shadows that beat their bands' filters are copied over them, as in the two-path
echo canceller of Ochiai, Araseki and Ogihara (1977). The detector refreshes every gate, and idle
shadows start afresh on the bands in most need, with the sources it proposes. A shadow of unchanged
sources is a restart, which sheds a stale system faster than forgetting does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from harmonium_jax._internal.numerics import SILENCE, power, safe_divide, select
from harmonium_jax._internal.ring import Ring
from harmonium_jax.detectors.base import AbstractDetector
from harmonium_jax.detectors.selection import assess, propose
from harmonium_jax.filters import AbstractFilter
from harmonium_jax.model.bands import filtering

DETECTOR_FRAMES = 128  # What the detector sees.
_GATE_MEMORY = 0.6  # The weight that earlier evidence keeps at a detection.
# A shadow wins with this share of the primary's error. A restart only throws data away, so it
# must win by more.
_CHANGE_MARGIN = 0.7
_RESTART_MARGIN = 0.25
_HANDICAP = 0.1  # Of a band's usual error. It keeps a win in a pause from counting.
_ERROR_MEMORY = 0.7  # The weight that the usual error keeps at a detection.
# Up to this many stages × bands, a shadow for each band costs little. Beyond it, the shadows
# add an eighth to the time, and are enough to fill a vector register.
_SMALL_MODEL, _BANDS_FOR_A_SHADOW, _LEAST_SHADOWS = 4096, 8, 16
# A shadow needs some frames for each tap to learn from, and enough in all to be judged on.
_FRAMES_FOR_A_STAGE, _LEAST_INTERVAL = 4, 32


class Search(NamedTuple):
    """`bands` says which band each filter serves. `countdown` is in frames, to the next detection.

    The fields named `reviews_` count detections, and keep their keys in saved files.
    """

    targets: Ring
    errors: Ring
    countdown: Int[Array, ""]
    bands: Int[Array, " filters"]
    error_energy: Float[Array, " filters"]
    evidence: Float[Array, "sources filters"]
    usual_error: Float[Array, " bands"]
    reviews_waited: Int[Array, " bands"]
    seek_in_error: Bool[Array, " bands"]
    reviews_left: Int[Array, " shadows"]


def default_shadows(num_stages: int, num_bands: int) -> int:
    """A shadow for every band in a small model. In a large one, bands take turns."""
    if num_stages * num_bands <= _SMALL_MODEL:
        return num_bands
    return min(num_bands, max(_LEAST_SHADOWS, num_bands // _BANDS_FOR_A_SHADOW))


def detection_interval(num_stages: int, num_sources: int) -> int:
    """In frames. Detection costs the same beside a one-source filter, so there it is rarer."""
    return max(_LEAST_INTERVAL, _FRAMES_FOR_A_STAGE * num_stages * (2 if num_sources == 1 else 1))


def init(num_stages: int, num_sources: int, num_bands: int, num_shadows: int) -> Search:
    return Search(
        targets=Ring.zeros(DETECTOR_FRAMES, num_bands),
        errors=Ring.zeros(DETECTOR_FRAMES, num_bands),
        countdown=jnp.int32(min(detection_interval(num_stages, num_sources), DETECTOR_FRAMES)),
        bands=jnp.arange(num_bands + num_shadows, dtype=jnp.int32) % num_bands,
        error_energy=jnp.zeros(num_bands + num_shadows),
        evidence=jnp.zeros((num_sources, num_bands + num_shadows)),
        usual_error=jnp.zeros(num_bands),
        reviews_waited=jnp.zeros(num_bands, jnp.int32),
        seek_in_error=jnp.zeros(num_bands, bool),
        reviews_left=jnp.zeros(num_shadows, jnp.int32),
    )


def observe(
    search: Search,
    filters: filtering.BandFilters,
    target: Complex[Array, " bands"],
    error: Complex[Array, " filters"],
    plain_error: Complex[Array, " filters"],
) -> Search:
    """Takes in one frame. A detection is due when the countdown has come to zero."""
    # A shadow is judged on the second half of an interval, when it has had time to learn.
    judged = search.countdown <= detection_interval(*filters.gates.shape[:2]) // 2
    # A young filter's combination can follow a signal that its taps have not learned yet.
    shadowed = np.arange(len(error)) >= len(target)
    cost = jnp.maximum(power(error), jnp.where(shadowed, power(plain_error), 0))
    return search._replace(
        targets=search.targets.write(target),
        errors=search.errors.write(error[: len(target)]),
        countdown=search.countdown - 1,
        error_energy=search.error_energy + jnp.where(judged, cost, 0),
    )


def detect(
    detector: AbstractDetector,
    filter: AbstractFilter,
    search: Search,
    filters: filtering.BandFilters,
    history: Ring,
) -> tuple[Search, filtering.BandFilters]:
    """Adopts the shadows that have won, and starts new ones."""
    return _detect(detector, filter, *_adopt(search, filters), history.in_order())


def _adopt(search: Search, filters: filtering.BandFilters) -> tuple[Search, filtering.BandFilters]:
    """Copies each winning shadow over its band."""
    num_bands, num_filters = len(search.usual_error), len(search.bands)
    bands = search.bands[num_bands:]
    changed = (filters.sources[:, num_bands:] != filters.sources[:, bands]).any(axis=0)
    bar = jnp.where(changed, _CHANGE_MARGIN, _RESTART_MARGIN) * search.error_energy[bands]
    handicap = _HANDICAP * search.usual_error[bands]
    won = (search.reviews_left > 0) & (search.error_energy[num_bands:] + handicap < bar)

    origin = (
        jnp.arange(num_filters).at[bands].max(jnp.where(won, jnp.arange(num_bands, num_filters), 0))
    )
    take = functools.partial(_take_filters, origin=origin)
    filters = filtering.map_filters(take, filters)
    error_energy, evidence = take(search.error_energy), take(search.evidence)
    usual_error = jnp.where(origin[:num_bands] < num_bands, search.usual_error, 0)
    return search._replace(
        error_energy=error_energy,
        evidence=evidence,
        usual_error=_ERROR_MEMORY * usual_error + (1 - _ERROR_MEMORY) * error_energy[:num_bands],
        reviews_left=jnp.where(won, 0, jnp.maximum(search.reviews_left - 1, 0)),
    ), filters


def _take_filters(value: Array, origin: Int[Array, " filters"]) -> Array:
    """`value[..., origin]`, but flat: XLA would otherwise transpose the state in every frame."""
    rows = jax.lax.iota(origin.dtype, value.size // len(origin)) * len(origin)
    flat = (rows[:, None] + origin[None]).ravel()
    taken = value.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return taken.reshape(value.shape)


def _next_bands(search: Search, idle: Bool[Array, " shadows"]) -> Int[Array, " shadows"]:
    """Gives idle shadows the bands that have waited longest. 10 dB more error counts as a turn."""
    num_bands = len(search.usual_error)
    bands = search.bands[num_bands:]
    shadowed = jnp.zeros(num_bands, bool).at[bands].max(~idle)
    need = search.reviews_waited.astype(float) + jnp.log10(
        search.error_energy[:num_bands] + SILENCE
    )
    queue = jnp.argsort(jnp.where(shadowed, jnp.inf, -jax.lax.stop_gradient(need)))
    return jnp.where(idle, queue[jnp.cumsum(idle) - 1], bands).astype(bands.dtype)


def _detect(
    detector: AbstractDetector,
    filter: AbstractFilter,
    search: Search,
    filters: filtering.BandFilters,
    spectra: Complex[Array, "history channels bands"],
) -> tuple[Search, filtering.BandFilters]:
    """Refreshes the gates, and restarts the idle shadows."""
    num_stages, num_sources, _ = filters.gates.shape
    num_bands = len(search.usual_error)
    targets, errors = search.targets.in_order().T, search.errors.in_order().T

    held = assess(detector, spectra, filters.sources.T, targets[search.bands])
    evidence = _GATE_MEMORY * search.evidence + held.evidence.T
    gates = filters.gates + safe_divide(held.evidence.T, evidence)[None] * (
        held.scores.T - filters.gates
    )
    gates = jnp.clip(gates, 0, 1)

    idle = search.reviews_left == 0
    bands = _next_bands(search, idle)
    held = jax.tree.map(lambda leaf: leaf[bands], held)
    in_error = search.seek_in_error[bands]  # A band's shadows take turns.
    proposal = propose(detector, spectra, errors[bands], in_error, filters.sources.T[bands], held)
    promising = proposal.changed | (in_error & proposal.found)

    restart = jnp.pad(idle, (num_bands, 0))
    sources = jnp.concatenate([filters.sources[:, :num_bands], proposal.sources.T], axis=-1)
    fresh = filtering.undecided(filter, sources, num_stages)
    filters = filtering.with_gates(filters, gates)
    filters = filtering.map_filters(lambda old, new: select(restart, new, old), filters, fresh)
    return search._replace(
        countdown=jnp.full_like(search.countdown, detection_interval(num_stages, num_sources)),
        bands=search.bands.at[num_bands:].set(bands),
        error_energy=jnp.zeros_like(search.error_energy),
        evidence=jnp.where(restart[None], 0, evidence),
        reviews_waited=(search.reviews_waited + 1).at[bands].set(0),
        seek_in_error=search.seek_in_error.at[bands].set(in_error ^ idle),
        # A promising shadow gets at least eight frames for each of its taps.
        reviews_left=jnp.where(
            idle,
            1 + promising.astype(jnp.int32) * (2 * num_sources - 1),
            search.reviews_left,
        ),
    ), filters
