"""The contract of a front end, and what the built-in ones share."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from harmonium_jax._internal.checks import check_range
from harmonium_jax._internal.numerics import HIGHEST
from harmonium_jax._internal.transforms import convolve

# For `eqx.field(metadata=...)`: whatever learns the module keeps this array positive, or as it is.
POSITIVE = {"fit": "positive"}
HELD = {"fit": "held"}


@runtime_checkable
class FrontEnd(Protocol):
    """Any Equinox or Flax NNX module with these two methods; it need not inherit from this.

    `step` must be causal, and give the same result however the signal is cut into chunks.
    Its float arrays are its parameters, and JAX gives their derivatives. Declare one with
    `eqx.field(metadata=hj.features.POSITIVE)` to keep it positive, or with `hj.features.HELD` to
    leave it as it is. `Learnable` lists the optional methods.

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


class Filters(NamedTuple):
    """The FIR filters that best turn a front end's input and its own channels into the target.

    Attributes:
        input: What the front end saw, (samples, inputs).
        input_taps: The filters after that input, (inputs, taps).
        taps: The filters after its own channels, (extra channels, taps).
        strengths: The share of the target's power that each of its channels adds.
        real: A strength above this is not chance.
        idle: One below this is chance. It is zero while much of the target is unexplained.
    """

    input: Float[Array, "samples inputs"]
    input_taps: Float[Array, "inputs taps"]
    taps: Float[Array, "extra_channels taps"]
    strengths: Float[Array, " extra_channels"]
    real: Float[Array, ""]
    idle: Float[Array, ""]

    def products(self) -> Float[Array, "inputs 2 2"]:
        """With one channel for each input: the inner products of the two filters, on that input."""

        def of_pair(x: Array, pair: Array) -> Array:
            x = jnp.pad(x - x.mean(), (pair.shape[1], 0))[:, None]
            outputs = jax.vmap(convolve, (None, 0))(x, pair[:, None])[:, pair.shape[1] :]
            return jnp.matmul(outputs, outputs.T, precision=HIGHEST) / len(self.input)

        return jax.vmap(of_pair)(self.input.T, jnp.stack([self.input_taps, self.taps], axis=1))


class Learnable(Protocol):
    """The optional methods of a front end. Define any of them, without inheriting from this.

    They count alone, and inside a `Stack` or a `Chain`. `fit` calls `cover_range`, and `adapt=True`
    calls them all: in this order for each update, on the latest segment of the signal. They are
    traced, and return a changed copy of the module.
    """

    def cover_range(self, x: Float[Array, "samples channels"]) -> FrontEnd:
        """Sets what depends on the input's range, such as a scale or a grid.

        If it fills a field that was None, learning starts afresh when the input's peak doubles.
        """
        ...

    def begin_update(self, state: PyTree, x: Float[Array, "samples channels"]) -> FrontEnd:
        """The same function, in the terms that suit a segment `x` that starts at this memory.

        It is first called on silence, before all else, and only then may it change shapes.
        """
        ...

    def propose_jump(
        self,
        x: Float[Array, "samples channels"],
        error: Float[Array, " samples"],
        num_taps: int,
        turn: Int[Array, ""],
    ) -> tuple[FrontEnd, Bool[Array, ""]]:
        """A start that no gradient would find, and whether to try it. It is kept if it ends better.

        `error` is what filters of `num_taps` leave, and `turn` counts the calls.
        """
        ...

    def measure_roughness(self) -> Float[Array, "..."]:
        """Measures that one update changes by about 1 or less, unless the data say otherwise."""
        ...

    def simplify_channels(self, filters: Filters) -> tuple[FrontEnd, Filters, Bool[Array, ""]]:
        """The plainest parameters that fit as well, their filters, and whether to take them now.

        Otherwise they wait until the band filters are rebuilt. A `Chain` hides its parts' channels
        from the filters, so it does not call this.
        """
        ...

    def end_update(self, length: Int[Array, ""], stride: int, anew: Bool[Array, ""]) -> FrontEnd:
        """Keeps its books after an update on `length` samples, `stride` after the last one.

        `anew` says that this update did not follow on from the last.
        """
        ...

    def neutralize(self) -> FrontEnd:
        """The form that adds nothing to a linear filter, such as a straight line for a curve.

        A front end that has this is used only while it explains more than chance would. Otherwise
        it goes on learning out of use, and `model.front_end` gives this form.
        """
        ...

    def rewind_to_rest(self) -> FrontEnd:
        """The form that runs from `init`, which `simulate` and `model.front_end` use."""
        ...


class AbstractScaled(eqx.Module):
    """A front end that works on `x / scale`. A scale of None is 1, until `fit` measures it."""

    scale: eqx.AbstractVar[Float[Array, ""] | None]

    @property
    def _unit(self) -> Float[Array, ""] | float:
        return 1.0 if self.scale is None else self.scale

    def cover_range(self: Any, x: Float[Array, "samples channels"]) -> Any:
        if self.scale is not None:
            return self
        peak = jnp.max(jnp.abs(x))
        scale = jnp.where(peak > 0, peak, 1)
        return eqx.tree_at(lambda m: m.scale, self, scale, is_leaf=lambda leaf: leaf is None)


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
