"""The contract that every adaptive filter meets."""

import abc
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.numerics import select


class FilterOutput(NamedTuple):
    """What a filter predicted for one frame, before it saw that frame's target.

    Attributes:
        estimate: The prediction of all stages together.
        partial_estimates: Row m is the share of stages 0 to m in that prediction.
        uncertainty: The variance that the filter expects of `estimate`, noise not counted.
            It may take this frame's target into account.
    """

    estimate: Complex[Array, " bands"]
    partial_estimates: Complex[Array, "stages bands"]
    uncertainty: Float[Array, " bands"]


class AbstractFilter(eqx.Module):
    """Predicts each band's target from the recent frames of that band's sources.

        target[band] ≈ Σ taps[lag, source, band] · sources[source, band], `lag` frames ago

    Bands are independent, and the band axis is the last of every array in the state, so that
    single bands can be restarted or copied. No filter needs to be told the signals' levels.

    To take weights, give `step` a fourth argument, `weights=None`. It is then (bands,), and 0 or
    more. Weights of 1 should equal none, and a frame of weight 0 should teach nothing.
    """

    @abc.abstractmethod
    def init(self, num_stages: int, num_sources: int, num_bands: int) -> Any:
        """The state of a filter that has seen nothing."""

    @abc.abstractmethod
    def step(
        self,
        state: Any,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[Any, FilterOutput]:
        """Predicts one frame, then learns from it."""

    @abc.abstractmethod
    def taps(
        self, state: Any, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        """The transversal filter that makes the next estimate. `gates` weigh the stages' shares."""

    def frozen_taps(self, state: Any) -> Complex[Array, "stages sources bands"]:
        """The taps to use on another input: small in directions that this one did not excite.

        By default they are `taps`, which suits a filter that learns under a prior.
        """
        return self.taps(state)

    def realign(
        self, state: Any, shift: Int[Array, ""], history: Complex[Array, "stages sources bands"]
    ) -> Any:
        """The state with which to go on, now that the sources come `shift` frames later.

        By default the filter starts again. One that can move its taps should override this.

        Args:
            state: The state after the last frame.
            shift: What was tap `lag + shift` is now tap `lag`. Zero says that the delay is the
                same, but that the system may have changed.
            history: The frames before the next one, newest first, under the new delay.
        """
        return select(shift != 0, self.init(*history.shape), state)

    def _run(
        self,
        state: Any,
        sources: Complex[Array, "frames sources bands"],
        target: Complex[Array, "frames bands"],
        weights: Float[Array, "frames bands"] | None,
    ) -> tuple[Any, FilterOutput]:
        """`step` for each frame. A filter that can take many frames at once overrides this."""
        frames = {} if weights is None else {"weights": weights}

        def step(state: Any, frame: Any) -> tuple[Any, FilterOutput]:
            return self.step(state, *frame[:2], **frame[2])

        step = jax.checkpoint(step, prevent_cse=False)
        return jax.lax.scan(step, state, (sources, target, frames))


def check_frame(
    shape: tuple[int, ...], sources: Array, target: Array, weights: Array | None = None
) -> None:
    """Refuses a frame that does not suit taps of this shape, since it might broadcast."""
    chex.assert_shape(
        [sources, target, target if weights is None else weights],
        [shape[1:], shape[2:], shape[2:]],
        custom_message="Pass sources as (sources, bands), and the rest as (bands,), as in init.",
        exception_type=ValueError,
    )
