"""The front ends that only `discover` builds. The others are in `hj.features`."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.numerics import HIGHEST, SILENCE
from harmonium_jax.features.base import HELD
from harmonium_jax.features.shapes import as_array, check_inputs

_CYCLE = 2**32  # A phase is a 32-bit integer, which wraps exactly however long the signal is.


class Modulator(eqx.Module):
    """The input, and then for each carrier the input times `cos φ[n]` and times `sin φ[n]`.

        φ[n] = 2π n steps / 2³² + phases

    Args:
        steps: Each carrier's frequency, in 2⁻³² cycles per sample.
        phases: In radians, at sample 0.
    """

    steps: tuple[int, ...] = eqx.field(static=True)
    phases: Float[Array, " carriers"]

    def __init__(self, steps: Sequence[int], phases: ArrayLike) -> None:
        self.steps = tuple(check_integer(step, "steps", 0, _CYCLE - 1) for step in steps)
        self.phases = as_array(phases, "phases", (len(self.steps),))

    @classmethod
    def at(cls, frequencies: np.ndarray, phases: np.ndarray) -> "Modulator":
        return cls([round(each * _CYCLE) % _CYCLE for each in frequencies], phases)

    @property
    def frequencies(self) -> tuple[float, ...]:
        """In cycles per sample."""
        return tuple(step / _CYCLE for step in self.steps)

    def init(self, num_channels: int) -> UInt32[Array, ""]:
        return jnp.zeros((), jnp.uint32)

    def step(
        self, state: UInt32[Array, ""], x: Float[Array, "samples inputs"]
    ) -> tuple[UInt32[Array, ""], Float[Array, "samples channels"]]:
        time = state + jnp.arange(len(x), dtype=jnp.uint32)
        turns = time[:, None] * np.array(self.steps, np.uint32)[None]
        angle = turns.astype(x.dtype) * (2 * np.pi / _CYCLE) + self.phases[None]
        waves = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=2).reshape(len(x), -1, 1)
        products = (waves * x[:, None]).reshape(len(x), -1)
        return state + np.uint32(len(x)), jnp.concatenate([x, products], axis=1)


class Loops(eqx.Module):
    """Each channel plus a weighted sum of its play operators and of its Bouc-Wen state.

    The operators are those of `hj.features.Play` and `hj.features.BoucWen`, with α = 1.

    Args:
        shape: (channels, operators + 1): the plays' half-widths, and then β and ζ.
        gains: (channels, operators).
    """

    shape: Float[Array, "channels numbers"] = eqx.field(metadata=HELD)
    gains: Float[Array, "channels operators"]

    def __init__(self, shape: ArrayLike, gains: ArrayLike) -> None:
        self.gains = as_array(gains, "gains", (-1, -1))
        self.shape = as_array(shape, "shape", (len(self.gains), self.gains.shape[1] + 1))

    def init(self, num_channels: int) -> tuple[Array, Array]:
        check_inputs(self, num_channels, len(self.gains))
        return jnp.zeros(num_channels), jnp.zeros(self.gains.shape)

    def step(
        self, state: tuple[Array, Array], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[Array, Array], Float[Array, "samples channels"]]:
        state, operators = run_operators(self.shape, state, x)
        return state, x + (operators * self.gains[None]).sum(axis=2)


def run_operators(
    shape: Array, state: tuple[Array, Array], x: Array
) -> tuple[tuple[Array, Array], Float[Array, "samples channels operators"]]:
    """Each play is held as the input less the play, which is a state within ± its width."""
    widths, beta, zeta = shape[:, :-2], shape[:, -2:-1], shape[:, -1:]

    def advance(memory: Array, change: Array) -> tuple[Array, Array]:
        change, stops, s = change[:, None], memory[:, :-1], memory[:, -1:]
        s += (1 - zeta * jnp.abs(s)) * change - beta * jnp.abs(change) * s
        memory = jnp.concatenate([jnp.clip(stops + change, -widths, widths), s], axis=1)
        return memory, memory

    previous, memory = state
    memory, operators = jax.lax.scan(advance, memory, jnp.diff(x, axis=0, prepend=previous[None]))
    return (x[-1], memory), operators


class Envelope(eqx.Module):
    """A generalised memory polynomial, for two channels that are the parts of `u = I + jQ`.

        output[n] = u[n - centre] + Σ_(k, m) u[n - k] Σ_p gains[(k, m), p] r[n - m]^(p + 1)

    `r` is `|u| / peak`, and at most 1, so the gain is held beyond the range that was seen.

    Args:
        lags: The pairs (k, m).
        gains: (2, pairs, degree): the real parts and the imaginary parts.
        peak: The largest `|u|`.
        centre: The delay of the linear term.
    """

    lags: tuple[tuple[int, int], ...] = eqx.field(static=True)
    gains: Float[Array, "2 pairs degree"]
    peak: Float[Array, ""] = eqx.field(metadata=HELD)
    centre: int = eqx.field(static=True)

    def __init__(
        self, lags: Sequence[Sequence[int]], gains: ArrayLike, peak: ArrayLike, centre: int
    ) -> None:
        self.centre = check_integer(centre, "centre", 0, 4096)
        self.lags = tuple(
            (check_integer(k, "lags", 0, 4096), check_integer(m, "lags", 0, 4096)) for k, m in lags
        )
        self.gains = as_array(gains, "gains", (2, len(self.lags), -1))
        self.peak = as_array(peak, "peak", ())

    def init(self, num_channels: int) -> Float[Array, "past 2"]:
        check_inputs(self, num_channels, 2)
        return jnp.zeros((max(self.centre, *map(max, self.lags)), 2))

    def step(
        self, state: Float[Array, "past 2"], x: Float[Array, "samples 2"]
    ) -> tuple[Float[Array, "past 2"], Float[Array, "samples 2"]]:
        history = jnp.concatenate([state, x])
        level = jnp.minimum(jnp.sqrt((history**2).sum(axis=1) + SILENCE) / self.peak, 1)
        powers = jnp.stack([level ** (p + 1) for p in range(self.gains.shape[2])])

        def add_pair(output: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            (k, m), gains = len(state) - pair[0], pair[1]
            i, q = jax.lax.dynamic_slice_in_dim(history, k, len(x)).T
            terms = jax.lax.dynamic_slice_in_dim(powers, m, len(x), axis=1)
            real, imaginary = jnp.matmul(gains, terms, precision=HIGHEST)
            return output + jnp.stack([i * real - q * imaginary, i * imaginary + q * real], 1), None

        direct = history[len(state) - self.centre :][: len(x)]
        pairs = jnp.array(self.lags, jnp.int32), self.gains.swapaxes(0, 1)
        return history[len(x) :], jax.lax.scan(add_pair, direct, pairs)[0]
