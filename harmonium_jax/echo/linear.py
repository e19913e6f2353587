"""The canceller's linear stage: delay and drift tracking around an adaptive filter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, sum_first, sum_last
from harmonium_jax._internal.scan import run_if
from harmonium_jax.echo import drift, trim
from harmonium_jax.echo.delay import INTERVAL, DelayState, DelayTracker
from harmonium_jax.echo.kalman import compare
from harmonium_jax.filters.base import AbstractFilter

BLOCK_HOPS = 128  # The most frames in one step.
_EVIDENT = 2.0  # An estimate that divides a frame's power by this or more shows that there is echo.
_CHANCE_COSINE = 0.15  # An estimate this close to the microphone may be so by chance.
_SMEAR = 6  # Frames after the delay in which an echo may still grow: the lead, and a window.
_HOPELESS = 3.0  # An estimate that multiplies a frame's power by this is dropped.


class LinearState(NamedTuple):
    past: Split  # (frames, sources, bands): a ring, in which each frame sits at its number
    tracker: DelayState
    drift: drift.DriftState
    filter: Any
    trim: trim.TrimState | None


class LinearOutput(NamedTuple):
    """What the filter knows of each frame. Spectra are (frames, bands)."""

    error: Split
    estimate: Split
    uncertainty: Float[Array, "frames bands"]
    reference_power: Float[Array, "frames bands"]  # aligned, two frames ahead of its echo
    microphone_power: Float[Array, "frames bands"]
    played_power: Float[Array, " frames"]  # the reference's over all bands, with no delay
    confidence: Float[Array, " frames"]
    presence: Float[Array, " frames"]
    longest_lag: Float[Array, " frames"]  # frames within which a sound's echo must have begun


class LinearStage(eqx.Module):
    """Subtracts the echo that a filter in each band predicts from the delayed reference.

    The classic stage has sine windows and no trim, and leaves it to the tracker alone to say
    whether there is echo. The other has Hann windows.
    """

    filter: AbstractFilter
    tracker: DelayTracker
    num_stages: int = eqx.field(static=True)
    num_bands: int = eqx.field(static=True)
    classic: bool = eqx.field(static=True)

    @property
    def period(self) -> int:
        """Frames are numbered modulo this."""
        return self.tracker.max_delay + BLOCK_HOPS + INTERVAL * -(-self.num_stages // INTERVAL)

    def init(self, num_references: int, num_sources: int) -> LinearState:
        """The first `num_references` sources are loudspeakers, and the rest are features."""
        return LinearState(
            past=Split.zeros((self.period, num_sources, self.num_bands)),
            tracker=self.tracker.init(num_references),
            drift=drift.init(self.num_bands),
            filter=self.filter.init(self.num_stages, num_sources, self.num_bands),
            trim=None if self.classic else trim.init(self.num_bands),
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
        newest = self.prepare(sources)
        y = self.block_offset(microphone)
        numbers = (phase + jnp.arange(len(microphone), dtype=phase.dtype)) % self.period
        past = jax.tree.map(lambda old, new: old.at[numbers].set(new), state.past, newest)

        shifts = jnp.diff(delays, prepend=state.tracker.delay[None])
        absent = jnp.append(state.tracker.presence, presence) == 0
        changed = (shifts != 0) | (absent[:-1] & ~absent[1:])  # Or there is echo where none was.
        positions = (numbers - delays) % self.period
        x = past[positions]

        def advance(carry: Any, frame: Any) -> tuple[Any, Any]:
            (filter_state, clock, trimming), (x, y, changed, shift, position) = carry, frame

            def realign(filter_state: Any) -> Any:
                ages = 1 + jnp.arange(self.num_stages, dtype=position.dtype)
                history = past[(position - ages) % self.period]
                return self.filter.realign(filter_state, shift, history.join())

            filter_state = run_if(changed, realign, filter_state)
            y = materialize(y * clock.rotation.conj())
            filter_state, output = self.filter.step(filter_state, x.join(), y.join())
            estimate = Split.of(output.estimate)
            found = estimate, y - estimate, output.uncertainty
            audible: Any = 1.0
            if not self.classic:
                audible = jnp.clip(compare(y, estimate)[1] / _CHANCE_COSINE - 1, 0, 1)
                trimming, estimate = trim.step(trimming, *found)
            result = estimate * clock.rotation, output.uncertainty
            return (filter_state, drift.step(clock, *found, audible), trimming), result

        # In pairs, frames pass the delay line back and forth, where one would have to copy it.
        (filter_state, clock, trimming), (estimate, uncertainty) = jax.lax.scan(
            advance,
            (state.filter, state.drift, state.trim),
            (x, y, changed, shifts, positions),
            unroll=2,
        )

        def reference_power(frames: Split) -> Array:
            return sum_first(frames.power()[:, :num_references].swapaxes(0, 1))

        heard = sum_last(y.power()) + SILENCE
        trust = presence  # With no echo, as on a headset, the filter could only add its own noise.
        if not self.classic:  # After a long mute, the taps know of the echo before the tracker.
            reduction = heard / (sum_last((y - estimate).power()) + SILENCE)
            trust = jnp.maximum(presence, jnp.clip(reduction / _EVIDENT - 1, 0, 1))
        output = LinearOutput(
            error=_guarded_error(y, estimate * trust[:, None], heard),
            estimate=estimate,
            uncertainty=uncertainty,
            reference_power=reference_power(x),
            microphone_power=y.power(),
            played_power=sum_last(reference_power(newest)),
            confidence=confidence,
            presence=presence,
            longest_lag=jnp.where(presence > 0, delays, self.tracker.max_delay).astype(float)
            + _SMEAR,
        )
        return LinearState(past, tracker, clock, filter_state, trimming), output

    def prepare(self, sources: Complex[Array, "frames sources bands"]) -> Split:
        """The sources as `past` holds them."""
        return Split.of(sources) if self.classic else self.block_offset(sources)

    def block_offset(self, spectra: Complex[Array, "... bands"]) -> Split:
        """Drops band 0, and what a constant offset adds to the others. It shifts no phase."""
        z = Split.of(spectra)

        def each_frame(values: np.ndarray) -> Array:
            return jnp.broadcast_to(jnp.asarray(values, z.real.dtype), z.shape)

        if not self.classic:  # A sine window puts all of an offset in band 0. Hann's spreads it.
            size = 2 * self.num_bands
            centres = np.arange(size) + 0.5
            shifted = np.sin(np.pi * centres / size) ** 2 * np.exp(-1j * np.pi * centres / size)
            offset = np.fft.fft(shifted)[: self.num_bands] * np.exp(0.5j * np.pi / size)
            first = complex(1 / offset[0])
            mean = z.real[..., :1] * first.real - z.imag[..., :1] * first.imag
            z -= Split(each_frame(offset.real), each_frame(offset.imag)) * mean
        return materialize(z * each_frame(np.arange(self.num_bands) > 0))


def _guarded_error(microphone: Split, estimate: Split, heard: Float[Array, " frames"]) -> Split:
    """The error, but in no frame louder than the microphone, whose power is `heard`.

    An estimate that more than doubles a frame's power is wrong, and fades out. A smaller excess
    happens by chance in double talk, so there the error is only turned down.
    """
    excess = sum_last((microphone - estimate).power()) / heard
    error = materialize(microphone - estimate * jnp.clip(_HOPELESS - excess, 0, 1)[:, None])
    excess = sum_last(error.power()) / heard
    return materialize(error * materialize(jax.lax.rsqrt(jnp.maximum(excess, 1)))[:, None])
