"""A model's state, and the way of its hops through features, analysis, filter and synthesis."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.numerics import zero_invalid
from harmonium_jax._internal.ring import Ring
from harmonium_jax._internal.scan import scan_hops
from harmonium_jax.detectors.base import Fixed
from harmonium_jax.detectors.selection import starting_sources
from harmonium_jax.features import running
from harmonium_jax.model import _lanes, _search

if TYPE_CHECKING:
    from harmonium_jax.model.harmonium import Harmonium

_Memory = tuple[Ring, _lanes.Lanes, _search.Search | None]


class State(NamedTuple):
    """All that a `Harmonium` needs to go on: a pytree of arrays, whose fields are not public.

    In `pending` and `analysis` the target is the last channel.
    """

    pending: Float[Array, "hop signals"]
    num_pending: Int[Array, ""]
    features: Any
    analysis: Float[Array, "latency analyzed"]
    history: Ring
    lanes: _lanes.Lanes
    search: _search.Search | None
    synthesis: Float[Array, " latency"]


@eqx.filter_jit  # Checks ask for its shapes again and again, and this traces it once.
def init(model: "Harmonium", num_inputs: int) -> State:
    bank, stages = model.filterbank, model.num_stages
    features = running.init(model.features, num_inputs)
    channels = running.count_channels(model.features, num_inputs)
    default = min(2 * num_inputs + channels, checks.MAX_SOURCES)
    slots = min(model.max_sources or default, 2 * bank.num_bands * channels)
    sources = jnp.asarray(starting_sources(slots, channels, bank.num_bands))

    if isinstance(model.detector, Fixed):
        search, history = None, stages
        lanes = _fixed_lanes(model, model.detector.map, sources, channels)
    else:
        trials = model.trial_bands or _search.default_trials(stages, bank.num_bands)
        search = _search.init(stages, slots, bank.num_bands, trials)
        history = _search.NUM_FRAMES + stages - 1
        sources = sources[:, search.bands]
        lanes = _lanes.init(model.filter, sources, jnp.full((stages, *sources.shape), 0.5, float))
    return State(
        pending=jnp.zeros((bank.hop_size, num_inputs + 1)),
        num_pending=jnp.zeros((), jnp.int32),
        features=features,
        analysis=bank.init(channels + 1),
        history=Ring.zeros(history, channels, bank.num_bands),
        lanes=lanes,
        search=search,
        synthesis=bank.init(),
    )


def check_state(model: "Harmonium", state: State, num_inputs: int | None = None) -> None:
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
    checks.check_state(state, jax.eval_shape(lambda: init(model, inputs)), "model")


def primary(state: State) -> _lanes.Lanes:
    """The lanes of the primary filter."""
    return jax.tree.map(lambda leaf: leaf[..., : state.history.frames.shape[-1]], state.lanes)


def enqueue(
    state: State,
    x: Float[Array, "samples inputs"],
    y: Float[Array, " samples"],
    length: Int[Array, ""] | int,
) -> tuple[State, Float[Array, "hops hop signals"], Int[Array, ""], Int[Array, ""]]:
    """Joins the pending samples to the first `length` new ones, after which all must be zero.

    Returns the hops, how many are whole, and how many samples were invalid. What is left over
    stays pending. An invalid sample is silenced on both sides, which misleads the filter least.
    """
    hop = len(state.pending)
    samples = jnp.concatenate([x, y[:, None]], axis=1)
    invalid = zero_invalid(samples)[1].any(axis=1, keepdims=True)
    queue = jnp.pad(state.pending, [(0, len(y) + -len(y) % hop), (0, 0)])
    queue = jax.lax.dynamic_update_slice_in_dim(
        queue, jnp.where(invalid, 0, samples), state.num_pending, axis=0
    )
    count, num_pending = jnp.divmod(state.num_pending + length, hop)
    pending = jax.lax.dynamic_slice_in_dim(queue, count * hop, hop)
    hops = queue[:-hop].reshape(-1, *pending.shape)
    state = state._replace(pending=pending, num_pending=num_pending)
    return state, hops, count, invalid.sum(dtype=jnp.int32)


def advance(
    model: "Harmonium",
    state: State,
    hops: Float[Array, "hops hop signals"],
    count: Int[Array, ""] | int,
) -> tuple[State, Float[Array, " samples"], Float[Array, " samples"], Int[Array, ""]]:
    """Takes in the first `count` hops. Only the front end and the filter go frame by frame.

    Returns the estimate and the target, both `latency` late, and the front end's failures.
    """
    bank = model.filterbank
    done = count * bank.hop_size

    features, channels, failed = running.extend_hops(
        model.features, state.features, hops[..., :-1], count
    )
    hops = jnp.concatenate([channels, hops[..., -1:]], axis=-1)

    samples = hops.reshape(-1, hops.shape[-1])
    _, spectra = bank.analyze_step(state.analysis, samples)
    (history, lanes, search), estimate = scan_hops(
        functools.partial(_frame, model), (state.history, state.lanes, state.search), spectra, count
    )
    overlap, output = bank.synthesize_step(state.synthesis, estimate)

    # Skipped hops add nothing, so the buffers are what follows the last real sample.
    inputs, outputs = jnp.concatenate([state.analysis, samples]), jnp.concatenate([output, overlap])
    analysis, synthesis = (
        jax.lax.dynamic_slice_in_dim(signal, done, bank.latency) for signal in (inputs, outputs)
    )
    state = State(*state[:2], features, analysis, history, lanes, search, synthesis)
    return state, output, inputs[: len(output), -1], failed


def _frame(
    model: "Harmonium", memory: _Memory, spectra: Complex[Array, "signals bands"]
) -> tuple[_Memory, Complex[Array, " bands"]]:
    history, lanes, search = memory
    sources, target = spectra[:-1], spectra[-1]
    history = history.write(sources)
    lane_target = target if search is None else target[search.bands]
    lanes, estimate = _lanes.step(model.filter, lanes, sources, lane_target)
    if search is not None and not isinstance(model.detector, Fixed):
        search, lanes = _search.step(
            model.detector, model.filter, search, lanes, history, target, lane_target - estimate
        )
    return (history, lanes, search), estimate[: len(target)]


def _fixed_lanes(
    model: "Harmonium",
    map: Float[Array, "... source_bins"] | None,
    sources: Int[Array, "sources bands"],
    channels: int,
) -> _lanes.Lanes:
    stages, (slots, bands) = model.num_stages, sources.shape
    if map is None:
        return _lanes.init(model.filter, sources, jnp.ones((stages, slots, bands)))
    if map.shape[-1] != 2 * bands * channels:
        raise ValueError(
            f"detector's map has {map.shape[-1]} source bins, but the input has {channels} "
            f"channels, counting features: give the map {2 * bands * channels}."
        )
    map = jnp.broadcast_to(map, (stages, *map.shape[-2:]))
    strength, chosen = jax.lax.top_k(jax.lax.stop_gradient(map).max(axis=0), slots)
    gates = jnp.take_along_axis(map, chosen[None], axis=2).swapaxes(1, 2)
    return _lanes.init(model.filter, chosen.T, gates)._replace(live=(strength.T > 0).astype(float))
