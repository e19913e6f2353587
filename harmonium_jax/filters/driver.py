"""A filter over whole spectra."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Complex

from harmonium_jax._internal import checks
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax.filters.base import AbstractFilter, FilterOutput

_MOST_STAGES = 2**16  # Far more than any filter can learn, so that a slip gets an error.


def run(
    filter: AbstractFilter,
    sources: Complex[ArrayLike, "frames sources bands"],
    target: Complex[ArrayLike, "frames bands"],
    num_stages: int,
    state: Any = None,
) -> tuple[Any, FilterOutput]:
    """Runs a filter over whole spectra, predicting each frame before it learns from it.

    This is one `lax.scan`. A gradient stores the state of each frame, and nothing else.

    Args:
        filter: Any of `hj.filters`, or your own.
        sources: As `Filterbank.analyze` gives them for (samples, channels). For a single source,
            (frames, bands) will do. Real values are taken as complex.
        target: What to predict.
        num_stages: The frames of each source that the filter remembers.
        state: What an earlier call returned, to go on from there.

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
    if not isinstance(filter, AbstractFilter):
        raise TypeError(f"filter={filter!r} is no filter: pass an instance from hj.filters.")
    num_stages = checks.check_integer(num_stages, "num_stages", 1, _MOST_STAGES)
    x, y = jnp.asarray(sources, complex), jnp.asarray(target, complex)
    if x.ndim not in (2, 3) or y.shape != (len(x), x.shape[-1]) or 0 in x.shape[1:]:
        raise ValueError(
            f"sources has shape {x.shape} and target {y.shape}: pass (frames, sources, bands) and "
            "(frames, bands), as Filterbank.analyze gives them. For a batch, use jax.vmap."
        )
    return _scan(filter, x if x.ndim == 3 else x[:, None], y, num_stages, state)


@eqx.filter_jit
@on_any_mesh
def _scan(filter: AbstractFilter, x: Any, y: Any, num_stages: int, state: Any) -> Any:
    if state is None:
        state = filter.init(num_stages, *x.shape[1:])
    else:
        expected = jax.eval_shape(lambda: filter.init(num_stages, *x.shape[1:]))
        checks.check_state(state, expected, "filter")
    step = jax.checkpoint(lambda old, frame: filter.step(old, *frame), prevent_cse=False)
    return jax.lax.scan(step, state, (x, y))
