"""Lanes: single-band filters side by side, each with its own sources and gates.

The first lanes are the primary filter, one for each band. The rest are the secondary filter,
each lent to some band for a trial. One filter step advances them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax.detectors.selection import gather
from harmonium_jax.filters import AbstractFilter
from harmonium_jax.model.bands import blending


class Lanes(NamedTuple):
    """The lane axis is the last of every array. `live` is zero for a slot that is left empty."""

    filter: Any
    sources: Int[Array, "sources lanes"]
    live: Float[Array, "sources lanes"]
    gates: Float[Array, "stages sources lanes"]
    blend: blending.Blend


def init(
    filter: AbstractFilter,
    sources: Int[Array, "sources lanes"],
    gates: Float[Array, "stages sources lanes"],
) -> Lanes:
    live = jnp.ones(sources.shape)
    return Lanes(filter.init(*gates.shape), sources, live, gates, blending.init(gates))


def undecided(
    filter: AbstractFilter, sources: Int[Array, "sources lanes"], num_stages: int
) -> Lanes:
    """Lanes whose gates wait for evidence."""
    return init(filter, sources, jnp.full((num_stages, *sources.shape), 0.5, float))


def map_lanes(function: Callable[..., Array], lanes: Lanes, *others: Lanes) -> Lanes:
    """`jax.tree.map`, past any array that a filter shares among its bands."""

    def each(leaf: Array, *more: Array) -> Array:
        return function(leaf, *more) if leaf.shape[-1:] == lanes.live.shape[-1:] else leaf

    return jax.tree.map(each, lanes, *others)


def with_gates(lanes: Lanes, gates: Float[Array, "stages sources lanes"]) -> Lanes:
    return lanes._replace(gates=gates, blend=lanes.blend._replace(prior=blending.prior(gates)))


def advance(
    filter: AbstractFilter,
    lanes: Lanes,
    spectra: Complex[Array, "channels bands"],
    target: Complex[Array, " lanes"],
) -> tuple[Lanes, Complex[Array, " lanes"], Complex[Array, " lanes"]]:
    """Returns each lane's blended and plain estimates, which depend on earlier targets alone."""
    state, output = _step(filter, lanes, spectra, target)
    mixture = blending.mix(lanes.blend, output)
    lanes = lanes._replace(filter=state, blend=blending.learn(lanes.blend, mixture, target))
    return lanes, mixture.estimate, output.estimate


def predict(
    filter: AbstractFilter, lanes: Lanes, spectra: Complex[Array, "channels bands"]
) -> tuple[Complex[Array, " lanes"], Complex[Array, " lanes"]]:
    """The estimates of `advance`, before there is a target."""
    output = _step(filter, lanes, spectra, jnp.zeros_like(lanes.live[0], complex))[1]
    return blending.mix(lanes.blend, output).estimate, output.estimate


def coast(
    filter: AbstractFilter, lanes: Lanes, spectra: Complex[Array, "history channels bands"]
) -> Complex[Array, "frames lanes"]:
    """Estimates by the present taps. The first `stages − 1` spectra only fill the memory."""
    stages = len(lanes.gates)
    taps = filter.taps(lanes.filter, blending.stage_shares(lanes.blend, stages))
    frames = np.arange(stages - 1, len(spectra))[:, None] - np.arange(stages)[None]
    sources = jnp.where(lanes.live[None] > 0, gather(spectra, lanes.sources), 0)
    return blending.tame(lanes.blend, (sources[frames] * taps[None]).sum(axis=(1, 2)))


def taps(
    filter: AbstractFilter, lanes: Lanes, with_prior: bool
) -> Complex[Array, "stages sources lanes"]:
    """What the filter has learned. Its prior helps on input of another kind, and takes time."""
    learned = filter.frozen_taps(lanes.filter) if with_prior else filter.taps(lanes.filter)
    return jnp.where(lanes.live[None] > 0, learned, 0)


def _step(filter: AbstractFilter, lanes: Lanes, spectra: Array, target: Array) -> tuple[Any, Any]:
    sources = jnp.where(lanes.live > 0, gather(spectra, lanes.sources), 0)
    return filter.step(lanes.filter, sources, target)
