"""The contract of a front end, and what the built-in ones share."""

from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from harmonium_jax._internal.checks import check_range

Module = TypeVar("Module")

# Field metadata that tells `fit` and `adapt` to keep an array's sign, or to leave it alone.
POSITIVE = {"fit": "positive"}
HELD = {"fit": "held"}


@runtime_checkable
class FrontEnd(Protocol):
    """Any Equinox or Flax NNX module with these two methods; it need not inherit from this.

    `step` must be causal, and give the same result however the signal is cut into chunks.

    >>> import equinox as eqx, jax, jax.numpy as jnp, harmonium_jax as hj
    >>> class Saturation(eqx.Module):
    ...     drive: jax.Array
    ...     def init(self, num_channels):
    ...         return ()
    ...     def step(self, state, x):
    ...         return state, jnp.tanh(self.drive * x)
    >>> isinstance(Saturation(jnp.array(2.0)), hj.features.FrontEnd)
    True
    """

    def init(self, num_channels: int) -> PyTree:
        """The memory before the first sample."""
        ...

    def step(
        self, state: PyTree, x: Float[Array, "samples channels"]
    ) -> tuple[PyTree, Float[Array, "samples extra_channels"]]:
        """Takes any number of samples, and returns the new memory and the extra channels."""
        ...


class Responses(NamedTuple):
    """The filters that follow one input channel and its one extra channel, in that order.

    `products` are their inner products, as the input sees them, and `chance` is the power that a
    filter would explain of noise alone.
    """

    input: Float[Array, "*channels samples"]
    taps: Float[Array, "*channels 2 taps"]
    products: Float[Array, "*channels 2 2"]
    chance: Float[Array, "*channels"]


class AbstractScaled(eqx.Module):
    """A front end that works on `x / scale`. A scale of None is 1, until `fit` measures it."""

    scale: eqx.AbstractVar[Float[Array, ""] | None]

    @property
    def _unit(self) -> Float[Array, ""] | float:
        return 1.0 if self.scale is None else self.scale

    def _measure(self: Any, x: Float[Array, "batch samples channels"]) -> Any:
        if self.scale is not None:
            return self
        peak = jnp.max(jnp.abs(x))
        scale = jnp.where(peak > 0, peak, 1)
        return eqx.tree_at(lambda m: m.scale, self, scale, is_leaf=lambda leaf: leaf is None)


def measure_scale(front_end: Module, x: Float[Array, "batch samples channels"]) -> Module:
    """Sets every scale that is still None to the peak of the signal that it will see."""
    measure = getattr(front_end, "_measure", None)
    return front_end if measure is None else measure(x)


def check_scale(scale: ArrayLike | None) -> Float[Array, ""] | None:
    return None if scale is None else check_range(scale, "scale", 0, open_below=True)


def check_front_end(value: Any, name: str) -> None:
    if isinstance(value, type) or not isinstance(value, FrontEnd):
        raise TypeError(
            f"{name} must be a module with `init` and `step` methods, not {value!r}: "
            "pass an instance, such as hj.features.Play()."
        )


def increments(
    previous: Float[Array, " channels"], x: Float[Array, "samples channels"]
) -> Float[Array, "samples channels"]:
    """Each sample less the one before it."""
    return jnp.diff(x, axis=0, prepend=previous[None])
