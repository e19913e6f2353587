"""From a filter's stages to one estimate: a mixture over its depths, from no stage to all.

Least squares overfits at a start, after a change and on a sweep, where a few stages or none predict
better than all. So the depths are averaged by their recent errors (Singer and Feder, "Universal
linear prediction by model order weighting", 1999). That adds noise of its own, so the result is a
convex combination of it with the whole filter, in which it counts as far as it has lately led,
or the filter has missed much.
Only earlier targets are used, and every memory is a decaying sum, so no loop runs over the frames.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.frames import Frames
from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, sum_over
from harmonium_jax._internal.stacked import Stacked
from harmonium_jax.filters import FilterOutput

_MOST_DEPTHS = 8  # More would cost time, and neighbouring depths differ little.
_SHARPNESS = 4  # A depth's share falls with this power of its error.
# Memories: a depth that goes wrong loses its share within a few frames. The rest span a syllable.
_FAST, _SLOW = 0.75, 0.93
_BURST = 10.0  # Times the target's recent energy, beyond which a doubtful estimate is turned down.
_CLEAR_LEAD = 0.4  # With this share less error than the whole filter, the mixture replaces it.


class Mixture(NamedTuple):
    """Decaying sums: of each depth's error; of the mixture's and the filter's; of the target."""

    depths: Float[Array, "*batch depths bands"]
    contest: Float[Array, "*batch 4 bands"]


def init(num_stages: int, num_bands: int) -> Mixture:
    num_depths = 1 + len(range(num_stages)[_depths(num_stages)])
    return Mixture(jnp.zeros((num_depths, num_bands)), jnp.zeros((4, num_bands)))


def run(
    state: Mixture,
    output: FilterOutput,
    target: Complex[Array, "frames bands"],
    weights: Float[Array, "frames bands"] | None,
) -> tuple[Mixture, Complex[Array, "frames bands"]]:
    """Arrays are (rows, depths, real and imaginary part, *grid), as `Frames` lays them out."""
    frames, partial = Frames(len(target), target.shape[1]), output.partial_estimates
    fast, slow = (frames.summing(jnp.asarray(each, float)) for each in (_FAST, _SLOW))
    weights = jnp.ones(target.shape) if weights is None else weights
    depths = Stacked.of(partial[:, _depths(partial.shape[1])]).parts
    depths = jnp.pad(depths, [(0, 0), (1, 0), (0, 0), (0, 0)])
    depths, y = materialize(frames.fold((depths, Stacked.of(target[:, None]).parts)))
    uncertainty, weights = frames.fold((output.uncertainty[:, None, None], weights[:, None, None]))
    whole = depths[:, -1:]
    y = jnp.where(weights > 0, y, whole)

    errors, final_errors = fast(state.depths, weights * _power(y - depths))
    lowest = jax.lax.stop_gradient(errors.min(axis=1, keepdims=True))  # It cancels.
    shares = materialize(((lowest + SILENCE) / (errors + SILENCE)) ** _SHARPNESS)
    mixed = materialize(sum_over(shares * depths, 1) / sum_over(shares, 1))[:, None]

    terms = *(weights * _power(error) for error in (y - mixed, y - whole, y)), _power(y)
    (mixed_error, whole_error, heard, level), final_contest = slow(state.contest, terms)
    lead = (whole_error - mixed_error) / (whole_error + SILENCE)
    missed = whole_error / (whole_error + heard + SILENCE)
    share = jnp.clip(lead / _CLEAR_LEAD + missed, 0, 1) ** 2
    estimate = materialize(whole + (mixed - whole) * share)

    # A filter that has fitted noise to a faint source bursts when that grows loud, and the errors
    # show it a frame too late.
    allowed, doubtful = _BURST * level + SILENCE, jnp.minimum(_power(estimate), uncertainty)
    estimate *= allowed / jnp.maximum(allowed, doubtful)
    return Mixture(final_errors, final_contest), Stacked(frames.unfold(estimate)[:, 0]).join()


def _depths(num_stages: int) -> slice:
    """Evenly spaced stages, which end with the last."""
    step = -(-num_stages // _MOST_DEPTHS)
    return slice((num_stages - 1) % step, None, step)


def _power(parts: Float[Array, "rows depths 2 ..."]) -> Float[Array, "rows depths 1 ..."]:
    return sum_over(parts**2, 2)[:, :, None]
