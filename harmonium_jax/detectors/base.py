"""The detector contract, and the two choices that need no training."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.checks import check_range
from harmonium_jax._internal.numerics import magnitude
from harmonium_jax.detectors.correlation import correlate

_STEEPNESS = 30  # The edge is about as wide as a chance correlation over the frames seen.


class AbstractDetector(eqx.Module):
    """Says which of a band's candidate sources its target depends on, and at which lags."""

    @abc.abstractmethod
    def __call__(
        self,
        sources: Complex[Array, "bands candidates history"],
        target: Complex[Array, "bands frames"],
    ) -> Float[Array, "bands candidates stages"]:
        """Scores in [0, 1], of which a half or more means a dependency.

        Both arguments end at the same frame, and `history` is `frames + stages − 1`.
        """


class Correlation(AbstractDetector):
    """A plain threshold on the normalised cross-correlation, with a slightly soft edge.

    Args:
        threshold: The magnitude of the correlation coefficient at which the score is a half.

    Example:
        >>> model = hj.Harmonium(32, 16, 15, detector=hj.detectors.Correlation(threshold=0.4))
    """

    threshold: Float[Array, ""]

    def __init__(self, threshold: ArrayLike = 0.3) -> None:
        self.threshold = check_range(threshold, "threshold", 0, 1)

    def __call__(
        self,
        sources: Complex[Array, "bands candidates history"],
        target: Complex[Array, "bands frames"],
    ) -> Float[Array, "bands candidates stages"]:
        return jax.nn.sigmoid(_STEEPNESS * (magnitude(correlate(sources, target)) - self.threshold))


class Fixed(eqx.Module):
    """A map that never changes. No detector and no shadow filter run, so it is the fastest.

    Args:
        map: Values in [0, 1], of shape (bands, source bins) or (stages, bands, source bins). A
            band uses the sources that are above zero at any stage, and the values are its gates.
            By default a band uses its own bin in every channel, and then that bin's neighbours.

    Example:
        >>> diagonal = hj.detectors.Fixed(np.eye(16, 32))
        >>> hj.Harmonium(32, 16, 15, detector=diagonal).max_sources
        1
    """

    map: Float[Array, "*stages bands source_bins"] | None

    def __init__(self, map: ArrayLike | None = None) -> None:
        if map is not None and np.ndim(map) not in (2, 3):
            raise ValueError(
                f"map has shape {np.shape(map)}: pass (bands, source bins) or "
                "(stages, bands, source bins)."
            )
        if map is not None and not isinstance(map, jax.core.Tracer):
            values = np.asarray(map)
            if not np.all((values >= 0) & (values <= 1)):
                raise ValueError("map has values outside [0, 1]: clip them, or pass booleans.")
        self.map = None if map is None else jnp.asarray(map, float)
