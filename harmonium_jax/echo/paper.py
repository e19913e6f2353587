"""The paper's canceller: a whole `Harmonium`, dependency network included, behind a delay."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from harmonium_jax.echo.delay import DelayState, DelayTracker
from harmonium_jax.echo.linear import BLOCK_HOPS
from harmonium_jax.filters import AbstractFilter
from harmonium_jax.model import Harmonium

_NUM_STAGES = 60
_SLACK = 30  # The model must learn again after a move, so it covers this much delay by itself.
_MARGIN = 4  # Of those frames, the ones ahead of the echo.


class PaperState(NamedTuple):
    past: Float[Array, "frames hop sources"]  # a ring, in which each hop sits at its number
    tracker: DelayState
    delay: Int[Array, ""]
    model: Any


class PaperStage(eqx.Module):
    """Window 256, hop 128 and 60 stages at 16 kHz, and the same durations at other rates."""

    model: Harmonium
    tracker: DelayTracker

    def __init__(self, filter: AbstractFilter | None, tracker: DelayTracker, hop_size: int) -> None:
        self.model = Harmonium(2 * hop_size, hop_size, _NUM_STAGES, filter=filter)
        self.tracker = tracker

    @property
    def filter(self) -> AbstractFilter:
        return self.model.filter

    @property
    def period(self) -> int:
        """Hops are numbered modulo this."""
        return self.tracker.max_delay + BLOCK_HOPS

    def init(self, num_references: int, num_sources: int) -> PaperState:
        return PaperState(
            jnp.zeros((self.period, self.model.filterbank.hop_size, num_sources)),
            self.tracker.init(num_references),
            jnp.zeros((), jnp.int32),
            self.model.init(num_sources),
        )

    def step(
        self,
        state: PaperState,
        signals: tuple[Float[Array, "samples sources"], Float[Array, " samples"]],
        spectra: tuple[Array, Array],
        phase: Int[Array, ""],
    ) -> tuple[PaperState, Float[Array, " samples"]]:
        """Takes the sources and the microphone, as signals and, for the tracker, as spectra."""
        references = spectra[0][:, : len(state.tracker.reference_power)]
        tracker, found = self.tracker.step(state.tracker, references, spectra[1], phase)
        x, y = (s.reshape(len(references), -1, *s.shape[1:]) for s in signals)
        numbers = (phase + jnp.arange(len(y), dtype=phase.dtype)) % self.period
        past = state.past.at[numbers].set(x)

        def advance(carry: Any, hop: Any) -> tuple[Any, Array]:
            (model_state, delay), (y, number, wanted) = carry, hop
            stale = (wanted < delay) | (wanted > delay + _SLACK)
            delay = jnp.where(stale, jnp.maximum(wanted - _MARGIN, 0), delay)
            x = past[(number - delay) % self.period]
            model_state, output = self.model.step(model_state, x, y)
            return (model_state, delay), output.error

        (model_state, delay), error = jax.lax.scan(
            advance, (state.model, state.delay), (y, numbers, found.delay)
        )
        return PaperState(past, tracker, delay, model_state), error.reshape(-1)
