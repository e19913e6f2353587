"""The paths that a model could have: its channels, its carriers, and the shifts in its map."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from harmonium_jax._internal.pieces import compile_brief
from harmonium_jax.explanation.regression import Branch, standardize
from harmonium_jax.features import Carriers, Polynomial, Warp, adapting, running
from harmonium_jax.model import Harmonium, State, states

Channels = Float[np.ndarray, "channels samples"]

_LAGS = 16  # Of the inputs, that are taken out of a front end's channels.
_RELATED = 0.01  # The share of a channel that earlier ones must explain, for that to be done.
_NEW = 1e-10  # A channel is a copy if they leave less than this share of it.
_MOST_SHIFTS = 12
_HUM_TAPS = 1  # Beside its cosine a hum gets its sine, and needs no filter.


def names_of(front_end: Any, num_inputs: int) -> list[str]:
    """A name for each channel."""
    names = ["input"] if num_inputs == 1 else [f"input {i}" for i in range(num_inputs)]
    for part, own in [] if front_end is None else adapting.spans(front_end, num_inputs):
        kind, count = re.sub("(?<=[a-z])(?=[A-Z])", "-", type(part).__name__), own.stop - own.start
        if isinstance(part, Polynomial):
            powers = range(2, part.degree + 1)
            names += [f"{name}^{power}" for name in names[:num_inputs] for power in powers]
            names += ["constant"] * part.constant
        elif isinstance(part, Carriers):
            pairs = (("hum", "hum") if hum else ("cos", "sin") for hum in np.asarray(part.added))
            names += [name for pair in pairs for name in pair] * num_inputs
        else:
            names += [kind.lower() + f" {i}" * (count > 1) for i in range(count)]
    return names


def candidates(
    model: Harmonium, state: State, front_end: Any, channels: Channels, num_inputs: int
) -> list[Branch]:
    """In the order of the channels, and last the shifts."""
    memory, signals = model.num_stages * model.hop_size, standardize(channels)
    reach = memory if front_end is None else memory + _LAGS - 1
    found = [Branch(signals[[i]], reach, i, channels=(i,)) for i in range(num_inputs)]
    padded = np.pad(signals[:num_inputs], [(0, 0), (_LAGS - 1, 0)])
    earlier = [x[lag : lag + signals.shape[1]] for x in padded for lag in range(_LAGS)]
    for part, own in [] if front_end is None else adapting.spans(front_end, num_inputs):
        indices, warps = range(own.start, own.stop), adapting.parts_of_kind(part, Warp)
        rate = sum(float(warp.rate) for warp in warps)
        if state.learner is not None and np.asarray(state.learner.muted)[own].all() and not rate:
            continue
        if isinstance(part, Carriers):
            found += _carriers(part, signals, indices, memory)
        elif warps:
            delay = sum(float(np.clip(warp.delay, 0, warp.max_delay)) for warp in warps)
            found += [Branch(signals[[i]], memory, i, 0, delay, (i,), rate) for i in indices]
        else:
            for i in indices:
                earlier.append(beyond(signals[[i]], np.stack(earlier))[0])
                found.append(Branch(earlier[-1][None], memory, i, channels=(i,)))
    plain = {each.channel: each for each in found if not each.shift}
    for channel, shift in _shifts_in_map(model, state):
        if channel in plain:
            pair = modulated(plain[channel].signals[0], shift)
            found.append(Branch(pair, memory, channel, shift, plain[channel].delay, (channel,)))
    return [each for each in found if each.signals.any()]


def beyond(signals: Channels, earlier: Channels) -> Channels:
    """What the earlier signals do not hold. A curve's channel then stands for its distortion."""
    basis = earlier.astype(float)
    rest = signals - np.linalg.lstsq(basis @ basis.T, basis @ signals.T, 1e-12)[0].T @ basis
    left = rest.var(axis=1, keepdims=True)
    return standardize(np.where(left > 1 - _RELATED, signals, rest * (left > _NEW)))


def modulated(signal: Float[np.ndarray, " samples"], shift: float) -> Channels:
    """Times the cosine and the sine of a carrier. At half the sample rate there is no sine."""
    angle = 2 * np.pi * shift * np.arange(len(signal))
    return standardize(signal * np.stack([np.cos(angle), np.sin(angle)][: 1 + (shift < 0.5)]))


def run(front_end: Any, x: Channels) -> Channels:
    """Its own channels, from rest."""
    return np.asarray(compile_brief(running.from_rest, "least")(front_end, x.T)).T[len(x) :]


def _carriers(part: Carriers, signals: Channels, indices: range, memory: int) -> Iterator[Branch]:
    shifts, added = np.asarray(part.hertz(1), float), np.asarray(part.added)
    for number, first in enumerate(indices[::2]):
        source, carrier = divmod(number, part.count)
        shift = float(shifts[carrier])
        if not added[carrier]:
            pair = first, first + 1
            yield Branch(signals[list(pair)], memory, source, shift, channels=pair)
        elif shift and not source:
            wave = signals[first].astype(float)
            pair_of_waves = standardize(np.stack([wave, np.gradient(wave)]))
            yield Branch(pair_of_waves, _HUM_TAPS, first, shift, channels=(first,))


def _shifts_in_map(model: Harmonium, state: State) -> list[tuple[int, float]]:
    """Channels and shifts, the best supported first. Fixed taps give whole cycles in a hop."""
    filters, hop = states.primary(state), model.hop_size
    sources, bins = np.asarray(filters.sources), 2 * model.filterbank.num_bands
    offsets = (sources - np.arange(bins // 2) + bins // 2) % bins - bins // 2
    cycles = np.minimum(np.rint(np.abs(offsets) * hop / bins), hop // 2).astype(int)
    gates = np.asarray(filters.gates).max(axis=0) * np.asarray(filters.live)
    support = np.zeros((sources.max() // bins + 1, hop // 2 + 1))
    # A weak source's gates may be shut, so to hold a slot counts for something.
    np.add.at(support, (sources // bins, cycles), (1 + gates) * np.asarray(filters.live))
    support[:, 0] = 0
    best = np.argsort(-support, axis=None, kind="stable")[: min(_MOST_SHIFTS, (support > 0).sum())]
    return [
        (int(c), int(k) / hop) for c, k in zip(*np.unravel_index(best, support.shape), strict=True)
    ]
