"""Faults in a recording that no setting of the filter can mend, each with its remedy."""

import itertools

import numpy as np
import scipy.signal
from jaxtyping import Float

from harmonium_jax._internal.correlation import FADE, correlate, significance, solve_taps, whiten
from harmonium_jax.cli.records import Signal
from harmonium_jax.files.audio.blocks import regroup

_MOST_SAMPLES = 2**19
_MOST_TAPS = 8192  # The fit is quadratic in them.
_WHITENING_ORDER = 64
_COPY = 1e-4  # The share of a channel that another leaves unexplained.
_PERIODIC = 0.5  # The correlation of a whitened input with itself, much later.
_REACH = 8  # Memories, before and after, over which a response is sought.
# A response outside the memory is reported if it is all of these: a share of the error, a share of
# the output, and a peak of so many standard deviations of chance.
_SHARE_OF_ERROR = 0.2
_SHARE_OF_OUTPUT = 1e-3
_PEAK = 7.0
_COUNTED = 3.0  # Standard deviations, below which a lag adds nothing to the share.
_NEARLY_ALL = 0.95


def diagnose(x: Signal, y: Signal, memory: int) -> list[str]:
    """Warnings about the start of a recording, for a model that remembers `memory` samples."""
    length = min(y.num_samples, _MOST_SAMPLES)
    inputs, output = (_centred(next(regroup(s.blocks(), length, length))) for s in (x, y))
    warnings = [
        f"The input's {x.channel_names[second]} is a copy of {x.channel_names[first]}, and adds "
        "only time: choose one with --input-column."
        for first, second in _copies(inputs)
    ]
    if memory <= min(_MOST_TAPS, length // 4) and output.any():
        lags, shares = _unexplained(inputs, output[:, 0], memory)
        if (lead := _extent(-lags[lags < 0], shares[lags < 0])) is not None:
            warnings.append(
                f"The output leads the input by about {lead} samples, and no causal model can "
                "follow that: check that the two are not swapped, then delay the output by as "
                "much, or use harmonium discover."
            )
        elif (end := _extent(lags[lags >= memory], shares[lags >= memory])) is not None:
            warnings.append(
                f"The response lasts about {end} samples, and the model remembers {memory}: "
                "raise --num-stages or --hop-size, or use harmonium discover."
            )
    return warnings


def _centred(block: Float[np.ndarray, "samples channels"]) -> Float[np.ndarray, "samples channels"]:
    values = np.ma.masked_invalid(block.astype(float))
    return (values - values.mean(axis=0)).filled(0)


def _copies(inputs: Float[np.ndarray, "samples channels"]) -> list[tuple[int, int]]:
    products, originals = inputs.T @ inputs, dict[int, int]()
    for a, b in itertools.combinations(range(len(products)), 2):
        if products[a, b] ** 2 > (1 - _COPY) * products[a, a] * products[b, b]:
            originals.setdefault(b, a)
    return [(first, second) for second, first in originals.items()]


def _unexplained(
    inputs: Float[np.ndarray, "samples channels"],
    output: Float[np.ndarray, " samples"],
    memory: int,
) -> tuple[np.ndarray, np.ndarray]:
    """For each lag, the share of the best filter's error that the input explains beyond chance.

    A share is zero where the finding is too small to matter.
    """
    fade = scipy.signal.windows.tukey(len(output), FADE)
    channels = [channel * fade for channel in inputs.T if channel.any()]
    output = error = output * fade
    for channel in channels:
        taps = solve_taps(*(correlate(s, channel, np.arange(memory)) for s in (channel, error)))
        error = error - scipy.signal.fftconvolve(channel, taps)[: len(error)]

    reach = min(_REACH * memory, len(error) // 2)
    lags, energy = np.arange(-reach, reach), error @ error
    shares, order = np.zeros(len(lags)), min(memory, _WHITENING_ORDER)
    for channel in channels if energy > _SHARE_OF_OUTPUT * (output @ output) else []:
        ((white,),) = whiten([channel[None]], order)
        if correlate(white, white, lags)[lags > order].max(initial=0) > _PERIODIC * (white @ white):
            continue  # A period later looks the same as a period earlier.
        ((found,),), ((scores,),) = significance([white[None]], [error[None]], lags)
        if scores.max() > _PEAK:
            shares = np.maximum(shares, (scores > _COUNTED) * found**2 / (white @ white))
    return lags, shares / max(energy, 1e-300)


def _extent(distances: np.ndarray, shares: np.ndarray) -> int | None:
    """The distance within which nearly all of a finding lies, if there is one."""
    if shares.sum() < _SHARE_OF_ERROR:
        return None
    order = np.argsort(distances)
    return int(
        distances[order][np.searchsorted(shares[order].cumsum(), _NEARLY_ALL * shares.sum())]
    )
