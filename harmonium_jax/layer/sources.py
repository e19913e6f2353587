"""Which bins of the input each band is predicted from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from harmonium_jax._internal.checks import MAX_SOURCES
from harmonium_jax.detectors.selection import gather


class SourceBins(NamedTuple):
    """A dependency map in whole numbers, which fix the shapes under a trace: each band's bins."""

    bins: tuple[tuple[int, ...], ...]
    num_channels: int

    @property
    def num_sources(self) -> int:
        return max(1, *map(len, self.bins))

    def select(
        self, spectra: Complex[Array, "frames channels bands"]
    ) -> Complex[Array, "frames sources bands"]:
        """A band with fewer sources than the others has zeros for the rest."""
        slots = np.array([[*row, *[-1] * (self.num_sources - len(row))] for row in self.bins]).T
        return jnp.where(slots[None] >= 0, gather(spectra, jnp.asarray(slots.clip(0))), 0)


def source_bins(dependency_map: Any, num_bands: int) -> SourceBins:
    """A band uses the bins that are above zero at any stage, as under `hj.detectors.Fixed`."""
    found = dependency_map
    if not isinstance(found, SourceBins):
        if isinstance(found, jax.core.Tracer):
            raise ValueError("dependency_map is traced, but it sets shapes: pass it from outside.")
        values = np.asarray(found)
        if values.ndim not in (2, 3) or not values.size or values.shape[-1] % (2 * num_bands):
            raise ValueError(
                f"dependency_map has shape {values.shape}: pass ({num_bands}, {2 * num_bands} × "
                "channels), or that for each stage, from a model with this window_size."
            )
        if not np.all((values >= 0) & (values <= 1)):
            raise ValueError("dependency_map has values outside [0, 1]: clip them.")
        used = values.reshape(-1, *values.shape[-2:]).max(axis=0)
        bins = tuple(tuple(np.flatnonzero(row).tolist()) for row in used)
        found = SourceBins(bins, values.shape[-1] // (2 * num_bands))
    size = 2 * num_bands * found.num_channels
    if len(found.bins) != num_bands or not all(0 <= b < size for row in found.bins for b in row):
        raise ValueError(
            f"dependency_map is not for {num_bands} bands: pass one from a model with this "
            "window_size."
        )
    if found.num_sources > MAX_SOURCES:
        raise ValueError(
            f"dependency_map gives a band {found.num_sources} sources, and the limit is "
            f"{MAX_SOURCES}: pass dependency_map > 0.5."
        )
    return found
