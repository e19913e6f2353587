"""What the model lacks: each suspicion is one more branch, under the test that the paths passed."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from harmonium_jax._internal.pieces import compile_brief, pad_samples
from harmonium_jax.explanation import stepwise
from harmonium_jax.explanation.branches import Channels, beyond, modulated, run
from harmonium_jax.explanation.drifting import moved
from harmonium_jax.explanation.regression import Branch, Fit, standardize
from harmonium_jax.explanation.result import Finding, decibels
from harmonium_jax.features import BoucWen, Curve, Play, Stack, Warp, adapting, drift
from harmonium_jax.features.cyclic import shift_spectrum

_LONGER = 2, 4, 8  # Times the memory.
_SAMPLES_FOR_A_TAP = 8
_AS_GOOD = 1.25  # A plainer finding is preferred, unless another is this many times as good.
_MOST_INPUTS = 4  # That are probed.
_CYCLES = 2  # A shift that gains fewer on a known path is a slow change of that path.
_SHORT = 32  # The taps after a curve on the output.
_BULK = 0.95  # A probe's filter is as long as this share of the strongest path's response.


def lengthen(fit: Fit, inputs: list[Branch], hop_size: int) -> tuple[Fit, list[Finding]]:
    """The fit in which the main paths have the memory that they need, and whether that is news."""
    powers = {each: fit.power(each) for each in fit.taps}
    main = [each for each in powers if powers[each] > max(fit.noise, 0.1) * max(powers.values())]
    main = main if fit.noise < 0.5 and main else list(dict.fromkeys([*inputs, *main]))
    if any(each in inputs for each in main):  # A delayed copy may only be reaching for their tail.
        main = [each for each in main if not each.delay]
    memory = min((each.num_taps for each in main), default=1)
    rest, most = (
        [each for each in fit.taps if each not in main],
        len(fit.target) // _SAMPLES_FOR_A_TAP,
    )
    lengths = sorted({min(memory * times, most // max(len(main), 1)) for times in _LONGER})

    def longer(start: Fit, taps: int) -> Fit:
        return start.refit(rest + [dataclasses.replace(each, num_taps=taps) for each in main])

    if (
        not main
        or lengths[-1] <= memory
        or not stepwise.real_gain(best := longer(fit, lengths[-1]), fit)
    ):
        return fit, []
    best, needed = stepwise.settle(best, fit.noise), lengths[-1]
    for taps in lengths[-2::-1]:
        if (shorter := longer(best, taps)).noise > _AS_GOOD * best.noise:
            break
        best, needed = shorter, taps
    if not stepwise.matters(fit.noise - best.noise, fit):
        return best, []
    fact = (
        f"The response outlasts the model's memory. With {needed} samples, "
        f"{decibels(best.noise):.0f} dB would be left"
    )
    return best, [Finding("memory", fact, -(-needed // hop_size))]


def probe(fit: Fit, inputs: list[Branch], front_end: Any) -> tuple[Fit, list[Finding]]:
    """The plainest account of how what is left depends on the input, if it does.

    A shifted input is a path like any other, so the fit that is returned has it.
    """
    gains = []
    for finding, branch in (
        _suspicions(fit, inputs, front_end) if fit.noise > stepwise.AUDIBLE else []
    ):
        larger, gain = stepwise.extend(fit, branch)
        if stepwise.matters(gain, fit):
            if finding.kind == "lead":
                lead = branch.num_taps - larger.envelope(branch, gain).argmax()
                finding = finding._replace(fact=finding.fact.format(lead))
            gains.append((finding, gain, larger))
    least = min((larger.noise for *_, larger in gains), default=0)
    for finding, gain, larger in gains:
        if _AS_GOOD * (fit.noise - larger.noise) >= fit.noise - least or larger.noise == least:
            fact = f"{finding.fact} ({decibels(gain):.0f} dB or more)"
            return larger if finding.kind == "shift" else fit, [finding._replace(fact=fact)]
    return fit, []


def bounds(front_end: Any, length: int) -> list[Finding]:
    """The warps whose delay is held within so many samples."""
    found = []
    for warp in adapting.parts_of_kind(front_end, Warp):
        rate, delay = float(warp.rate), float(warp.delay)
        bound = warp.max_delay if rate > 0 else 0
        if rate and (time := max((bound - delay) / rate, 0)) < length:
            fact = f"The warp's delay reaches its bound of {bound} at sample {time:.0f}, and holds"
            kind = "upper bound" if rate > 0 else "lower bound"
            found.append(Finding(kind, fact, int(np.ceil(abs(rate) * length + delay * (rate > 0)))))
    return found


def _suspicions(fit: Fit, inputs: list[Branch], front_end: Any) -> Iterator[tuple[Finding, Branch]]:
    """The plainest first."""
    error, length = fit.error, len(fit.target)
    estimate, taps = fit.target - error, _bulk(fit) or max(each.num_taps for each in inputs)
    size, time = 1 << (length - 1).bit_length(), np.arange(length) / length - 0.5
    padded = pad_samples(error.astype(np.float32), size)
    drifting = Finding("drift", "What is left follows a delay that changes steadily")
    if adapting.parts_of_kind(front_end, Warp):
        drifting = Finding("unsteady", "What is left follows a delay that the warp does not")
    if fit.taps:
        yield drifting, Branch(standardize(time * np.gradient(estimate)[None]), 1)
    before = Finding("curve", "What is left follows a curve on the input")
    if adapting.parts_of_kind(front_end, Curve):
        before = Finding("other", "What is left is nonlinear in the input, beyond the curve")

    for each in inputs[:_MOST_INPUTS]:
        x, ahead = each.signals[0], min(_LONGER[-1] * each.num_taps, length // _SAMPLES_FOR_A_TAP)
        leading = Branch(np.pad(x[ahead:], (0, ahead))[None], max(ahead, 1))
        yield Finding("lead", "The output leads the input by about {} samples"), leading
        rate, height = compile_brief(drift.find_rate, "least")(
            pad_samples(x, size), padded, each.num_taps
        )
        if height > drift.CHANCE:
            yield drifting, Branch(moved(each.signals, float(rate)), each.num_taps)
        yield before, Branch(_bends(x), taps)
        spectrum = compile_brief(shift_spectrum, "least")(
            pad_samples(x, size)[:, None], padded, each.num_taps
        )
        shift = _peak(np.asarray(spectrum))
        fact = f"What is left follows the input, shifted by {shift:.5g} cycles a sample"
        slow = Finding("varying", "What is left follows a slow change of the response")
        nearest = min(abs(shift - known.shift) for known in (each, *fit.taps))
        yield (
            Finding("shift", fact) if nearest * length > _CYCLES else slow,
            Branch(modulated(x, shift), taps, each.channel, shift),
        )
        loops = beyond(
            standardize(run(Stack(Play([0.5]), BoucWen(1, 0.3, 0)), x.clip(-3, 3)[None])),
            each.signals,
        )
        yield (
            Finding("hysteresis", "What is left follows hysteresis in the input"),
            Branch(loops, taps),
        )
    if fit.taps:
        after = Finding("other", "What is left follows a curve that comes after a filter")
        yield after, Branch(_bends(standardize(estimate[None])[0]), _SHORT)


def _bulk(fit: Fit) -> int | None:
    if not fit.taps:
        return None
    first, second = fit.taps[max(fit.taps, key=fit.power)]
    energy = np.cumsum((first * second).sum(axis=0))
    return min(int(np.argmax(energy >= _BULK * energy[-1])) + _SHORT, len(energy))


def _bends(x: np.ndarray) -> Channels:
    """An even and an odd one. They grow no faster than `x`, so that no rare peak rules them."""
    root = np.sqrt(1 + x**2)
    return beyond(standardize(np.stack([root, x / root])), x[None])


def _peak(spectrum: np.ndarray) -> float:
    """Its place between 0 and ½, by a parabola through the three highest points."""
    top = 1 + int(spectrum[1:-1].argmax())
    before, at, after = spectrum[top - 1 : top + 2].astype(float)
    offset = (before - after) / min(2 * (before - 2 * at + after), -1e-9)
    return float(top + np.clip(offset, -0.5, 0.5)) / (2 * (len(spectrum) - 1))
