"""A delay that changes steadily."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax.features.base import HELD
from harmonium_jax.features.drift import CHANCE, find_rate

_MAX_DELAY = 2**20
_REACH = 16  # Samples on each side of the interpolation, as far as the delay leaves room.
_ROOM = 8.0  # The least delay at which that is accurate, to 0.7 of half the sample rate.

_State = tuple[UInt32[Array, ""], Float[Array, "past channels"]]


class Warp(eqx.Module):
    """The input under a steadily changing delay: a moving source, or two clocks that differ.

        output[n] = x(n − d[n]),        d[n] = clip(delay + rate · n, 0, max_delay)

    `Harmonium(adapt=True)` finds the rate, and follows it. The band filters add the rest of the
    path's delay, and cannot take any away: so a source that approaches needs a starting `delay`,
    of at most the path's own. Between samples it interpolates by a windowed sinc (Laakso and
    others, "Splitting the unit delay", 1996), which needs later samples too. So a delay that is
    learned starts at 8 or more. Sample 0 is the origin, in `simulate` too.

    Args:
        max_delay: The longest delay, in samples. At this bound, and at 0, the delay holds.
        delay: The delay at sample 0.

    Attributes:
        rate: Samples of delay gained with each sample: a speed over that of sound, or 1e-6 for
            each ppm by which the input's clock is slow.
        delay: The delay at sample 0.

    Example:
        >>> warp = hj.features.Warp(max_delay=100, delay=2)
        >>> warp.step(warp.init(1), jnp.arange(1.0, 5.0)[:, None])[1][:, 0].tolist()
        [0.0, 0.0, 1.0, 2.0]
    """

    carries_input: ClassVar[bool] = True

    max_delay: int = eqx.field(static=True)
    delay: Float[Array, ""] = eqx.field(metadata=HELD)
    rate: Float[Array, ""]
    # The learner turns the line about a recent sample, `origin`, where it has gained `gained`.
    origin: UInt32[Array, ""]
    gained: Float[Array, ""] = eqx.field(metadata=HELD)

    def __init__(self, max_delay: int, delay: ArrayLike = 0) -> None:
        self.max_delay = check_integer(max_delay, "max_delay", 1, _MAX_DELAY)
        self.delay = check_range(delay, "delay (at most max_delay)", 0, self.max_delay)
        self.rate = self.gained = jnp.zeros(())
        self.origin = jnp.zeros((), jnp.uint32)

    def init(self, num_channels: int) -> _State:
        return jnp.zeros((), jnp.uint32), jnp.zeros((self.max_delay + _REACH, num_channels))

    def step(
        self, state: _State, x: Float[Array, "samples channels"]
    ) -> tuple[_State, Float[Array, "samples channels"]]:
        count, past = state
        history, time = jnp.concatenate([past, x]), jnp.arange(len(x), dtype=jnp.int32)
        # Whole samples are kept apart, so that float32 still resolves a long delay's fraction.
        start = jnp.round(jax.lax.stop_gradient(self.delay + self.gained))
        elapsed = (count - self.origin + time.astype(jnp.uint32)).astype(x.dtype)
        change = (self.delay + self.gained - start) + self.rate * elapsed
        change = jnp.clip(change, -start, self.max_delay - start)
        fraction = change - jnp.round(change)
        whole = start + jnp.round(change)

        lags = jnp.arange(-_REACH, _REACH + 1, dtype=jnp.int32)
        places = (len(past) + time - whole.astype(jnp.int32))[:, None] - lags[None]
        near = history.at[places].get(mode="clip")
        output = _interpolate(near, fraction, jnp.minimum(whole, _REACH) + 0.5)
        return (count + np.uint32(len(x)), history[len(x) :]), output

    def begin_update(self, state: _State, x: Array) -> "Warp":
        delay = jnp.maximum(self.delay, min(_ROOM, self.max_delay))
        parts = delay, state[0], self._gained_at(state[0])
        return eqx.tree_at(lambda m: (m.delay, m.origin, m.gained), self, parts)

    def propose_jump(
        self, x: Array, error: Array, num_taps: int, turn: Int[Array, ""]
    ) -> tuple["Warp", Bool[Array, ""]]:
        # In turn, the delay has been changing from sample 0, or has only now begun to.
        now = jnp.clip(self.delay + self.gained, 0, self.max_delay)
        source = jnp.roll((x - x.mean(axis=0, keepdims=True)).sum(axis=1), now.astype(jnp.int32))
        rate, height = find_rate(source, error, num_taps)
        gained = jnp.where(turn % 2 == 0, rate * self.origin.astype(rate.dtype), now - self.delay)
        return eqx.tree_at(lambda m: (m.rate, m.gained), self, (rate, gained)), height > CHANCE

    def neutralize(self) -> "Warp":
        # A delay that is held at a bound is no better than a fixed one, but its rate was real.
        now = self.delay + self.gained
        held = (now < 0) | (now > self.max_delay)
        parts = jnp.where(held, self.rate, 0), jnp.where(held, self.gained, 0)
        return eqx.tree_at(lambda m: (m.rate, m.gained), self, parts)

    def rewind_to_rest(self) -> "Warp":
        delay = self.delay + self.gained - self.rate * self.origin.astype(self.rate.dtype)
        parts = delay, jnp.zeros_like(self.origin), jnp.zeros_like(self.gained)
        return eqx.tree_at(lambda m: (m.delay, m.origin, m.gained), self, parts)

    def _gained_at(self, count: UInt32[Array, ""]) -> Float[Array, ""]:
        return self.gained + self.rate * (count - self.origin).astype(self.rate.dtype)


def _interpolate(
    near: Float[Array, "samples lags channels"], fraction: Array, width: Array
) -> Float[Array, "samples channels"]:
    """The slope is summed first, or each of a learner's derivatives would run over all lags."""
    held, width = jax.lax.stop_gradient((fraction, width))
    kernels = jax.jvp(lambda f: _kernel(f, width), (held,), (jnp.ones_like(held),))
    value, slope = ((kernel[..., None] * near).sum(axis=1) for kernel in kernels)
    # Silence stays exact up to an onset: a lattice would fit noise to the sinc's faint ringing.
    begun = (near[:, _REACH:] != 0).any(axis=1)
    return jnp.where(begun, value + slope * (fraction - held)[:, None], 0)


def _kernel(
    fraction: Float[Array, " samples"], width: Float[Array, " samples"]
) -> Float[Array, "samples lags"]:
    """sinc(lag − fraction), from one sine for each sample, under a window of this half-width."""
    lags = np.arange(-_REACH, _REACH + 1, dtype=fraction.dtype)[None]
    distance = fraction[:, None] - lags
    ratio = jnp.where(lags == 0, 1, fraction[:, None] / jnp.where(lags == 0, 1, distance))
    window = jnp.maximum(1 - (distance / (width[:, None] + 0.5)) ** 2, 0) ** 3
    signs = np.where(lags % 2, -1, 1).astype(fraction.dtype)
    return jnp.where(
        np.abs(lags) < width[:, None], jnp.sinc(fraction)[:, None] * signs * ratio * window, 0
    )
