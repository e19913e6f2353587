"""A model's state: its parts, its start, and its check."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.effort import Effort
from harmonium_jax._internal.pieces import compile_brief, shapes_of
from harmonium_jax._internal.ring import Ring
from harmonium_jax.detectors.base import Fixed
from harmonium_jax.detectors.selection import starting_sources
from harmonium_jax.features import running
from harmonium_jax.model.bands import filtering, searching
from harmonium_jax.model.memory import accumulating, learning, monitoring, outliers
from harmonium_jax.model.settings import Settings

# Below this many values in the filter and in the map, compiling takes as long as minutes of signal.
_SMALL = 2**16


class State(NamedTuple):
    """All that a `Harmonium` needs to go on: a pytree of arrays, whose fields are not public."""

    # The target is the last channel of each.
    pending: Float[Array, "hop given"]
    num_pending: Int[Array, ""]
    pending_invalid: Bool[Array, "hop given"]
    features: Any
    monitor: monitoring.Monitor
    analysis: Float[Array, "latency signals"]
    missing: Bool[Array, " latency"]  # The target samples in `analysis` that are guesses.
    centre: Complex[Array, "signals bands"]
    history: Ring
    lanes: filtering.BandFilters  # This name and `record` are keys of saved files.
    search: searching.Search | None
    synthesis: Float[Array, " latency"]
    record: accumulating.Statistics
    ranges: outliers.Ranges
    learner: learning.Learner | None = None


@functools.partial(compile_brief, effort="least")
def init(model: Settings, num_inputs: int) -> State:
    if not model.adapt:
        return start(model, num_inputs)
    live = learning.with_front_end(model, learning.starting_front_end(model, num_inputs))
    state = start(live, num_inputs)
    return state._replace(learner=learning.init(model, num_inputs, state.record))


def start(model: Settings, num_inputs: int, ranks: Int[Array, " channels"] | None = None) -> State:
    """All but the learner. `ranks` are as for `starting_sources`."""
    bank, stages = model.filterbank, model.num_stages
    features = running.init(model.features, num_inputs)
    channels = running.count_channels(model.features, num_inputs)
    default = min(2 * num_inputs + channels, checks.MAX_SOURCES)
    slots = min(model.max_sources or default, 2 * bank.num_bands * channels)
    sources = jnp.asarray(starting_sources(slots, channels, bank.num_bands, ranks))

    if isinstance(model.detector, Fixed):
        search, history = None, stages
        filters = _fixed_filters(model, model.detector.map, sources, channels)
    else:
        shadows = model.trial_bands or searching.default_shadows(stages, bank.num_bands)
        search = searching.init(stages, slots, bank.num_bands, shadows)
        history = searching.DETECTOR_FRAMES + stages - 1
        filters = filtering.undecided(model.filter, sources[:, search.bands], stages)
    return State(
        pending=jnp.zeros((bank.hop_size, num_inputs + 1)),
        num_pending=jnp.zeros((), jnp.int32),
        pending_invalid=jnp.zeros((bank.hop_size, num_inputs + 1), bool),
        features=features,
        monitor=monitoring.init(channels),
        analysis=bank.init(channels + 1),
        missing=jnp.zeros(bank.latency, bool),
        centre=jnp.zeros((channels + 1, bank.num_bands), complex),
        history=Ring.zeros(history, channels, bank.num_bands),
        lanes=filters,
        search=search,
        synthesis=bank.init(),
        record=accumulating.init(bank.hop_size, bank.latency, stages, channels, bank.num_bands),
        ranges=outliers.init(num_inputs),
    )


def check_state(model: Settings, state: State, num_inputs: int | None = None) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state is a {type(state).__name__}: pass result.state, or what model.init returns."
        )
    inputs = state.pending.shape[-1] - 1
    if num_inputs not in (None, inputs):
        raise ValueError(
            f"x has {num_inputs} channels, but state was made for {inputs}: pass as many, "
            f"or start from model.init(num_channels={num_inputs})."
        )
    checks.check_state(state, shapes_of(init, model, inputs), "model")


def size(state: State) -> int:
    """The values in the filter, by which the time for a hop grows."""
    return sum(leaf.size for leaf in jax.tree.leaves(state.lanes.filter))


def efforts(model: Settings, state: State) -> tuple[Effort, Effort]:
    """How hard to optimise the hops, and what runs only once for each signal."""
    *_, channels, bands = state.history.frames.shape
    small = max(size(state), 2 * model.num_stages * bands**2 * channels) < _SMALL
    return ("less", "least") if small else ("full", "less")


def primary(state: State) -> filtering.BandFilters:
    """The band filters without their shadows."""
    return filtering.map_filters(lambda leaf: leaf[..., : state.centre.shape[-1]], state.lanes)


def _fixed_filters(
    model: Settings,
    map: Float[Array, "... source_bins"] | None,
    sources: Int[Array, "sources bands"],
    channels: int,
) -> filtering.BandFilters:
    stages, (slots, bands) = model.num_stages, sources.shape
    if map is None:
        return filtering.init(model.filter, sources, jnp.ones((stages, slots, bands)))
    if map.shape[-1] != 2 * bands * channels:
        raise ValueError(
            f"detector's map has {map.shape[-1]} source bins, but the input has {channels} "
            f"channels, counting features: give the map {2 * bands * channels}."
        )
    map = jnp.broadcast_to(map, (stages, *map.shape[-2:]))
    strength, chosen = jax.lax.top_k(jax.lax.stop_gradient(map).max(axis=0), slots)
    gates = jnp.take_along_axis(map, chosen[None], axis=2).swapaxes(1, 2)
    return filtering.init(model.filter, chosen.T, gates)._replace(
        live=(strength.T > 0).astype(float)
    )
