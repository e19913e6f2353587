"""Source bins, and how a band's few slots are filled with them.

Source bin `channel × bins + j` is bin `j` of that channel. Its upper half mirrors the lower.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from harmonium_jax._internal.numerics import power, safe_sqrt
from harmonium_jax.detectors.base import AbstractDetector
from harmonium_jax.detectors.correlation import correlate, screen


def starting_sources(
    num_sources: int, num_channels: int, num_bands: int
) -> Int[np.ndarray, "sources bands"]:
    """Each band's own bin in every channel, then both its neighbours in each, and so outwards."""
    bins = 2 * num_bands
    offsets = range(-num_bands, num_bands)[max(0, num_bands - num_sources) :][: 2 * num_sources + 1]
    order = sorted((abs(offset), c, offset) for c in range(num_channels) for offset in offsets)
    return np.stack(
        [c * bins + (np.arange(num_bands) + offset) % bins for _, c, offset in order[:num_sources]]
    ).astype(np.int32)


def gather(
    spectra: Complex[Array, "*frames channels bands"], sources: Int[Array, "a b"]
) -> Complex[Array, "*frames a b"]:
    """The values of the given source bins."""
    bins = jnp.concatenate([spectra, spectra[..., ::-1].conj()], axis=-1)
    bins = bins.reshape(*spectra.shape[:-2], -1)
    return bins.at[..., sources].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Assessment(NamedTuple):
    """A detector's scores, the target energy that each source explains, and the evidence."""

    scores: Float[Array, "bands candidates stages"]
    explained: Float[Array, "bands candidates"]
    evidence: Float[Array, "bands candidates"]


def assess(
    detector: AbstractDetector,
    spectra: Complex[Array, "history channels all_bands"],
    sources: Int[Array, "bands candidates"],
    target: Complex[Array, "bands frames"],
) -> Assessment:
    frames = jnp.moveaxis(gather(spectra, sources), 0, -1)
    scores = detector(frames, target)
    energy = power(target).sum(axis=-1, keepdims=True)
    explained = (scores * power(correlate(frames, target))).sum(axis=-1) * energy
    # Stretches in which either signal is faint say little about the system.
    return Assessment(scores, explained, safe_sqrt(power(frames).sum(axis=-1)) * safe_sqrt(energy))


def shortlist(
    spectra: Complex[Array, "history channels all_bands"],
    target: Complex[Array, "bands frames"],
    count: int,
) -> Int[Array, "bands candidates"]:
    """The source bins that correlate best with each target."""
    strength = screen(*jax.lax.stop_gradient((spectra, target)))
    return jax.lax.top_k(strength, min(count, strength.shape[-1]))[1]


class Proposal(NamedTuple):
    """A band's next sources, whether any is new, and whether any candidate was a dependency."""

    sources: Int[Array, "bands sources"]
    scores: Float[Array, "bands sources stages"]
    changed: Bool[Array, " bands"]
    found: Bool[Array, " bands"]


def propose(
    detector: AbstractDetector,
    spectra: Complex[Array, "history channels all_bands"],
    signal: Complex[Array, "bands frames"],
    sources: Int[Array, "bands sources"],
    held: Assessment,
) -> Proposal:
    """Gives the weakest slots to sources that explain more of `signal`, a target or an error."""
    candidates = shortlist(spectra, signal, min(16, 4 + 4 * sources.shape[1]))
    new = assess(detector, spectra, candidates, signal)
    found = new.scores.max(axis=-1) > 0.5
    fresh = (candidates[:, :, None] != sources[:, None]).all(axis=-1)
    worth = jnp.where(found & fresh, new.explained, -1)
    # Neighbours of a missing source look as strong as it does, and could keep it out for ever.
    # So the best explanation always gets a trial.
    worth = jnp.where(worth >= new.explained.max(axis=1, keepdims=True), jnp.inf, worth)
    worth = jnp.concatenate([held.explained, worth], axis=1)
    # Sorted, so that a source that stays keeps its place before the newcomers.
    best = jnp.sort(jax.lax.top_k(jax.lax.stop_gradient(worth), sources.shape[1])[1], axis=1)
    return Proposal(
        jnp.take_along_axis(jnp.concatenate([sources, candidates], axis=1), best, axis=1),
        jnp.take_along_axis(jnp.concatenate([held.scores, new.scores], 1), best[..., None], 1),
        best[:, -1] >= sources.shape[1],
        found.any(axis=1),
    )
