"""Single-band filters side by side, each with its own sources and gates.

The first are the primary filters, one for each band. The rest are shadow filters (the paper's
secondary filter), each lent to some band. One filter step advances them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax.detectors.selection import gather
from harmonium_jax.filters import AbstractFilter
from harmonium_jax.model.bands import combining


class BandFilters(NamedTuple):
    """The filters lie along the last axis of every array. `live` is zero for an empty slot."""

    filter: Any
    sources: Int[Array, "sources filters"]
    live: Float[Array, "sources filters"]
    gates: Float[Array, "stages sources filters"]
    blend: combining.Combination  # The name is a key of saved files.


def init(
    filter: AbstractFilter,
    sources: Int[Array, "sources filters"],
    gates: Float[Array, "stages sources filters"],
) -> BandFilters:
    live = jnp.ones(sources.shape)
    return BandFilters(filter.init(*gates.shape), sources, live, gates, combining.init(gates))


def undecided(
    filter: AbstractFilter, sources: Int[Array, "sources filters"], num_stages: int
) -> BandFilters:
    """Filters whose gates wait for evidence."""
    return init(filter, sources, jnp.full((num_stages, *sources.shape), 0.5, float))


def map_filters(
    function: Callable[..., Array], filters: BandFilters, *others: BandFilters
) -> BandFilters:
    """`jax.tree.map`, past any array that a filter shares among its bands."""

    def each(leaf: Array, *more: Array) -> Array:
        return function(leaf, *more) if leaf.shape[-1:] == filters.live.shape[-1:] else leaf

    return jax.tree.map(each, filters, *others)


def with_gates(filters: BandFilters, gates: Float[Array, "stages sources filters"]) -> BandFilters:
    return filters._replace(gates=gates, blend=filters.blend._replace(prior=combining.prior(gates)))


def advance(
    filter: AbstractFilter,
    filters: BandFilters,
    spectra: Complex[Array, "channels bands"],
    target: Complex[Array, " filters"],
) -> tuple[BandFilters, Complex[Array, " filters"], Complex[Array, " filters"]]:
    """Returns the combined and the plain estimates, which depend on earlier targets alone."""
    state, output = _step(filter, filters, spectra, target)
    mixture = combining.mix(filters.blend, output)
    filters = filters._replace(filter=state, blend=combining.learn(filters.blend, mixture, target))
    return filters, mixture.estimate, output.estimate


def predict(
    filter: AbstractFilter, filters: BandFilters, spectra: Complex[Array, "channels bands"]
) -> tuple[Complex[Array, " filters"], Complex[Array, " filters"]]:
    """The estimates of `advance`, before there is a target."""
    output = _step(filter, filters, spectra, jnp.zeros_like(filters.live[0], complex))[1]
    return combining.mix(filters.blend, output).estimate, output.estimate


def coast(
    filter: AbstractFilter, filters: BandFilters, spectra: Complex[Array, "history channels bands"]
) -> Complex[Array, "frames filters"]:
    """Estimates by the present taps. The first `stages − 1` spectra only fill the memory."""
    stages = len(filters.gates)
    taps = filter.taps(filters.filter, combining.stage_shares(filters.blend, stages))
    frames = np.arange(stages - 1, len(spectra))[:, None] - np.arange(stages)[None]
    sources = jnp.where(filters.live[None] > 0, gather(spectra, filters.sources), 0)
    return combining.tame(filters.blend, (sources[frames] * taps[None]).sum(axis=(1, 2)))


def taps(
    filter: AbstractFilter, filters: BandFilters, with_prior: bool
) -> Complex[Array, "stages sources filters"]:
    """What the filter has learned. Its prior helps on input of another kind, and takes time."""
    learned = filter.frozen_taps(filters.filter) if with_prior else filter.taps(filters.filter)
    return jnp.where(filters.live[None] > 0, learned, 0)


def _step(
    filter: AbstractFilter, filters: BandFilters, spectra: Array, target: Array
) -> tuple[Any, Any]:
    sources = jnp.where(filters.live > 0, gather(spectra, filters.sources), 0)
    return filter.step(filters.filter, sources, target)
