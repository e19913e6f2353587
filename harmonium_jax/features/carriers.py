"""Sinusoids that multiply the input, at frequencies that are found and then tracked."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer, check_range
from harmonium_jax.features.base import HELD, Filters
from harmonium_jax.features.cyclic import shift_spectrum, tone_spectrum

_UNIT = 8192.0  # Samples in the unit of time, which keeps the phase's three terms of one size.
_TURN = 2.0**32  # Ticks in a cycle. Unsigned integers then drop whole cycles exactly.
# A peak is tried if it stands this far above its spectrum's mean. Noise reaches about 2 and 12.
_SHIFT_PEAK, _TONE_PEAK = 3.0, 20.0
_STRAY = 0.015  # Cycles by which the phase may leave its line before the frequency counts as new.
_FIRST_WEIGHT = 4.0  # A line starts from one segment, which is worth this many later updates.


class Carriers(eqx.Module):
    """The input times the cosine and the sine of each carrier: two channels for each.

        output[n] = x[n] · (cos 2πφ[n], sin 2πφ[n]),      φ[n] = frequency · n + phase

    With the band filters after it, this models ring modulation, tremolo and a frequency offset,
    before or after a linear filter. `Harmonium(adapt=True)` finds the frequencies, and follows
    their drift. It also finds a hum that is only added to the target: that carrier's one channel
    is the cosine alone. Sample 0 is the origin of phase, in `simulate` too. Whole cycles are
    dropped in integers, so the phase stays exact in a long run.

    Args:
        count: How many carriers there are, at most.
        frequencies: Where they start, in cycles per sample. Zero, the default, means not yet
            found: such a carrier's channels are silent.

    Attributes:
        added: Whether each is such a hum.

    Example:
        >>> carriers = hj.features.Carriers(frequencies=[0.25])
        >>> carriers.hertz(16000).tolist()
        [4000.0]
        >>> carriers.step(carriers.init(1), jnp.ones((2, 1)))[1].round(3).tolist()
        [[1.0, 0.0], [-0.0, 1.0]]
    """

    frequencies: Float[Array, " count"] = eqx.field(metadata=HELD)
    added: Bool[Array, " count"]
    # What the phase has beyond `frequencies`, in cycles: a parabola in the time since `origin`.
    phase: Float[Array, "count 3"]
    origin: UInt32[Array, ""]
    # The straight line that has fitted the phase for `steady` updates, in the same terms.
    line: Float[Array, "count 3"] = eqx.field(metadata=HELD)
    steady: Float[Array, " count"] = eqx.field(metadata=HELD)

    def __init__(
        self, count: int = 1, *, frequencies: Sequence[float] | ArrayLike | None = None
    ) -> None:
        count = check_integer(count, "count", 1, (MAX_CHANNELS - 1) // 2)
        given = jnp.zeros(count) if frequencies is None else jnp.asarray(frequencies, float)
        self.frequencies = jnp.atleast_1d(given)
        if self.frequencies.shape != (count,):
            raise ValueError(
                f"frequencies has shape {given.shape}, but count={count}: pass one for each."
            )
        for frequency in self.frequencies:
            check_range(frequency, "frequencies (in cycles per sample)", 0, 0.5)
        self.added = jnp.zeros(count, bool)
        self.phase = self.line = jnp.zeros((count, 3))
        self.origin = jnp.zeros((), jnp.uint32)
        self.steady = jnp.zeros(count)

    @property
    def count(self) -> int:
        return len(self.frequencies)

    def hertz(self, sample_rate: float) -> Float[Array, " count"]:
        """The frequencies in hertz. A carrier that has not been found has zero."""
        rate = check_range(sample_rate, "sample_rate", 0, open_below=True)
        frequencies = self.frequencies + self.phase[:, 1] / _UNIT
        return jnp.where(self.frequencies == 0, 0, rate * jnp.abs(_fraction(frequencies)))

    def init(self, num_channels: int) -> UInt32[Array, ""]:
        return jnp.zeros((), jnp.uint32)

    def step(
        self, state: UInt32[Array, ""], x: Float[Array, "samples channels"]
    ) -> tuple[UInt32[Array, ""], Float[Array, "samples extra_channels"]]:
        elapsed = state - self.origin + jnp.arange(len(x), dtype=jnp.uint32)
        angle = 2 * jnp.pi * self._cycles(self.phase, elapsed)
        waves = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1)
        waves = jnp.where(self.frequencies[None, :, None] != 0, waves, 0)
        first = (np.arange(x.shape[1])[:, None, None] + np.arange(2) == 0).astype(x.dtype)
        gains = jnp.where(self.added[None, None, :, None], first[None], x[:, :, None, None])
        return state + np.uint32(len(x)), (gains * waves[:, None]).reshape(len(x), -1)

    def _cycles(
        self, terms: Float[Array, "count 3"], elapsed: UInt32[Array, " samples"]
    ) -> Float[Array, "samples count"]:
        """The phase, less whole cycles, so long after `origin`."""
        ticks = jnp.round(jax.lax.stop_gradient(self.frequencies) * _TURN)
        whole = (elapsed[:, None] * ticks.astype(jnp.uint32)[None]).astype(float) / _TURN
        start, slope, bend = terms.T[:, None]
        slope += (self.frequencies - ticks / _TURN)[None] * _UNIT
        time = elapsed[:, None].astype(float) / _UNIT
        return _fraction(whole + _fraction(start + time * (slope + time * bend)))

    def begin_update(self, state: UInt32[Array, ""], x: Array) -> "Carriers":
        # The same phases about a later origin, with all that `frequencies` can hold of them.
        origin, elapsed = state, (state - self.origin)[None]
        line = jnp.where(self.line.any(), self.line, self.phase.at[:, 2].set(0))
        time = elapsed[0].astype(float) / _UNIT
        detuning = (self.phase[:, 1] + 2 * time * self.phase[:, 2]) / _UNIT
        frequencies = jnp.clip(self.frequencies + detuning, 1 / _TURN, 0.5)
        frequencies = jnp.where(self.frequencies == 0, 0, frequencies)
        taken = (frequencies - self.frequencies) * _UNIT

        def move(terms: Array) -> Array:
            slope = terms[:, 1] + 2 * time * terms[:, 2] - taken
            return jnp.stack([self._cycles(terms, elapsed)[0], slope, terms[:, 2]], axis=1)

        parts = frequencies, self.added, move(self.phase), origin, move(line), self.steady
        return jax.tree.unflatten(jax.tree.structure(self), parts)

    def propose_jump(
        self,
        x: Float[Array, "samples channels"],
        error: Float[Array, " samples"],
        num_taps: int,
        turn: Int[Array, ""],
    ) -> tuple["Carriers", Bool[Array, ""]]:
        # The strongest shift or tone goes to a free carrier, or else to each in turn.
        free = self.frequencies == 0
        chosen = jnp.arange(self.count) == jnp.where(free.any(), free.argmax(), turn % self.count)
        others = ~(chosen | free)
        shift, shift_height = _peak(
            shift_spectrum(x, error, num_taps), self.frequencies, others & ~self.added
        )
        tone, tone_height = _peak(tone_spectrum(error), self.frequencies, others & self.added)
        is_shift, is_tone = shift_height > _SHIFT_PEAK, tone_height > _TONE_PEAK
        # If there are both, they take turns, so that one that fails does not block the other.
        added = is_tone & ~(is_shift & (turn // self.count % 2 == 0))
        parts = (
            jnp.where(chosen, jnp.where(added, tone, shift), self.frequencies),
            jnp.where(chosen, added, self.added),
            jnp.where(chosen[:, None], 0, self.phase),
        )
        proposal = eqx.tree_at(lambda m: (m.frequencies, m.added, m.phase), self, parts)
        return proposal, is_shift | is_tone

    def simplify_channels(self, filters: Filters) -> tuple["Carriers", Filters, Bool[Array, ""]]:
        strengths = filters.strengths.reshape(-1, self.count, 2).mean(axis=(0, 2))
        idle = (strengths < filters.idle) & (self.frequencies != 0)
        parts = jnp.where(idle, 0, self.frequencies), jnp.where(idle[:, None], 0, self.phase)
        return eqx.tree_at(lambda m: (m.frequencies, m.phase), self, parts), filters, idle.any()

    def end_update(self, length: Int[Array, ""], stride: int, anew: Bool[Array, ""]) -> "Carriers":
        # One segment's frequency is too rough to reach back to sample 0. A line through all is not.
        phase, line, middle = self.phase, self.line, length.astype(float) / (2 * _UNIT)
        gap = phase - line
        miss = _fraction(gap[:, 0] + middle * (gap[:, 1] + middle * gap[:, 2]))
        sag = jnp.abs(phase[:, 2]) * middle**2
        anew |= jnp.abs(miss) + sag > _STRAY

        # The gains of recursive least squares on evenly spaced points.
        count = jnp.maximum(self.steady, _FIRST_WEIGHT) + 1
        lift = miss * (4 * count - 2) / (count * (count + 1))
        tilt = miss * 6 / (count * (count + 1) * stride / _UNIT)
        fitted = line + jnp.stack([lift - middle * tilt, tilt, 0 * tilt], axis=1)
        # A drifting carrier is read at the window's end, and a steady one where it is best known.
        touch = jnp.where(sag > _STRAY, 2 * middle, middle)
        tangent = phase + phase[:, 2:] * jnp.stack([-(touch**2), 2 * touch, -1 + 0 * touch], axis=1)
        parts = jnp.where(anew[:, None], tangent, fitted), jnp.where(anew, 0, count)
        return eqx.tree_at(lambda m: (m.line, m.steady), self, parts)

    def neutralize(self) -> "Carriers":
        return jax.tree.map(jnp.zeros_like, self)

    def rewind_to_rest(self) -> "Carriers":
        # Steady carriers, on the line, from sample 0.
        passed = self._cycles(self.line.at[:, 0].set(0), self.origin[None])[0]
        line = self.line.at[:, 0].add(-passed)
        parts = self.frequencies, self.added, line, jnp.zeros_like(self.origin), line, self.steady
        return jax.tree.unflatten(jax.tree.structure(self), parts)


def _peak(
    strength: Float[Array, " shifts"], known: Float[Array, " count"], held: Bool[Array, " count"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The frequency and height of the highest peak. One beside a held carrier is its own error."""
    spacing = 0.5 / (len(strength) - 1)
    shifts = spacing * jnp.arange(len(strength), dtype=float)
    taken = ((jnp.abs(shifts[:, None] - known[None]) < 2 * spacing) & held[None]).any(axis=1)
    peak = 1 + jnp.where(taken, 0, strength)[1:-1].argmax()
    before, top, after = jax.lax.dynamic_slice_in_dim(strength, peak - 1, 3)
    curvature = jnp.minimum(before - 2 * top + after, -1e-6)
    return shifts[peak] + spacing * jnp.clip((before - after) / (2 * curvature), -0.5, 0.5), top


def _fraction(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return cycles - jnp.round(cycles)
