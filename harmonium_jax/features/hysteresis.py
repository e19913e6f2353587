"""Front ends whose output depends on the path that the input took."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from harmonium_jax._internal.checks import MAX_CHANNELS, check_range
from harmonium_jax._internal.hysteresis import bouc_wen_states
from harmonium_jax._internal.numerics import safe_divide
from harmonium_jax.features.base import (
    HELD,
    POSITIVE,
    AbstractScaled,
    Filters,
    check_scale,
    increments,
)

_ALIKE = 0.5  # The share of the state's filter that the input's must explain, to set the scale.

_Pair = tuple[Float[Array, "channels ..."], Float[Array, "channels ..."]]


class BoucWen(eqx.Module):
    """The state `s` of the Bouc-Wen model of hysteresis, one channel for each input channel.

        s[n] = s[n-1] + (α - ζ |s[n-1]|) Δx[n] - β |Δx[n]| s[n-1]

    The system's output is `μ x - s`, which the filter forms from its two channels. So `α` only
    scales `s`, and data can only give its ratio to `μ`: `fit` and `adapt=True` hold `μ`, and set
    `α` to match it. `β` and `ζ` are in the inverse of the input's unit, and the recursion is stable
    while `(β + |ζ|) |Δx| < 2`. Helwani, Soltanmohammadi and Goodwin, "Neural Harmonium",
    Appendix B.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> hysteresis = hj.features.BoucWen(alpha=0.5, beta=1.0, zeta=0.0)
    >>> _, s = hysteresis.step(hysteresis.init(1), jnp.array([[0.5], [0.0]]))
    >>> s[:, 0].tolist()  # The input is back at zero, and the state is not.
    [0.25, -0.125]
    """

    alpha: Float[Array, ""] = eqx.field(metadata=HELD)
    beta: Float[Array, ""] = eqx.field(metadata=POSITIVE)
    zeta: Float[Array, ""]
    mu: Float[Array, ""] = eqx.field(metadata=HELD)

    def __init__(
        self,
        alpha: ArrayLike = 0.3,
        beta: ArrayLike = 1.0,
        zeta: ArrayLike = 0.5,
        mu: ArrayLike = 0.5,
    ) -> None:
        self.alpha = check_range(alpha, "alpha", -1e12)
        self.beta = check_range(beta, "beta", 0)
        self.zeta = check_range(zeta, "zeta", -1e12)
        self.mu = check_range(mu, "mu", -1e12)

    def init(self, num_channels: int) -> _Pair:
        return jnp.zeros(num_channels), jnp.zeros(num_channels)

    def step(
        self, state: _Pair, x: Float[Array, "samples channels"]
    ) -> tuple[_Pair, Float[Array, "samples channels"]]:
        previous, s = state
        s, channels = bouc_wen_states(self.alpha, self.beta, self.zeta, s, increments(previous, x))
        return (x[-1], s), channels

    def simplify_channels(self, filters: Filters) -> tuple["BoucWen", Filters, Bool[Array, ""]]:
        # Scales `s` so that the target is a filtered `μ x - s`, if the filters say that it is.
        (direct, cross), (_, state) = filters.products().sum(axis=0)
        gain = -self.mu * safe_divide(cross, direct)
        gain = jnp.where(
            (cross * safe_divide(cross, direct) > _ALIKE * state) & (gain != 0), gain, 1
        )
        scaled = eqx.tree_at(lambda m: m.alpha, self, gain * self.alpha)
        return scaled, filters._replace(taps=filters.taps / gain), jnp.zeros((), bool)

    def neutralize(self) -> "BoucWen":
        return eqx.tree_at(lambda m: (m.beta, m.zeta), self, (0 * self.beta, 0 * self.zeta))


class Play(AbstractScaled):
    """Play (backlash) operators: general hysteresis, one channel per width and input channel.

        p[n] = clip(p[n-1], x[n] - width * scale, x[n] + width * scale)

    The output stands still until the input has moved a width away from it. Their weighted sum,
    which the filter finds, is the Prandtl-Ishlinskii model.

    Args:
        widths: Half-widths of the dead zones, as fractions of `scale`.
        scale: The input's peak. None means 1, until `fit` measures it.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> play = hj.features.Play(widths=[0.25])
    >>> _, p = play.step(play.init(1), jnp.array([[1.0], [0.75], [0.0]]))
    >>> p[:, 0].tolist()
    [0.75, 0.75, 0.25]
    """

    widths: Float[Array, " widths"] = eqx.field(metadata=POSITIVE)
    scale: Float[Array, ""] | None = eqx.field(metadata=HELD)

    def __init__(
        self, widths: Sequence[float] | ArrayLike = (0.12, 0.25), *, scale: ArrayLike | None = None
    ) -> None:
        self.widths = jnp.atleast_1d(jnp.asarray(widths, dtype=float))
        if self.widths.ndim != 1 or not 0 < len(self.widths) < MAX_CHANNELS:
            raise ValueError(
                f"widths has shape {self.widths.shape}: pass 1 to {MAX_CHANNELS - 1} numbers."
            )
        for width in self.widths:
            check_range(width, "widths", 0, open_below=True)
        self.scale = check_scale(scale)

    def init(self, num_channels: int) -> Float[Array, "channels widths"]:
        return jnp.zeros((num_channels, len(self.widths)))

    def step(
        self, state: Float[Array, "channels widths"], x: Float[Array, "samples channels"]
    ) -> tuple[Float[Array, "channels widths"], Float[Array, "samples extra_channels"]]:
        widths = self._unit * self.widths[None]

        def advance(position: Array, sample: Array) -> tuple[Array, Array]:
            position = jnp.clip(position, sample[:, None] - widths, sample[:, None] + widths)
            return position, position

        state, positions = jax.lax.scan(advance, state, x)
        return state, positions.reshape(len(x), -1)

    def neutralize(self) -> "Play":
        return eqx.tree_at(lambda m: m.widths, self, 0 * self.widths)
