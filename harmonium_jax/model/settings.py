"""The settings of a model, which is all that its parts need to know of it."""

import equinox as eqx

from harmonium_jax.detectors import AbstractDetector, Fixed
from harmonium_jax.features import FrontEnd
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.filters import AbstractFilter


class Settings(eqx.Module):
    """`Harmonium` checks these, and describes them."""

    filterbank: Filterbank
    num_stages: int = eqx.field(static=True)
    max_sources: int | None = eqx.field(static=True)
    trial_bands: int | None = eqx.field(static=True)
    filter: AbstractFilter
    detector: AbstractDetector | Fixed
    features: FrontEnd | None
    adapt: bool = eqx.field(static=True)


def is_prescribed(model: Settings) -> bool:
    """Whether the user's own map says what the model may use."""
    return isinstance(model.detector, Fixed) and model.detector.map is not None
