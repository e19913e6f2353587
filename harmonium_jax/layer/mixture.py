"""From a filter's stages to one estimate: a mixture over its depths, from no stage to all.

Least squares overfits at a start, after a change and on a sweep, where a few stages or none predict
better than all. So the depths are averaged by their recent errors (Singer and Feder, "Universal
linear prediction by model order weighting", 1999), and one complex gain follows a drifting phase.
Both add noise of their own, so the result is a convex combination of that with the whole filter.
Only earlier targets are used, and every memory is a decaying sum, so no loop runs over the frames.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.frames import Frames
from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import SILENCE, Split, select, sum_over
from harmonium_jax.filters import FilterOutput

_MOST_DEPTHS = 8  # More would cost time, and neighbouring depths differ little.
_SHARPNESS = 4  # A depth's share falls with this power of its error.
# Memories: a depth that goes wrong loses its share within a few frames. The rest span a syllable.
_FAST, _SLOW = 0.75, 0.93
_BURST = 10.0  # A doubtful estimate is halved at this many times the target's recent energy.
_CLEAR_LEAD = 0.35  # With this share less error than the whole filter, the mixture replaces it.


class Mixture(NamedTuple):
    """Decaying sums: of the target's power, each depth's error, the gain's terms, two errors."""

    level: Float[Array, "*batch bands"]
    errors: Float[Array, "*batch depths bands"]
    regression: Float[Array, "*batch 3 bands"]
    contest: Float[Array, "*batch 2 bands"]


def init(num_stages: int, num_bands: int) -> Mixture:
    shapes = (), (min(num_stages, _MOST_DEPTHS) + 1,), (3,), (2,)
    return Mixture(*(jnp.zeros((*shape, num_bands)) for shape in shapes))


def run(
    state: Mixture,
    output: FilterOutput,
    target: Complex[Array, "frames bands"],
    weights: Float[Array, "frames bands"] | None,
) -> tuple[Mixture, Complex[Array, "frames bands"]]:
    frames = Frames(*target.shape)
    fast, slow = (frames.summing(jnp.asarray(each, float)) for each in (_FAST, _SLOW))
    weights = jnp.ones(target.shape) if weights is None else weights
    depths = _depths(output.partial_estimates, len(state.errors))
    depths, y, uncertainty, weights = frames.fold(
        (depths, Split.of(target), output.uncertainty, weights[:, None])
    )
    depths = materialize(depths)
    y = materialize(select(weights[:, 0] > 0, y, depths[:, -1]))

    # A filter that has fitted noise to a faint source bursts when that grows loud.
    level, final_level = slow(state.level, y.power())
    allowed = _BURST * level[:, None] + SILENCE
    trust = allowed / (allowed + jnp.minimum(depths.power(), uncertainty[:, None]))
    depths = materialize(depths * materialize(trust))

    errors, final_errors = fast(state.errors, weights * (y[:, None] - depths).power())
    lowest = jax.lax.stop_gradient(errors.min(axis=1, keepdims=True))  # It cancels.
    shares = materialize(((lowest + SILENCE) / (errors + SILENCE)) ** _SHARPNESS)
    total, mixed = materialize(jax.tree.map(lambda x: sum_over(x, 1), (shares, depths * shares)))
    mixed = materialize(mixed * (1 / total))

    terms = jnp.stack([*(y - mixed) * mixed.conj(), mixed.power() + (y - mixed).power()], axis=1)
    sums, final_regression = slow(state.regression, weights * materialize(terms))
    energy = sums[:, 2] + weights[:, 0] * mixed.power() + SILENCE
    mixed = materialize(mixed + mixed * materialize(Split(sums[:, 0], sums[:, 1]) * (1 / energy)))

    whole = depths[:, -1]
    terms = jnp.stack([(y - mixed).power(), (y - whole).power()], axis=1)
    sums, final_contest = slow(state.contest, weights * materialize(terms))
    lead = (sums[:, 1] - sums[:, 0]) / (sums[:, 1] + SILENCE)
    share = materialize(jnp.clip(lead / _CLEAR_LEAD, 0, 1) ** 2)
    estimate = materialize(whole + (mixed - whole) * share)
    state = Mixture(final_level, final_errors, final_regression, final_contest)
    return state, frames.unfold(estimate).join()


def _depths(partial_estimates: Complex[Array, "frames stages bands"], count: int) -> Split:
    """The estimates of `count` evenly spaced depths, the first of which has no stage."""
    ends = np.ceil(np.linspace(0, partial_estimates.shape[1], count)[1:]).astype(int)
    return Split.of(partial_estimates).map(
        lambda part: jnp.stack(
            [jnp.zeros_like(part[:, 0]), *(part[:, n - 1] for n in ends)], axis=1
        )
    )
