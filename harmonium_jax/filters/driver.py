"""A filter, or a detector, over whole spectra."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal import checks
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.numerics import constant_until_heard
from harmonium_jax.filters.base import AbstractFilter, FilterOutput

_MOST_STAGES = 2**16  # Far more than any filter can learn, so that a slip gets an error.


def run(
    filter: AbstractFilter,
    sources: Complex[ArrayLike, "frames sources bands"],
    target: Complex[ArrayLike, "frames bands"],
    num_stages: int,
    state: Any = None,
    weights: Float[ArrayLike, "frames bands"] | None = None,
) -> tuple[Any, FilterOutput]:
    """Runs a filter over whole spectra, predicting each frame before it learns from it.

    It gives what `filter.step` would, by one `lax.scan`: over the stages for a `ParallelLattice`,
    over the blocks for `BlockLeastSquares`, and else over the frames. No gradient reaches a
    source's first frames while they are silent, or 70 dB below its peak.

    Args:
        filter: Any of `hj.filters`, or your own.
        sources: As `Filterbank.analyze` gives them for (samples, channels). For a single source,
            (frames, bands) will do. Real values are taken as complex.
        target: What to predict.
        num_stages: The frames of each source that the filter remembers.
        state: What an earlier call returned, to go on from there.
        weights: How much each frame counts in each band, 0 or more. A frame of weight 0 is
            predicted, and teaches nothing. `BlockLeastSquares`, `Kalman`, `DiagonalKalman` and
            `NeuralKalman` take them.

    Returns:
        The last state, and the filter's output with a first axis of frames.

    Example:
        >>> bank, x = hj.Filterbank(16, 4), np.random.default_rng(0).normal(size=4000)
        >>> sources, target = bank.analyze(x), bank.analyze(0.5 * np.roll(x, 4))
        >>> state, output = hj.filters.run(hj.filters.KalmanLattice(), sources, target, 3)
        >>> error = bank.synthesize(target - output.estimate)
        >>> bool(error[2000:3900].std() < 1e-2)
        True
    """
    check_filter(filter)
    x, y, num_stages = _check(sources, target, num_stages)
    return _scan(filter, x, y, num_stages, state, check_weights(filter, weights, y.shape))


def apply(
    taps: Complex[ArrayLike, "stages sources bands"],
    sources: Complex[ArrayLike, "frames sources bands"],
) -> Complex[Array, "frames bands"]:
    """Runs fixed taps over whole spectra, from rest.

        estimate[frame, band] = Σ taps[lag, source, band] · sources[frame − lag, source, band]

    Args:
        taps: As a filter's `taps` or `frozen_taps` gives them.
        sources: As for `run`.

    Example:
        >>> taps = jnp.array([0.0, 2.0]).reshape(2, 1, 1)
        >>> hj.filters.apply(taps, jnp.arange(1.0, 4.0)[:, None]).real.ravel().tolist()
        [0.0, 2.0, 4.0]
    """
    h, given = jnp.asarray(taps, complex), jnp.asarray(sources, complex)
    x = given[:, None] if given.ndim == 2 else given
    if h.ndim != 3 or x.shape[1:] != h.shape[1:]:
        raise ValueError(
            f"taps has shape {h.shape} and sources {given.shape}: pass (stages, sources, bands) "
            "and (frames, sources, bands). For a batch, use jax.vmap."
        )
    return _convolve(h, x)


def detect(
    detector: Callable[[Array, Array], Array],
    sources: Complex[ArrayLike, "frames sources bands"],
    target: Complex[ArrayLike, "frames bands"],
    num_stages: int,
) -> Float[Array, "stages sources bands"]:
    """Scores which of a filter's taps matter, from 0 to 1. A half or more means a dependency.

    The arguments are those of `run`, and the scores have the shape of the filter's `taps`.

    Args:
        detector: `hj.detectors.Network()`, `hj.detectors.Correlation()`, or your own.
        sources: The candidates. The first `num_stages - 1` frames serve only as history.
        target: What they may explain. The network was trained on 128 frames of it.
        num_stages: The lags to score.

    Example:
        >>> sources = jax.random.normal(jax.random.key(0), (130, 4, 1), complex)
        >>> target = jnp.roll(sources[:, 3], 2, axis=0)  # Source 3, two frames late.
        >>> scores = hj.filters.detect(hj.detectors.Correlation(), sources, target, 3)
        >>> np.argwhere(scores > 0.5).tolist()
        [[2, 3, 0]]
    """
    x, y, num_stages = _check(sources, target, num_stages)
    if len(x) < num_stages:
        raise ValueError(f"sources has {len(x)} frames: pass at least num_stages={num_stages}.")
    return detector(x.T, y[num_stages - 1 :].T).T


def check_filter(filter: Any) -> None:
    if not isinstance(filter, AbstractFilter):
        raise TypeError(f"filter={filter!r} is no filter: pass an instance from hj.filters.")


def check_weights(filter: AbstractFilter, weights: Any, shape: tuple[int, ...]) -> Array | None:
    """Returns them as floats. Under a trace their values are unknown, and a bad one counts as 0."""
    if weights is None:
        return None
    if "weights" not in inspect.signature(type(filter).step).parameters:
        raise TypeError(
            f"{type(filter).__name__} takes no weights: use BlockLeastSquares, Kalman, "
            "DiagonalKalman or NeuralKalman, or give your own filter's step an argument `weights`."
        )
    if np.shape(weights) != shape or jnp.iscomplexobj(weights):
        raise ValueError(
            f"weights has shape {np.shape(weights)}: pass real numbers of shape {shape}, one for "
            "each frame and band of the target's spectra."
        )
    weights = jnp.asarray(weights, float)
    usable = (weights >= 0) & (weights < jnp.inf)
    if not isinstance(usable, jax.core.Tracer) and not usable.all():
        raise ValueError("weights has a value that is negative or not finite: pass 0 or more.")
    return jnp.where(usable, weights, 0)


def _check(sources: ArrayLike, target: ArrayLike, num_stages: int) -> tuple[Array, Array, int]:
    num_stages = checks.check_integer(num_stages, "num_stages", 1, _MOST_STAGES)
    x, y = jnp.asarray(sources, complex), jnp.asarray(target, complex)
    if x.ndim not in (2, 3) or y.shape != (len(x), x.shape[-1]) or 0 in x.shape[1:]:
        raise ValueError(
            f"sources has shape {x.shape} and target {y.shape}: pass (frames, sources, bands) and "
            "(frames, bands), as Filterbank.analyze gives them. For a batch, use jax.vmap."
        )
    return x if x.ndim == 3 else x[:, None], y, num_stages


@eqx.filter_jit
@on_any_mesh
def _scan(filter: AbstractFilter, x: Any, y: Any, num_stages: int, state: Any, weights: Any) -> Any:
    if state is None:
        state = filter.init(num_stages, *x.shape[1:])
    else:
        expected = jax.eval_shape(lambda: filter.init(num_stages, *x.shape[1:]))
        checks.check_state(state, expected, "filter")
    return filter._run(state, constant_until_heard(x), y, weights)


@jax.jit
@on_any_mesh
def _convolve(taps: Array, x: Array) -> Array:
    padded = jnp.pad(x, [(len(taps), 0), (0, 0), (0, 0)])

    def add(total: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        delayed = jax.lax.dynamic_slice_in_dim(padded, len(taps) - stage[0], len(x))
        return total + (stage[1][None] * delayed).sum(axis=1), None

    add = jax.checkpoint(add, prevent_cse=False)
    return jax.lax.scan(add, jnp.zeros_like(x[:, 0]), (jnp.arange(len(taps)), taps))[0]
