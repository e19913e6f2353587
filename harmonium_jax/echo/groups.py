"""The bands that the suppressor hears, their groups, and its logarithmic scale."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import HIGHEST

NUM_BANDS = 256  # The filterbank's bands below 8 kHz.
NUM_GROUPS = 32  # Overlapping groups of bands, about one critical band apart.
FLOOR = 1e-8  # The least power that is told apart, as a share of the signal's recent peak.
_KNEE = 12  # Groups are evenly spaced below about this band, and geometrically above it.


def log_scale(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Takes power ratios from −80 to 0 dB to numbers from about −2.6 to 2."""
    return jnp.log(ratio + FLOOR) / 4 + 2


def group(bands: Float[Array, "... bands"]) -> Float[Array, "... groups"]:
    """Each group's mean."""
    weights = _triangles() / _triangles().sum(axis=1, keepdims=True)
    return jnp.dot(bands, weights.T.astype(bands.dtype), precision=HIGHEST)


def spread(groups: Float[Array, "... groups"], bands: np.ndarray | None = None) -> Array:
    """Interpolates between the groups' centres, at every band or at these."""
    triangles = _triangles() if bands is None else _triangles()[:, bands]
    return jnp.dot(groups, triangles.astype(groups.dtype), precision=HIGHEST)


def wideband(bands: Float[Array, "frames any"]) -> Float[Array, "frames bands"]:
    """Cuts a spectrum at 8 kHz, or pads it with zeros that far."""
    return jnp.pad(bands[:, :NUM_BANDS], [(0, 0), (0, max(0, NUM_BANDS - bands.shape[1]))])


@functools.cache
def _triangles() -> Float[np.ndarray, "groups bands"]:
    centres = np.geomspace(1 + _KNEE, NUM_BANDS - 1 + _KNEE, NUM_GROUPS) - _KNEE
    return np.stack([np.interp(np.arange(NUM_BANDS), centres, row) for row in np.eye(NUM_GROUPS)])
