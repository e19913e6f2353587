"""The filter of a model that was given none."""

from typing import Any

import equinox as eqx

from harmonium_jax.filters import FilterOutput, LeastSquaresLattice

# In frames. A least-squares filter's excess error is about its taps over twice its memory.
_MEMORY, _FRAMES_FOR_A_TAP = 1000, 5
_USUAL_SOURCES = 3  # A band's own bin, and its two neighbours.


class DefaultLattice(LeastSquaresLattice):
    """A lattice whose `forgetting` is for three sources, and whose memory grows with any more.

    A model learns how many channels it has only from its input, and so from its state.
    """

    def step(self, state: Any, *frame: Any, **options: Any) -> tuple[Any, FilterOutput]:
        stages, sources, _ = state.weights.shape
        growth = _memory(stages, sources) / _memory(stages, _USUAL_SOURCES)
        if growth > 1:
            self = eqx.tree_at(lambda f: f.forgetting, self, 1 - (1 - self.forgetting) / growth)
        return LeastSquaresLattice.step(self, state, *frame, **options)


def default_filter(num_stages: int, max_sources: int | None) -> LeastSquaresLattice:
    kind: Any = DefaultLattice if max_sources is None else LeastSquaresLattice
    return kind(1 - 1 / _memory(num_stages, max_sources or _USUAL_SOURCES))


def _memory(num_stages: int, num_sources: int) -> int:
    return max(_MEMORY, _FRAMES_FOR_A_TAP * num_stages * num_sources)
