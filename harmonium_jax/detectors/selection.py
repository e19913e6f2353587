"""Source bins, and how a band's few slots are filled with them.

Source bin `channel × bins + j` is bin `j` of that channel. Its upper half mirrors the lower.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from harmonium_jax._internal.numerics import (
    Split,
    power,
    safe_divide,
    safe_sqrt,
    sum_last,
    without_gradient,
)
from harmonium_jax.detectors.base import AbstractDetector
from harmonium_jax.detectors.correlation import correlate, screen, side_by_side


def starting_sources(
    num_sources: int,
    num_channels: int,
    num_bands: int,
    ranks: Int[Array, " channels"] | None = None,
) -> Int[np.ndarray | Array, "sources bands"]:
    """Each band's own bin in every channel, then both its neighbours in each, and so outwards.

    Channels go in the order of their `ranks`. One whose rank is `num_channels` or more is silent,
    and waits for the others' nearest neighbours. Further ones would cost a lattice its precision.
    """
    bins, xp = 2 * num_bands, np if ranks is None else jnp
    offsets = range(-num_bands, num_bands)[max(0, num_bands - num_sources) :][: 2 * num_sources + 1]
    channel, offset = np.array([(c, o) for c in range(num_channels) for o in offsets], np.int32).T
    rank = channel if ranks is None else ranks[channel]
    place = (np.abs(offset) + (rank >= num_channels)) * 2 * num_channels + rank
    first = xp.argsort(place, stable=True)[:num_sources, None]
    own = np.arange(num_bands, dtype=np.int32)[None]
    return xp.asarray(channel)[first] * bins + (own + xp.asarray(offset)[first]) % bins


def gather(
    spectra: Complex[Array, "*frames channels bands"], sources: Int[Array, "a b"]
) -> Complex[Array, "*frames a b"]:
    """The values of the given source bins."""
    bins = jnp.concatenate([spectra, spectra[..., ::-1].conj()], axis=-1)
    bins = bins.reshape(*spectra.shape[:-2], -1)
    return bins.at[..., sources].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Assessment(NamedTuple):
    """A detector's scores, the target energy that each source explains, and the evidence.

    `remainder` is the target less its best explanation by one source, the `leader`, at one lag.
    """

    scores: Float[Array, "bands candidates stages"]
    explained: Float[Array, "bands candidates"]
    evidence: Float[Array, "bands candidates"]
    leader: Int[Array, " bands"]
    remainder: Complex[Array, "bands frames"]


def assess(
    detector: AbstractDetector,
    spectra: Complex[Array, "history channels all_bands"],
    sources: Int[Array, "bands candidates"],
    target: Complex[Array, "bands frames"],
) -> Assessment:
    frames = jnp.moveaxis(gather(spectra, sources), 0, -1)
    scores = detector(frames, target)
    signals, energies = side_by_side(frames, target)
    shares = scores * power(correlate(frames, target))
    explained = shares.sum(axis=-1) * energies[:, -1:]
    # Segments in which either signal is faint say little about the system.
    evidence = safe_sqrt(energies[:, :-1]) * safe_sqrt(energies[:, -1:])
    return Assessment(scores, explained, evidence, *jax.vmap(_deflate)(signals, target, shares))


def _deflate(
    sources: Split, target: Complex[Array, " frames"], shares: Float[Array, "candidates stages"]
) -> tuple[Int[Array, ""], Complex[Array, " frames"]]:
    stages, y = shares.shape[1], Split.of(target)
    leader, lag = jnp.divmod(shares.argmax(), stages)
    start, size = (leader, stages - 1 - lag), (1, len(target))
    x = sources.map(lambda part: jax.lax.dynamic_slice(part, start, size)[0])
    terms = x.conj() * y
    real, imag, energy = sum_last(jnp.stack([terms.real, terms.imag, x.power()]))
    return leader, target - (x * Split(real, imag) * safe_divide(1.0, energy)).join()


def shortlist(
    spectra: Complex[Array, "history channels all_bands"],
    target: Complex[Array, "bands frames"],
    count: int,
) -> Int[Array, "bands candidates"]:
    """The source bins that correlate best with each target."""
    strength = screen(spectra, target)
    return jax.lax.top_k(strength, min(count, strength.shape[-1]))[1]


class Proposal(NamedTuple):
    """A band's next sources, whether any is new, and whether any candidate was a dependency."""

    sources: Int[Array, "bands sources"]
    changed: Bool[Array, " bands"]
    found: Bool[Array, " bands"]


def propose(
    detector: AbstractDetector,
    spectra: Complex[Array, "history channels all_bands"],
    error: Complex[Array, "bands frames"],
    in_error: Bool[Array, " bands"],
    sources: Int[Array, "bands sources"],
    held: Assessment,
) -> Proposal:
    """Gives the weakest slots to sources that explain more, of the error or of the target.

    A weak source shows only in the error. A strong one shows best in the target, since its
    neighbours, if they are in use, take most of it out of the error. The target's leading part is
    taken out first, or the neighbours of that would look as strong as the true sources.
    """
    detector, spectra, error, held = without_gradient((detector, spectra, error, held))
    signal = jnp.where(in_error[:, None], error, held.remainder)
    candidates = shortlist(spectra, signal, min(16, 4 + 4 * sources.shape[1]))
    new = assess(detector, spectra, candidates, signal)
    found = new.scores.max(axis=-1) > 0.5
    same = candidates[:, :, None] == sources[:, None]
    settled = in_error[:, None] | (held.leader[:, None] == jnp.arange(sources.shape[1])[None])
    held_worth = jnp.where(same, new.explained[..., None], 0).sum(axis=1)
    held_worth = jnp.where(settled, held.explained, held_worth)
    worth = jnp.where(found & ~same.any(axis=-1), new.explained, -1)
    # Neighbours of a missing source look as strong as it does, and could keep it out for ever.
    # So the best explanation always gets a shadow filter.
    worth = jnp.where(worth >= new.explained.max(axis=1, keepdims=True), jnp.inf, worth)
    worth = jnp.concatenate([held_worth, worth], axis=1)
    # Sorted, so that a source that stays keeps its place before the newcomers.
    best = jnp.sort(jax.lax.top_k(worth, sources.shape[1])[1], axis=1)
    return Proposal(
        jnp.take_along_axis(jnp.concatenate([sources, candidates], axis=1), best, axis=1),
        best[:, -1] >= sources.shape[1],
        found.any(axis=1),
    )
