"""A front end without memory."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.checks import check_integer
from harmonium_jax.features.base import HELD, AbstractScaled, check_scale


class Polynomial(AbstractScaled):
    """The powers `(x / scale) ** k` for `k` from 2 to `degree`, of each input channel.

    With a filter after each power this is the parallel Hammerstein model. The filter undoes any
    gain, so `scale` matters only where a power would leave the range of float32.

    Args:
        degree: The highest power.
        constant: Adds a last channel of ones, which models an offset in the target.
        scale: The input's peak. None means 1, until `fit` measures it.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> powers = hj.features.Polynomial(degree=3, constant=True)
    >>> powers.step(powers.init(1), jnp.array([[0.5]]))[1].tolist()
    [[0.25, 0.125, 1.0]]
    """

    degree: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    scale: Float[Array, ""] | None = eqx.field(metadata=HELD)

    def __init__(
        self, degree: int = 3, *, constant: bool = False, scale: ArrayLike | None = None
    ) -> None:
        self.degree = check_integer(degree, "degree", 1 if constant else 2, 32)
        self.constant = bool(constant)
        self.scale = check_scale(scale)

    def init(self, num_channels: int) -> tuple[()]:
        return ()

    def step(
        self, state: tuple[()], x: Float[Array, "samples channels"]
    ) -> tuple[tuple[()], Float[Array, "samples extra_channels"]]:
        channels = [
            channel**power for channel in x.T / self._unit for power in range(2, self.degree + 1)
        ]
        if self.constant:
            channels.append(jnp.ones_like(x[:, 0]))
        return state, jnp.stack(channels, axis=1)
