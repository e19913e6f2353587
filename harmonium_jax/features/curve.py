"""A static curve that finds its own range."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from harmonium_jax._internal.checks import MAX_CHANNELS, check_integer
from harmonium_jax._internal.numerics import SILENCE, safe_divide, safe_sqrt, select
from harmonium_jax._internal.pieces import compile_brief
from harmonium_jax.features import _bspline
from harmonium_jax.features.base import HELD, Filters

_HEADROOM = 0.125  # The grid passes each end of the range by this share of it, so it seldom moves.
_WIDTH = 0.7  # Of the middle, where the knots are closest, in standard deviations of the input,
_LEAST_WIDTH = 0.05  # and at least this share of the range, or the ends would have too few.
_STRIDE = 0.04  # The share of the range over which the slope at a limit is measured.
_BENT_STRIDES = 2.5  # How far beyond a limit the curve keeps a bend that two measurements agree on.
_USUAL_BEND = 0.03  # The change of slope at a knot that one update makes without good evidence.
_LOPSIDED = 0.5  # In widths: how far off centre the starting saturation lies.
_UPWARDS = 0.1  # The weight of the even part, in choosing the sign of a curve.
_MISSHAPEN, _SLIGHT = (
    1.4,
    1e-5,
)  # A distortion is wrong if it is off by this factor, and this share.


class Curve(eqx.Module):
    """A static curve for each input channel. It needs no scale: it takes its range from the input.

        output = width · spline(asinh((x − centre) / width))

    The spline is cubic and uniform, so its knots are close where most samples fall. Beyond the
    range that the input has covered, the curve keeps its bend for a little, and then runs
    straight. With the band filters after
    it, the whole is the Hammerstein model. Learn it with `Harmonium(adapt=True)`, or with `fit`.

    Data gives a curve only up to a gain, which the filters undo. Learned online, it rises with the
    input, and its output has the input's variance. It is straight unless the data shows a bend.

    Args:
        num_knots: The number of the spline's coefficients. More follow sharp corners better.
        num_channels: How many curves there are. One serves all channels, until `adapt=True` gives
            each its own.

    Attributes:
        limits: The lowest and the highest input so far, for each channel.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (48000,))
        >>> model = hj.Harmonium(
        ...     32, 4, 8, window="blackman", detector=hj.detectors.Fixed(),
        ...     features=hj.features.Curve(), adapt=True,
        ... )
        >>> curve = model.front_end(hj.identify(model, x, jnp.tanh(x)).state)
        >>> round(float(curve(0.5) / curve(2.0)), 2), round(float(jnp.tanh(0.5) / jnp.tanh(2.0)), 2)
        (0.48, 0.48)
    """

    carries_input: ClassVar[bool] = True

    coefficients: Float[Array, "channels knots"]
    centre: Float[Array, " channels"] = eqx.field(metadata=HELD)
    width: Float[Array, " channels"] = eqx.field(metadata=HELD)
    ends: Float[Array, "channels 2"] = eqx.field(metadata=HELD)
    limits: Float[Array, "channels 2"] = eqx.field(metadata=HELD)

    def __init__(self, num_knots: int = 43, *, num_channels: int = 1) -> None:
        num_knots = check_integer(num_knots, "num_knots", 4, 1_024)
        num_channels = check_integer(num_channels, "num_channels", 1, MAX_CHANNELS // 2)
        self.coefficients, self.centre, self.width, self.ends, self.limits = _start(
            num_knots, num_channels
        )

    @property
    def num_knots(self) -> int:
        return self.coefficients.shape[1]

    @property
    def num_channels(self) -> int:
        return len(self.coefficients)

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        """The curve at `x`, of any shape. If there are several curves, channels come last."""
        x = jnp.asarray(x, float)
        if self.num_channels > 1 and x.shape[-1:] != (self.num_channels,):
            raise ValueError(
                f"x has shape {x.shape}, but this Curve has {self.num_channels} channels: "
                f"pass (samples, {self.num_channels})."
            )
        return _evaluate(self._channels(), x)

    def init(self, num_channels: int) -> tuple[()]:
        if self.num_channels not in (1, num_channels):
            raise ValueError(
                f"This Curve has {self.num_channels} channels, and its input has {num_channels}: "
                "pass as many, or a new Curve()."
            )
        return ()

    def step(
        self, state: tuple[()], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[()], Float[Array, "samples channels"]]:
        return state, self(x)

    def _channels(self) -> "_Channel":
        return _Channel(self.coefficients, self.centre, self.width, self.ends, self.limits)

    def _with(self, channels: "_Channel") -> "Curve":
        return jax.tree.unflatten(jax.tree.structure(self), channels)

    def cover_range(self, x: Float[Array, "samples channels"]) -> "Curve":
        columns = jax.lax.stop_gradient(x).reshape(-1, self.num_channels)
        return self._with(jax.vmap(_Channel.cover, (0, 1))(self._channels(), columns))

    def begin_update(self, state: tuple[()], x: Float[Array, "samples channels"]) -> "Curve":
        if self.num_channels > 1:
            return self
        return jax.tree.map(lambda leaf: jnp.repeat(leaf, x.shape[1], axis=0), self)

    def measure_roughness(self) -> Float[Array, "channels bends"]:
        return jax.vmap(_Channel.bends)(self._channels()) / _USUAL_BEND

    def simplify_channels(self, filters: Filters) -> tuple["Curve", Filters, Bool[Array, ""]]:
        each = self._channels(), filters.input.T, filters.input_taps, filters.taps
        channels, taps = jax.vmap(_Channel.normalize)(*each, filters.products())
        # A curve whose shape is not that of its effect is put right at once.
        before, after = (jax.vmap(_Channel.distortion)(c, each[1]) for c in (each[0], channels))
        wrong = (
            jnp.maximum(before, after) > _MISSHAPEN * jnp.minimum(before, after) + _SLIGHT
        ).any()
        filters = filters._replace(input_taps=taps[:, 0], taps=taps[:, 1])
        return self._with(channels), filters, wrong

    def neutralize(self) -> "Curve":
        return self._with(
            self._channels()._replace(coefficients=jax.vmap(_Channel.line)(self._channels()))
        )


class _Channel(NamedTuple):
    """One channel's curve. `ends` are those of the grid, and equal `limits` mean no input yet."""

    coefficients: Float[Array, " knots"]
    centre: Float[Array, ""]
    width: Float[Array, ""]
    ends: Float[Array, " 2"]
    limits: Float[Array, " 2"]

    @classmethod
    def start(cls, num_knots: int, centre: Array, width: Array, ends: Array) -> "_Channel":
        """A lopsided saturation, which has a share in even and in odd distortion alike."""
        grid = cls(jnp.zeros(num_knots), centre, width, ends, jnp.zeros(2))
        shape = _bspline.approximate(
            lambda u: (
                jnp.tanh((grid.input_at(u) - centre) / width + _LOPSIDED) - jnp.tanh(_LOPSIDED)
            ),
            num_knots,
        )
        return grid._replace(coefficients=shape)

    def input_at(self, place: Float[Array, " points"]) -> Float[Array, " points"]:
        low, high = jnp.arcsinh((self.ends - self.centre) / self.width)
        return self.centre + self.width * jnp.sinh(low + (place + 1) * (high - low) / 2)

    def at(self, x: Float[Array, " samples"]) -> Float[Array, " samples"]:
        low, high = jnp.arcsinh((self.ends - self.centre) / self.width)

        def inside(x: Array) -> Array:
            place = 2 * (jnp.arcsinh((x - self.centre) / self.width) - low) / (high - low) - 1
            return self.width * _bspline.spline(self.coefficients, place)

        seen = self.limits[0] < self.limits[1]
        limits = jnp.where(seen, self.limits, self.ends)
        # Four points from each limit inwards. The spline's own end rests on too few samples.
        stride = _STRIDE * (limits[1] - limits[0])
        points = limits[None] + stride * jnp.outer(jnp.arange(4.0), jnp.array([1.0, -1.0]))
        rises = -jnp.diff(inside(points.ravel()).reshape(4, 2), axis=0)
        outer, inner = -jnp.diff(rises, axis=0)
        bend = jnp.clip(outer, jnp.minimum(2 * inner, 0), jnp.maximum(2 * inner, 0))

        nearest = jnp.clip(x, limits[0], limits[1])
        rise, bend = (jnp.where(x < limits[0], pair[0], pair[1]) for pair in (rises[0], bend))
        beyond = jnp.where(x < limits[0], nearest - x, x - nearest) / stride
        bent = jnp.minimum(beyond, _BENT_STRIDES)
        curve = inside(nearest) + (rise + bend * (0.5 + bent)) * beyond - bend * bent**2 / 2
        # Until there is input, silence stays exact: a filter would amplify a rounding error.
        return jnp.where(seen | (x != 0), curve, 0)

    def cover(self, x: Float[Array, " samples"]) -> "_Channel":
        """Takes in the range of `x`. If it leaves the grid, the same curve moves to a wider one."""
        seen = self.limits[0] < self.limits[1]
        low = jnp.minimum(x.min(), jnp.where(seen, self.limits[0], jnp.inf))
        high = jnp.maximum(x.max(), jnp.where(seen, self.limits[1], -jnp.inf))
        varies = (high - low) ** 2 > SILENCE
        span = jnp.where(varies, high - low, 1)
        limits, num_knots = jnp.stack([low, high]), len(self.coefficients)

        width = jnp.maximum(_WIDTH * safe_sqrt(x.var()), _LEAST_WIDTH * span)
        ends = limits + _HEADROOM * span * jnp.array([-1.0, 1.0])
        fresh = _Channel.start(num_knots, x.mean(), width, ends)
        same = _bspline.approximate(lambda u: self.at(fresh.input_at(u)) / width, num_knots)
        moved = fresh._replace(coefficients=jnp.where(seen, same, fresh.coefficients))
        fits = seen & (low >= self.ends[0]) & (high <= self.ends[1])
        return select(varies, select(fits, self, moved)._replace(limits=limits), self)

    def bends(self) -> Float[Array, " bends"]:
        """The change of slope at each inner knot."""
        places = self.input_at(jnp.asarray(_bspline.knots(len(self.coefficients)), float))
        return jnp.diff(self.width * jnp.diff(self.coefficients) / jnp.diff(places))

    def line(self) -> Float[Array, " knots"]:
        """The coefficients for which the output is the input."""
        return _bspline.approximate(lambda u: self.input_at(u) / self.width, len(self.coefficients))

    def distortion(self, x: Float[Array, " samples"]) -> Float[Array, ""]:
        """The share of the output's variance that a straight line leaves."""
        z = self.at(x)
        slope = safe_divide(jnp.mean(z * (x - x.mean())), x.var())
        return safe_divide((z - slope * x).var(), z.var())

    def normalize(
        self, x: Array, direct: Array, bent: Array, products: Array
    ) -> tuple["_Channel", Float[Array, "2 taps"]]:
        """Takes over the input's own path, as far as it has the same filter, and sets the scale.

        Returns the filters to match.
        """
        z, centred = self.at(x), x - x.mean()
        added = safe_divide(products[0, 1], products[1, 1])
        whole = z + added * x
        # An even curve neither rises nor falls, so that one is made to open upwards.
        trend = jnp.mean((whole - whole.mean()) * centred * (1 + _UPWARDS * centred / self.width))
        gain = jnp.where(trend < 0, -1, 1) * safe_sqrt(safe_divide(x.var(), whole.var()))
        gain = jnp.where(gain == 0, 1, gain)
        curve = self._replace(coefficients=gain * (self.coefficients + added * self.line()))
        taps = jnp.stack([direct - added * bent, bent / gain])

        # Through the origin, so that a system at rest needs no offset.
        rest = curve.at(jnp.clip(0.0, *self.limits)[None])[0]
        curve = curve._replace(coefficients=curve.coefficients - rest / self.width)
        return select(self.limits[0] < self.limits[1], curve, self), taps


# Compiled whole, these two spare a caller outside `jit` some hundred small programs.
@functools.partial(compile_brief, effort="least")
def _start(num_knots: int, num_channels: int) -> _Channel:
    one = _Channel.start(num_knots, jnp.zeros(()), jnp.full((), 0.25), jnp.array([-1.0, 1.0]))
    return jax.tree.map(lambda part: jnp.stack([jnp.asarray(part, float)] * num_channels), one)


@jax.jit
def _evaluate(channels: _Channel, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    columns = x.reshape(-1, len(channels.centre))
    return jax.vmap(_Channel.at, (0, 1), 1)(channels, columns).reshape(x.shape)
