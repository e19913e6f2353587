"""`Layer`: its parameters, its arguments and its batches."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax._internal import checks
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.filters import AbstractFilter, ParallelLattice
from harmonium_jax.filters.driver import check_filter, check_weights
from harmonium_jax.filters.settings import default_memory
from harmonium_jax.layer.parameters import FilterParameters
from harmonium_jax.layer.sources import source_bins
from harmonium_jax.layer.streaming import LayerState, Pipeline


class Layer(nnx.Module):
    """An adaptive filter as a Flax NNX module: it learns each example's own system as it runs.

        Y[band, frame] = Σ_source Σ_lag H[band, source, lag] X[source, frame − lag]

    It splits x and y into bands, runs a filter from each band's sources to y, and mixes its
    depths by their recent errors. Each frame is predicted before the filter learns from it.
    Gradients pass through all of that learning, to x, y, the weights and the filter's settings.
    It computes in float32, whatever it is given, and takes a sample that is not finite for zero.

    Args:
        window_size: Samples in a frame.
        hop_size: Samples between frames.
        num_stages: Lags, so the memory is `num_stages × hop_size` samples.
        filter: One of `hj.filters`, or your own. By default a `ParallelLattice` that remembers
            1,000 frames, or five for each tap if that is more. Its arrays become parameters, and no
            optimiser can take the settings of a built-in filter out of their range.
        dependency_map: That of a result of `hj.identify` with this window size. A band's sources
            are the bins that are above zero at any stage. By default, its own bin in each channel.
        window: As for `Filterbank`.
        train_controller: Make the weights of the filter's `controller` parameters too.

    Attributes:
        filterbank: Its `analyze` gives the frames and bands that `weights` refer to.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (2, 2000))
        >>> y = jnp.array([[0.5], [-2.0]]) * x  # Each example has its own system.
        >>> error = y - hj.Layer(window_size=16, hop_size=4, num_stages=2)(x, y)
        >>> bool(jnp.abs(error[:, 1000:]).max() < 0.01)
        True
    """

    def __init__(
        self,
        window_size: int,
        hop_size: int,
        num_stages: int,
        *,
        filter: AbstractFilter | None = None,
        dependency_map: ArrayLike | None = None,
        window: str = "hann",
        train_controller: bool = False,
    ) -> None:
        bank = self.filterbank = Filterbank(window_size, hop_size, window)
        self.window_size, self.hop_size, self.window = bank.window_size, bank.hop_size, window
        self.num_stages = checks.check_integer(num_stages, "num_stages", 1, checks.MAX_STAGES)
        sources = None if dependency_map is None else source_bins(dependency_map, bank.num_bands)
        self.dependency_map, self.train_controller = sources, bool(train_controller)
        if filter is None:
            memory = default_memory(self.num_stages, 1 if sources is None else sources.num_sources)
            filter = ParallelLattice(1 - 1 / memory)
        check_filter(filter)
        self.settings = FilterParameters(filter, self.train_controller)

    @property
    def filter(self) -> AbstractFilter:
        """The filter, with its settings as they have been trained so far."""
        return self.settings()

    @property
    def latency(self) -> int:
        """Samples by which `step` delays its output."""
        return self.filterbank.latency

    def __call__(
        self, x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None
    ) -> Float[Array, "*batch samples"]:
        """The estimate of each whole signal, from rest.

        Args:
            x: The input: the shape of `y`, or that with a last axis of channels.
            y: The target, as (..., samples). Zeros after the end of both change nothing before it.
            weights: As for `hj.filters.run`, with the shape (..., frames, bands) that
                `filterbank.analyze` gives each target. The filter must be one that takes them.
        """
        pipeline, x, y, weights = self._arguments(x, y, weights, self.latency)
        return _batched(Pipeline.whole, y.ndim - 1, pipeline, x, y, weights)

    def init(self, num_channels: int = 1, batch_shape: Sequence[int] = ()) -> LayerState:
        """The state of a layer that has seen nothing, for each member of a batch."""
        channels = checks.check_integer(num_channels, "num_channels", 1, checks.MAX_CHANNELS)
        batch = [checks.check_integer(n, "batch_shape", 0, 2**31) for n in np.ravel(batch_shape)]
        state = self._pipeline(channels).init(channels)
        return jax.tree.map(lambda x: jnp.array(jnp.broadcast_to(x, (*batch, *x.shape))), state)

    def step(
        self, state: LayerState, x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[LayerState, Float[Array, "*batch samples"]]:
        """Goes on by any whole number of hops, and gives their estimate, `latency` samples late.

        The other arguments are those of a call, with one frame of `weights` for each hop.
        """
        pipeline, x, y, weights = self._arguments(x, y, weights, 0)
        if y.shape[-1] % self.hop_size:
            raise ValueError(
                f"y has {y.shape[-1]} samples: pass a multiple of hop_size={self.hop_size}."
            )
        needed = jax.eval_shape(lambda: pipeline.init(x.shape[-1]))
        shapes = [(*y.shape[:-1], *leaf.shape) for leaf in jax.tree.leaves(needed)]
        if not isinstance(state, LayerState) or [*map(jnp.shape, jax.tree.leaves(state))] != shapes:
            raise ValueError(
                "state belongs to another layer, batch or number of channels: start from "
                f"layer.init({x.shape[-1]}, {y.shape[:-1]})."
            )
        return _batched(Pipeline.step, y.ndim - 1, pipeline, state, x, y, weights)

    def _pipeline(self, num_channels: int) -> Pipeline:
        sources = self.dependency_map
        if sources is not None and sources.num_channels != num_channels:
            raise ValueError(
                f"dependency_map is for {sources.num_channels} channel(s), not {num_channels}: "
                "pass the channels that it was found for."
            )
        return Pipeline(self.filter, self.filterbank, self.num_stages, sources)

    def _arguments(self, x: Any, y: Any, weights: Any, padding: int) -> tuple[Any, ...]:
        x, y = _as_floats(x, "x"), _as_floats(y, "y")
        if not y.ndim or y.shape not in (x.shape, x.shape[:-1]):
            raise ValueError(
                f"x has shape {x.shape} and y {y.shape}: pass y as (..., samples), and x the same "
                "or with a last axis of channels."
            )
        x = x[..., None] if x.shape == y.shape else x
        checks.check_integer(x.shape[-1], "x's channels", 1, checks.MAX_CHANNELS)
        pipeline, frames = self._pipeline(x.shape[-1]), -(-(y.shape[-1] + padding) // self.hop_size)
        shape = *y.shape[:-1], frames, self.filterbank.num_bands
        return pipeline, x, y, check_weights(pipeline.filter, weights, shape)


# NNX's metaclass hides the arguments, which `hj.save` and the manual read.
Layer.__signature__ = inspect.signature(  # type: ignore[attr-defined]
    functools.partial(Layer.__init__, None)  # type: ignore[arg-type]
)


def _as_floats(value: Any, name: str) -> Array:
    """Integers are PCM, as everywhere."""
    shape = np.shape(value)
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}: pass at least one sample.")
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(float)
    flat = value.reshape(-1) if hasattr(value, "reshape") else np.ravel(value)
    return jnp.asarray(checks.as_signal(flat, name)).reshape(shape)


@eqx.filter_jit
def _batched(method: Callable[..., Any], num_axes: int, pipeline: Pipeline, *batches: Any) -> Any:
    function = functools.partial(on_any_mesh(method), pipeline)
    for _ in range(num_axes):
        function = jax.vmap(function)
    return function(*batches)
