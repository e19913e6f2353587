"""Lanes: single-band filters side by side, each with its own sources and gates.

The first lanes are the primary filter, one for each band. The rest are the secondary filter,
each lent to some band for a trial. One filter step advances them all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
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


def with_gates(lanes: Lanes, gates: Float[Array, "stages sources lanes"]) -> Lanes:
    return lanes._replace(gates=gates, blend=lanes.blend._replace(prior=blending.prior(gates)))


def advance(
    filter: AbstractFilter,
    lanes: Lanes,
    spectra: Complex[Array, "channels bands"],
    target: Complex[Array, " lanes"],
) -> tuple[Lanes, Complex[Array, " lanes"], Complex[Array, " lanes"]]:
    """Returns each lane's blended and plain estimates, which depend on earlier targets alone."""
    sources = jnp.where(lanes.live > 0, gather(spectra, lanes.sources), 0)
    state, output = filter.step(lanes.filter, sources, target)
    blend, estimate = blending.step(lanes.blend, output, target)
    return lanes._replace(filter=state, blend=blend), estimate, output.estimate


def taps(
    filter: AbstractFilter, lanes: Lanes, with_prior: bool
) -> Complex[Array, "stages sources lanes"]:
    """What the filter has learned. Its prior helps on input of another kind, and takes time."""
    learned = filter.frozen_taps(lanes.filter) if with_prior else filter.taps(lanes.filter)
    return jnp.where(lanes.live[None] > 0, learned, 0)
