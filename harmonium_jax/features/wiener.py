"""A learnable FIR filter followed by a learnable static curve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer
from harmonium_jax._internal.numerics import SILENCE, safe_divide, select
from harmonium_jax._internal.transforms import convolve, convolve_short
from harmonium_jax.features._bspline import approximate, knots, spline
from harmonium_jax.features.base import HELD, AbstractScaled, Filters, check_scale

_MAX_TAPS = 4_096
_LOPSIDED = 0.2  # How far off centre a starting saturation lies, so that it has even harmonics.
# The change of slope at a knot that one update makes without good evidence. With ten times more,
# the outer knots chase each rare peak, and overshoot further at each.
_USUAL_BEND = 0.01
_FILL = 0.85  # The share of the curve's range that a segment should reach. Rarer peaks go further.
_MISFIT = 1.4  # A range that is off by this factor is worth a rebuild.
# The jumps, in turn: samples of delay to add, and 0 for a fresh start. A filter starts with no
# delay, so it mostly needs more.
_SHIFTS = np.array([1, 2, 1, -1, 0, 4], np.int32)
_EAGER_TURNS, _LATER_TURNS = 24, 5  # A jump doubles an update's time, so later only one in five.


class Wiener(AbstractScaled):
    """An FIR filter, then a static curve: one channel per branch and input channel.

        v[n] = Σ_k taps[k] x[n - k] / scale,    output[n] = curve(v[n])

    The curve is a uniform cubic B-spline on -1 ≤ v ≤ 1, and a straight line beyond. With the band
    filters after it, the whole is the (parallel) Wiener-Hammerstein model. It starts as a pure
    delay and a lopsided saturation, which has both even and odd harmonics, and needs `fit` or
    `Harmonium(adapt=True)`.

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
        self.curve = _first_curves((num_branches, num_knots))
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

    def measure_roughness(self) -> Float[Array, "branches bends"]:
        return jnp.diff(self.curve, 2) * (self.num_knots - 3) / (2 * _USUAL_BEND)

    def neutralize(self) -> "Wiener":
        line = jnp.asarray(knots(self.num_knots), self.curve.dtype)
        return eqx.tree_at(lambda m: m.curve, self, jnp.broadcast_to(line, self.curve.shape))

    def propose_jump(
        self, x: Array, error: Array, num_taps: int, turn: Int[Array, ""]
    ) -> tuple["Wiener", Bool[Array, ""]]:
        # No gradient moves delay from the filter after the curve to this one, whose start may be
        # cut off for the lack of it.
        cycle, place = jnp.divmod(turn, len(_SHIFTS))
        chosen = jnp.arange(self.num_branches, dtype=turn.dtype) == cycle % self.num_branches
        lags = jnp.arange(self.num_taps, dtype=turn.dtype) - jnp.asarray(_SHIFTS)[place]
        shifted = self.taps.at[:, lags].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        delays = cycle % min(_SHIFTS.max().item(), self.num_taps)
        afresh = (
            jax.nn.one_hot(jnp.full(self.num_branches, delays), self.num_taps, dtype=float),
            _first_curves(self.curve.shape),
        )
        jumped = select(jnp.asarray(_SHIFTS)[place] == 0, afresh, (shifted, self.curve))
        own = self.taps, self.curve
        parts = tuple(jnp.where(chosen[:, None], *pair) for pair in zip(jumped, own, strict=True))
        worth = (turn < _EAGER_TURNS) | (turn % _LATER_TURNS == 0)
        return eqx.tree_at(lambda m: (m.taps, m.curve), self, parts), worth

    def simplify_channels(self, filters: Filters) -> tuple["Wiener", Filters, Bool[Array, ""]]:
        # The same function, with the gain at which each filter's output fills its curve's knots.
        x, lags = filters.input, filters.taps.shape[1]
        past = jnp.pad(x, [(self.num_taps - 1, 0), (0, 0)], "edge") / self._unit
        inner = jax.vmap(jax.vmap(convolve_short, (1, None), 1), (None, 0))(past, self.taps)
        reach = _FILL * jnp.minimum(jnp.abs(past).max(), 1)
        peaks = jnp.abs(inner[:, min(self.num_taps, len(x) // 2) :]).max(axis=(1, 2))
        excess = jax.lax.stop_gradient((peaks + SILENCE) / (reach + SILENCE))

        # The first curve takes over the input's own path, which band filters would cancel poorly.
        after = filters.taps[:: self.num_branches]
        direct, own = convolve(x, filters.input_taps)[lags:], convolve(inner[0], after)[lags:]
        slope = safe_divide(jnp.mean(direct * (own - own.mean())), own.var())
        curve = self.curve.at[0].add(slope * knots(self.num_knots).astype(x.dtype))
        after = jnp.pad(after, [(0, 0), (self.num_taps - 1, 0)])
        taken = slope / self._unit * jax.vmap(convolve_short, (0, None))(after, self.taps[0])

        def stretched(curve: Array, factor: Array) -> Array:
            curve = approximate(lambda place: spline(curve, factor * place), self.num_knots)
            return curve - spline(curve, jnp.zeros(1))  # So that a system at rest needs no offset.

        parts = self.taps / excess[:, None], jax.vmap(stretched)(curve, excess)
        return (
            eqx.tree_at(lambda m: (m.taps, m.curve), self, parts),
            filters._replace(input_taps=filters.input_taps - taken),
            (jnp.maximum(excess, 1 / excess) > _MISFIT).any(),
        )


def _first_curves(shape: tuple[int, ...]) -> Float[Array, "branches knots"]:
    """Saturations that are lopsided, each in its own way."""
    bend = _LOPSIDED * np.cos(2.0 * np.arange(shape[0]))[:, None]
    return jnp.asarray(np.tanh(2 * (knots(shape[1])[None] + bend)) - np.tanh(2 * bend), float)
