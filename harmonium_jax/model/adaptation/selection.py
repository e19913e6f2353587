"""Which parts of a learned front end the data supports. The band filters leave out the others.

Any filter or parameter explains some noise. So each part is tested against the same regression
without it, on unseen samples, and counts while it gains several times what chance would. A part
that fails goes on learning, out of use.

A part that `carries_input`, as a curve does, is tested first in the input's place, with one filter
for the whole. It then has no filter of its own with which to fit noise. The input gets a path
beside it only if that passes the same test.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from harmonium_jax._internal.numerics import power, safe_divide
from harmonium_jax.features import adapting
from harmonium_jax.model.adaptation import fir
from harmonium_jax.model.adaptation.fir import Signal, Taps

CHANCE = 2.5  # A gain is real at this many times what chance would give.
ROUNDING = 1e-7  # The share of the target that a fit can explain by rounding errors.
PROVEN = 4.0  # Evidence that chance does not reach.
_MOST_UNEVEN = 6.0  # Speech in rooms gives a filter up to three times the gain of steady noise.
_SPARE_PARAMETERS = 10  # Counted in, since chance varies widely among a few.
_MEMORY = 0.75  # The weight that earlier evidence keeps at an update.
_MOST_EVIDENCE = 16.0  # It carries a part through ten blocks in which nothing excites it.
_LOYALTY = 1.5  # What is in use has its gains counted at this, so that nothing comes and goes.
_UNSEEN = 0.25  # The share of the samples on which a part is tested.
# Beside the inputs' paths, a part that could take their place must gain this share of the error.
# A pulsed input lets it guess at a tail that outlasts the memory.
_BESIDE_INPUTS = 0.75
_FRAME = 256  # Samples, over which the noise is taken to be even.


class Parts(NamedTuple):
    """The parts that stand side by side and can be neutral: their channels and sizes."""

    channels: Bool[np.ndarray, "parts channels"]
    carrying: Bool[np.ndarray, "carrying channels"]
    num_parameters: Int[np.ndarray, " parts"]
    inputs: Bool[np.ndarray, " channels"]


class Chance(NamedTuple):
    """The share of the error that one more filter would explain of noise, and one parameter."""

    filter: Float[Array, ""]
    parameter: Float[Array, ""]


def parts_of(front_end: Any, num_inputs: int) -> Parts:
    spans = adapting.spans(front_end, num_inputs)
    index = np.arange(spans[-1][1].stop)
    spans = [span for span in spans if adapting.can_be_neutral(span[0])]
    channels = np.array([np.isin(index, index[own]) for _, own in spans], bool)
    channels = channels.reshape(-1, len(index))
    carries = np.array([adapting.carries_input(part) for part, _ in spans], bool)
    sizes = np.array([len(adapting.groups(part)) for part, _ in spans], np.int32)
    return Parts(channels, channels[carries], sizes, index < num_inputs)


def chance(target: Signal, error: Signal, weights: Signal, num_taps: int, freedom: Array) -> Chance:
    """Noise that comes in bursts, as a room's tail does, is fitted more than its power suggests.

    A filter's share grows with the noise's kurtosis. A parameter acts where the estimate is loud,
    so its share is a sandwich estimate, over time and frequency.
    """
    both = jax.lax.stop_gradient(jnp.stack([target - error, error]))
    frames = both[:, : len(error) // _FRAME * _FRAME].reshape(2, -1, _FRAME)
    window = jnp.asarray(np.hanning(_FRAME), error.dtype)[None, None]
    signal, noise = power(jnp.fft.rfft(frames * window))
    noise = safe_divide(noise, noise.sum()) * (noise.shape[1] * weights.sum() / _FRAME)
    # For steady noise this is 1, since its power in a bin is exponential.
    uneven = safe_divide((noise**2).sum(axis=0), 2 * noise.sum(axis=0)).mean()
    over_all = safe_divide((signal * noise).sum(), signal.sum())
    uneven = jnp.clip(uneven, 1, _MOST_UNEVEN)
    return Chance(uneven * num_taps / freedom, jnp.maximum(over_all, 1) / freedom)


def weigh(evidence: Array, gain: Array, by_chance: Array) -> Array:
    """The running mean of a gain over the least that is real. Above 1, its subject is in use."""
    ratio = jnp.maximum(gain / (CHANCE * by_chance + ROUNDING), -1)
    ratio *= jnp.where(evidence > 1, _LOYALTY, 1)
    return jnp.minimum(_MEMORY * evidence + (1 - _MEMORY) * ratio, _MOST_EVIDENCE)


def in_place_of_inputs(
    parts: Parts, evidence: Float[Array, " channels"], turn: Int[Array, ""]
) -> Bool[Array, " channels"]:
    """The channels of a regression without the inputs. While none is in use, parts take turns."""
    carrying = parts.carrying.any(axis=0)
    in_use = carrying & (evidence > 1)
    next_up = jnp.asarray(parts.carrying)[turn % len(parts.carrying)]
    return ~(parts.inputs | carrying) | jnp.where(in_use.any(), in_use, next_up)


def test_parts(
    parts: Parts,
    evidence: Float[Array, " channels"],
    channels: Float[Array, "samples channels"],
    used: Bool[Array, " channels"],
    taps: Taps,
    target: Signal,
    weights: Signal,
    cost: Float[Array, ""],
    luck: Chance,
    enough: Float[Array, ""],
) -> Float[Array, " channels"]:
    """The new evidence for each part, from the errors with all `used` channels and without it.

    Those are the errors on the newest samples, of filters that were fitted to the others. Where the
    memory is too short, the best filter changes with each sound, and any part would seem to help.
    """
    channels, taps, target, cost = jax.lax.stop_gradient((channels, taps, target, cost))
    earlier = jnp.where(jnp.cumsum(weights) <= (1 - _UNSEEN) * weights.sum(), weights, 0)

    def unseen_error(chosen: Array) -> Array:
        regression = fir.prepare(jnp.where(chosen[None], channels, 0), earlier, taps.shape[1])
        seen = fir.centre(target, earlier)
        # From zero, so that nothing is known of the rest. Float32 needs two solves for its floor.
        fitted = jax.lax.scan(
            lambda taps, _: fir.refit(regression, seen, taps, enough), 0 * taps, length=2
        )[0]
        error = target - fir.filtered(channels - channels.mean(axis=0, keepdims=True), fitted)
        return fir.mean_square(error - fir.mean(error, earlier), weights - earlier)

    without = (used[None] & ~parts.channels) | parts.inputs[None]
    errors = jax.lax.map(unseen_error, jnp.concatenate([used[None], without]))
    alone = ((used & (parts.carrying.any(axis=0) | parts.inputs))[None] == parts.channels).all(1)
    filters = jnp.where(alone, 0, (parts.channels & (channels.var(axis=0) > 0)[None]).sum(axis=1))
    sizes = (parts.num_parameters + _SPARE_PARAMETERS).astype(cost.dtype)
    # An unseen error has paid for the filters, so chance only scatters it.
    shares = filters.astype(cost.dtype) * luck.filter / CHANCE + sizes * luck.parameter
    beside = (parts.channels @ parts.carrying.T).any(axis=1) & used[0]
    shares += jnp.where(beside, _BESIDE_INPUTS / CHANCE, 0)
    owner, noise = parts.channels.argmax(axis=0), jnp.maximum(cost, errors[0])
    new = weigh(evidence, (errors[1:] - errors[0])[owner], noise * shares[owner])
    return jnp.where(used & parts.channels.any(axis=0), new, evidence)


def muted(parts: Parts, evidence: Float[Array, " channels"]) -> Bool[Array, " channels"]:
    """The parts that are out of use, and the inputs if a part has taken their place."""
    replaced = (parts.carrying.any(axis=0) & (evidence > 1)).any()
    return (evidence <= 1) & (parts.channels.any(axis=0) | (parts.inputs & replaced))
