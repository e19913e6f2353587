"""The filter of a model that was given none."""

from typing import Any

import equinox as eqx

from harmonium_jax.filters import FilterOutput, LeastSquaresLattice
from harmonium_jax.filters.settings import default_memory

_USUAL_SOURCES = 3  # A band's own bin, and its two neighbours.


class DefaultLattice(LeastSquaresLattice):
    """A lattice whose `forgetting` is for three sources, and whose memory grows with any more.

    A model learns how many channels it has only from its input, and so from its state.
    """

    def step(self, state: Any, *frame: Any, **options: Any) -> tuple[Any, FilterOutput]:
        stages, sources, _ = state.weights.shape
        growth = default_memory(stages, sources) / default_memory(stages, _USUAL_SOURCES)
        if growth > 1:
            self = eqx.tree_at(lambda f: f.forgetting, self, 1 - (1 - self.forgetting) / growth)
        return LeastSquaresLattice.step(self, state, *frame, **options)


def default_filter(num_stages: int, max_sources: int | None) -> LeastSquaresLattice:
    kind: Any = DefaultLattice if max_sources is None else LeastSquaresLattice
    return kind(1 - 1 / default_memory(num_stages, max_sources or _USUAL_SOURCES))
