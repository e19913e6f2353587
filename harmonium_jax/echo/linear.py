"""The canceller's linear stage: delay and drift tracking around an adaptive filter."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import keep
from harmonium_jax._internal.numerics import SILENCE, Split, select, sum_last
from harmonium_jax._internal.scan import when
from harmonium_jax.echo import drift
from harmonium_jax.echo.delay import INTERVAL, MAX_DELAY, DelayState, DelayTracker
from harmonium_jax.filters.base import AbstractFilter
from harmonium_jax.filters.diagonal import DiagonalKalman

BLOCK_HOPS = 128  # The most frames in one step.


class LinearState(NamedTuple):
    past: Split  # (frames, sources, bands): a ring, in which each frame sits at its number
    tracker: DelayState
    drift: drift.DriftState
    filter: Any


class LinearOutput(NamedTuple):
    """What the filter knows of each frame. Spectra are (frames, bands)."""

    error: Split
    estimate: Split
    uncertainty: Float[Array, "frames bands"]
    reference_power: Float[Array, "frames bands"]
    microphone_power: Float[Array, " frames"]
    confidence: Float[Array, " frames"]
    presence: Float[Array, " frames"]


class LinearStage(eqx.Module):
    """Subtracts the echo that a filter in each band predicts from the delayed reference."""

    filter: AbstractFilter
    tracker: DelayTracker
    num_stages: int = eqx.field(static=True)
    num_bands: int = eqx.field(static=True)

    @property
    def period(self) -> int:
        """Frames are numbered modulo this."""
        return MAX_DELAY + BLOCK_HOPS + INTERVAL * -(-self.num_stages // INTERVAL)

    def init(self, num_references: int, num_sources: int) -> LinearState:
        """The first `num_references` sources are loudspeakers, and the rest are features."""
        return LinearState(
            past=Split.zeros((self.period, num_sources, self.num_bands)),
            tracker=self.tracker.init(num_references),
            drift=drift.init(self.num_bands),
            filter=self.filter.init(self.num_stages, num_sources, self.num_bands),
        )

    def step(
        self,
        state: LinearState,
        sources: Complex[Array, "frames sources bands"],
        microphone: Complex[Array, "frames bands"],
        phase: Int[Array, ""],
    ) -> tuple[LinearState, LinearOutput]:
        """`phase` is the first frame's number."""
        num_references = len(state.tracker.reference_power)
        tracker, (delays, confidence, presence) = self.tracker.step(
            state.tracker, sources[:, :num_references], microphone, phase
        )
        numbers = (phase + jnp.arange(len(microphone))) % self.period
        past = jax.tree.map(
            lambda old, new: old.at[numbers].set(new), state.past, Split.of(sources)
        )
        # Band 0 holds all of a constant offset, so dropping it blocks DC with no phase shift.
        y = keep(Split.of(microphone) * (np.arange(self.num_bands) > 0)[None].astype(float))

        shifts = jnp.diff(delays, prepend=state.tracker.delay[None])
        absent = jnp.append(state.tracker.presence, presence) == 0
        news = (shifts != 0) | (absent[:-1] & ~absent[1:])  # A new delay, or echo where none was.
        positions = (numbers - delays) % self.period
        x = past.at(positions)

        def advance(carry: Any, frame: Any) -> tuple[Any, Any]:
            (filter_state, clock), (x, y, new, shift, position) = carry, frame
            realign = functools.partial(self._realign, shift=shift, past=past, position=position)
            filter_state = when(new, realign, filter_state)
            y = keep(y * clock.rotation.conj())
            filter_state, output = self.filter.step(filter_state, x.join(), y.join())
            estimate = Split.of(output.estimate)
            result = estimate * clock.rotation, output.uncertainty
            clock = drift.step(clock, estimate, y - estimate, output.uncertainty)
            return (filter_state, clock), result

        # In pairs, frames pass the delay line back and forth, where one would have to copy it.
        (filter_state, clock), (estimate, uncertainty) = jax.lax.scan(
            advance, (state.filter, state.drift), (x, y, news, shifts, positions), unroll=2
        )
        state = LinearState(past, tracker, clock, filter_state)
        reference_power = x.power()[:, :num_references].sum(axis=1)
        heard = sum_last(y.power())
        # With no echo, as on a headset, the filter could only add its own noise.
        error = _guarded_error(y, estimate * presence[:, None])
        return state, LinearOutput(
            error, estimate, uncertainty, reference_power, heard, confidence, presence
        )

    def _realign(self, state: Any, shift: Int[Array, ""], past: Split, position: Array) -> Any:
        size = self.num_stages
        if not isinstance(self.filter, DiagonalKalman):  # Others cannot move their taps.
            return select(shift != 0, self.filter.init(size, *past.real.shape[1:]), state)
        history = past.at((position - 1 - jnp.arange(size)) % self.period)
        return self.filter._realign(state, shift, history)


def _guarded_error(microphone: Split, estimate: Split) -> Split:
    """The error, but in no frame louder than the microphone.

    An estimate that more than doubles a frame's power is wrong, and fades out. A smaller excess
    happens by chance in double talk, so there the error is only turned down.
    """
    heard = sum_last(microphone.power()) + SILENCE
    excess = sum_last((microphone - estimate).power()) / heard
    error = keep(microphone - estimate * jnp.clip(3 - excess, 0, 1)[:, None])
    excess = sum_last(error.power()) / heard
    return keep(error * keep(jax.lax.rsqrt(jnp.maximum(excess, 1)))[:, None])
