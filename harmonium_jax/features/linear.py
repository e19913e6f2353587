"""A linear filter with several inputs and outputs: delays, taps and poles."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax._internal.transforms import convolve_short
from harmonium_jax.features.base import HELD
from harmonium_jax.features.shapes import as_array, check_inputs

_MAX_DELAY = 2**24
_FEW_TAPS = 4  # Up to this many, shifted copies are cheaper than a Toeplitz matrix.

_State = tuple[Float[Array, "past inputs"], Float[Array, "outputs order"]]


class Linear(eqx.Module):
    """An FIR filter beside a recursive one. For each output, with `u_i[n] = x_i[n - delays_i]`:

        output[n] = bias + Σ_k taps[k] u[n - k] + readout · s[n]
        s[n + 1]  = s[n] + dynamics s[n] + gains u[n] + drift

    All outputs share the poles, which are 1 plus the eigenvalues of `dynamics`. Holding the
    state's change, and not its next value, keeps poles near 1 accurate in float32.

    Args:
        taps: (outputs, inputs, taps), or (taps,) for one input and one output.
        bias: (outputs,). This and the other arrays are zero by default.
        delays: Whole samples, for each input.
        dynamics: (order, order). By default there is no recursive part.
        gains: (outputs, order, inputs).
        readout: (order,).
        drift: (outputs, order).
        rest: (inputs,), the input before the first sample.
        start: (outputs, order), the first `s`.

    >>> import jax.numpy as jnp, harmonium_jax as hj
    >>> leaky = hj.features.Linear([0.0], dynamics=[[-0.5]], gains=[[[1.0]]], readout=[1.0])
    >>> leaky.step(leaky.init(1), jnp.ones((4, 1)))[1][:, 0].tolist()
    [0.0, 1.0, 1.5, 1.75]
    """

    taps: Float[Array, "outputs inputs taps"]
    bias: Float[Array, " outputs"]
    delays: tuple[int, ...] = eqx.field(static=True)
    dynamics: Float[Array, "order order"] = eqx.field(metadata=HELD)
    gains: Float[Array, "outputs order inputs"]
    readout: Float[Array, " order"] = eqx.field(metadata=HELD)
    drift: Float[Array, "outputs order"] = eqx.field(metadata=HELD)
    rest: Float[Array, " inputs"] = eqx.field(metadata=HELD)
    start: Float[Array, "outputs order"] = eqx.field(metadata=HELD)

    def __init__(
        self,
        taps: ArrayLike,
        bias: ArrayLike | None = None,
        *,
        delays: Sequence[int] | None = None,
        dynamics: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        readout: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        rest: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        taps = as_array(taps, "taps")
        self.taps = as_array(taps[None, None] if taps.ndim == 1 else taps, "taps", (-1, -1, -1))
        outputs, inputs, _ = self.taps.shape
        order = 0 if dynamics is None else len(as_array(dynamics, "dynamics"))
        delays = (0,) * inputs if delays is None else delays
        self.delays = tuple(check_integer(each, "delays", 0, _MAX_DELAY) for each in delays)
        if len(self.delays) != inputs:
            raise ValueError(f"delays has {len(self.delays)} numbers: pass one for each input.")
        self.bias = as_array(bias, "bias", (outputs,))
        self.dynamics = as_array(dynamics, "dynamics", (order, order))
        self.gains = as_array(gains, "gains", (outputs, order, inputs))
        self.readout = as_array(readout, "readout", (order,))
        self.drift = as_array(drift, "drift", (outputs, order))
        self.rest = as_array(rest, "rest", (inputs,))
        self.start = as_array(start, "start", (outputs, order))

    def init(self, num_channels: int) -> _State:
        check_inputs(self, num_channels, len(self.rest))
        past = max(self.delays) + self.taps.shape[2] - 1
        return jnp.broadcast_to(self.rest[None], (past, num_channels)), self.start

    def step(
        self, state: _State, x: Float[Array, "samples inputs"]
    ) -> tuple[_State, Float[Array, "samples outputs"]]:
        past, modes = state
        history, reach = jnp.concatenate([past, x]), self.taps.shape[2] - 1
        delayed = jnp.stack(
            [
                history[len(past) - delay - reach : len(history) - delay, channel]
                for channel, delay in enumerate(self.delays)
            ]
        )
        output = self.bias[None] + self._convolve(delayed, len(x))
        if len(self.readout):
            advance = functools.partial(Linear._advance, self)
            modes, ringing = jax.lax.scan(advance, modes, delayed[:, reach:].T)
            output += ringing
        return (history[len(x) :], modes), output

    def _convolve(self, delayed: Array, length: int) -> Float[Array, "samples outputs"]:
        if (count := self.taps.shape[2]) <= _FEW_TAPS:
            lagged = jnp.stack([delayed[:, count - 1 - k :][:, :length] for k in range(count)])
            return jnp.einsum("kin,oik->no", lagged, self.taps, precision=HIGHEST)
        each_output = jax.vmap(jax.vmap(convolve_short), in_axes=(None, 0))
        return each_output(delayed, self.taps).sum(axis=1).T

    def _advance(self, modes: Array, u: Array) -> tuple[Array, Array]:
        change = (self.dynamics[None] * modes[:, None]).sum(axis=2) + self.drift
        change += (self.gains * u[None, None]).sum(axis=2)
        return modes + change, (modes * self.readout[None]).sum(axis=1)
