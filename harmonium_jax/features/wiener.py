"""A learnable FIR filter followed by a learnable static curve."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer
from harmonium_jax._internal.transforms import convolve_short
from harmonium_jax.features._bspline import spline
from harmonium_jax.features.base import HELD, AbstractScaled, check_scale

_MAX_TAPS = 4_096


class Wiener(AbstractScaled):
    """An FIR filter, then a static curve: one channel per branch and input channel.

        v[n] = Σ_k taps[k] x[n - k] / scale,    output[n] = curve(v[n])

    The curve is a uniform cubic B-spline on -1 ≤ v ≤ 1, and a straight line beyond. With the band
    filters after it, the whole is the (parallel) Wiener-Hammerstein model. It starts as a pure
    delay and a lopsided saturation, which has both even and odd harmonics, and needs `fit`.

    Args:
        num_taps: The length of the FIR filter. With 1, this is a static curve alone.
        num_knots: The number of the curve's coefficients.
        num_branches: How many filters and curves run side by side.
        delay: The first branch's starting delay, in samples; each further one starts a sample
            later. About half the system's own delay is a good start.
        scale: The input's peak. None means 1, until `fit` measures it.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> wiener = hj.features.Wiener(num_taps=16, num_branches=2)
    >>> wiener.step(wiener.init(1), jnp.ones((100, 1)))[1].shape
    (100, 2)
    """

    taps: Float[Array, "branches taps"]
    curve: Float[Array, "branches knots"]
    scale: Float[Array, ""] | None = eqx.field(metadata=HELD)

    def __init__(
        self,
        num_taps: int = 64,
        num_knots: int = 33,
        *,
        num_branches: int = 1,
        delay: int = 0,
        scale: ArrayLike | None = None,
    ) -> None:
        num_taps = check_integer(num_taps, "num_taps", 1, _MAX_TAPS)
        num_knots = check_integer(num_knots, "num_knots", 4, 1_024)
        num_branches = check_integer(num_branches, "num_branches", 1, MAX_CHANNELS - 1)
        delay = check_integer(delay, "delay", 0, num_taps - 1)
        branches = jnp.arange(num_branches)
        self.taps = jax.nn.one_hot((delay + branches) % num_taps, num_taps, dtype=float)
        knots = (jnp.arange(num_knots, dtype=float) - 1) * 2 / (num_knots - 3) - 1
        bend = 0.2 * jnp.cos(2.0 * branches.astype(float))
        self.curve = jnp.tanh(2 * (knots[None] + bend[:, None])) - jnp.tanh(2 * bend[:, None])
        self.scale = check_scale(scale)

    @property
    def num_taps(self) -> int:
        return self.taps.shape[1]

    @property
    def num_knots(self) -> int:
        return self.curve.shape[1]

    @property
    def num_branches(self) -> int:
        return len(self.taps)

    def init(self, num_channels: int) -> Float[Array, "past channels"]:
        return jnp.zeros((self.num_taps - 1, num_channels))

    def step(
        self, state: Float[Array, "past channels"], x: Float[Array, "samples channels"]
    ) -> tuple[Float[Array, "past channels"], Float[Array, "samples extra_channels"]]:
        history = jnp.concatenate([state, x])

        def branch(taps: Array, curve: Array, channel: Array) -> Array:
            return spline(curve, convolve_short(channel, taps) / self._unit)

        branches = jax.vmap(branch, in_axes=(0, 0, None), out_axes=1)
        channels = jax.vmap(branches, in_axes=(None, None, 1), out_axes=1)
        return history[len(x) :], channels(self.taps, self.curve, history).reshape(len(x), -1)
