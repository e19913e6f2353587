"""A warp's rate, fitted anew to the whole signal.

The learner sees a few blocks through the model's memory, and a longer response biases its rate. A
still path would then stand in for the error, and be listed though the system has none.
"""

import dataclasses

import equinox as eqx
import numpy as np
import scipy.fft
import scipy.ndimage

from harmonium_jax.explanation import stepwise
from harmonium_jax.explanation.branches import Channels, run
from harmonium_jax.explanation.regression import Branch, Fit, standardize
from harmonium_jax.explanation.result import Finding
from harmonium_jax.features import Warp, drift

_ROOM = 16  # Samples of delay, for the interpolation.
_MOST_STEPS = 10
_PROGRESS = 0.99  # A step must leave less than this share of the error.
_DRIFT = 2.0  # Samples over the whole signal, at a start.
_CANCELLING = 2.0  # Paths with this many times the target's power only cancel each other.
_OFF = 10e-6  # An error of the rate that is worth a note.


def moved(x: Channels, rate: float, delay: float = 0.0) -> Channels:
    """The signals at `n - delay - rate * n`, which may lie ahead."""
    reach, whole = int(drift.FASTEST * x.shape[1]) + _ROOM, round(delay)
    warp = Warp(2 * reach + 1, reach + delay - whole)
    warp = eqx.tree_at(lambda m: m.rate, warp, warp.rate + rate)
    late = run(warp, np.pad(x, [(0, 0), (0, 2 * reach)]))
    return standardize(scipy.ndimage.shift(late, (0, whole - reach), order=0)[:, : x.shape[1]])


def follow(fit: Fit, inputs: list[Branch], warp: Warp, own: slice) -> tuple[Fit, list[Finding]]:
    """The fit with the warp's paths at their best rate: in the inputs' place, or else beside them.

    `own` are the warp's channels. Without a real drift, the fit has the inputs' paths alone.
    """
    sources = {own.start + each.channel: each for each in inputs}
    old = [each for each in fit.taps if each.channel in sources and not each.shift]
    still = [each for each in fit.taps if any(each.signals is i.signals for i in inputs)]
    if not old + still:
        return fit, []
    rest, rate = [each for each in fit.taps if each not in old + still], float(warp.rate)
    # The learner's delay may have overshot the path's, so the filter begins a memory earlier.
    first = max(min(round(float(warp.delay)), warp.max_delay) - inputs[0].num_taps, 0)
    taps = max(inputs[0].num_taps, *(int(e.delay) + e.num_taps - first for e in old + still))
    still = still or [dataclasses.replace(each, num_taps=first + taps) for each in inputs]

    def fitted(beside: list[Branch], rate: float) -> Fit:
        moving = [
            Branch(moved(each.signals, rate, first), taps, i, 0, first, (i,), rate)
            for i, each in sources.items()
        ]
        return _descend(stepwise.settle(fit.refit(rest + beside + moving), fit.noise), sources)

    best = fitted([], rate)
    if stepwise.forward(best, still)[1]:
        # Beside a still path, a small drift's sign and size show only in second order.
        starts = {rate, *(sign * _DRIFT / len(fit.target) for sign in (1, -1))} - {0}
        both = min((fitted(still, each) for each in starts), key=lambda each: each.noise)
        if stepwise.matters(best.noise - both.noise, best):
            best = both if sum(map(both.power, both.taps)) < _CANCELLING else fit
    if best is fit or stepwise.matters(best.noise - fit.noise, best):  # As at a bound.
        return fit, []
    unmoved = fit.refit(rest + still)
    if not (gain := stepwise.real_gain(best, unmoved)) or not (rate or stepwise.matters(gain, fit)):
        return unmoved, []
    found = next(each.rate for each in best.taps if each.channel in sources and not each.shift)
    fact = f"The delay changes by {1e6 * found:z.0f} ppm, and the warp's by {1e6 * rate:z.0f}"
    return best, [Finding("rate", fact)] * (abs(found - rate) > _OFF)


def _descend(fit: Fit, sources: dict[int, Branch]) -> Fit:
    """Gauss-Newton steps on the rate, jointly with all taps. The delay turns about the middle."""
    length = len(fit.target)
    time, turn = np.arange(length) - length / 2, 2j * np.pi * scipy.fft.rfftfreq(length)
    for _ in range(_MOST_STEPS):
        moving = [each for each in fit.taps if each.channel in sources and not each.shift]
        output = sum(fit.outputs(each).mean(axis=0) for each in moving)
        slope = -time * scipy.fft.irfft(turn * scipy.fft.rfft(output), length)
        effect = Branch(standardize(slope[None]), 1)
        joint = fit.refit([*fit.taps, effect])
        step, taps = float(joint.taps[effect].mean() / (slope.std() + 1e-30)), dict(joint.taps)
        del taps[effect]
        for each in moving:
            rate, delay = each.rate + step, each.delay - step * length / 2
            signals = moved(sources[each.channel].signals, rate, delay)
            taps[dataclasses.replace(each, signals=signals, rate=rate, delay=delay)] = taps.pop(
                each
            )
        stepped = dataclasses.replace(joint, taps=taps).refit(list(taps))
        if stepped.noise > _PROGRESS * fit.noise:
            return min(fit, stepped, key=lambda each: each.noise)
        fit = stepped
    return fit
