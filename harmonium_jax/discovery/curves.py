"""Where training starts for a curve before, after or between filters."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.base import Block, shift
from harmonium_jax.discovery.blocks.curve import Curve
from harmonium_jax.discovery.blocks.envelope import Gain
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.budget import ELEMENT
from harmonium_jax.discovery.cascade import Cascade
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.linear import Linear, block_of
from harmonium_jax.discovery.poles import fit_poles
from harmonium_jax.discovery.records import with_signals

_KNOTS = 7
_POOR = -3.0  # In dB. A linear model that is worse may be blind to an even curve.
_MOST_LAGS = 128
_MOST_ROOTS = 14


def straight(xs: list[Signal], context: Context) -> Block:
    """A curve that changes nothing yet."""
    return Gain.over(xs) if context.is_quadrature else Curve.through(xs, _KNOTS)


def input_curves(linear: Linear, context: Context) -> Iterator[Cascade]:
    yield linear.best.cascade.splice(0, 0, straight(context.inputs, context))
    if context.is_quadrature:  # Two like real channels look the same to a linear model.
        yield linear.best.cascade.splice(0, 0, Curve.through(context.inputs, _KNOTS))
    if linear.best.error > _POOR:
        yield context.with_best_filter(Curve.through(context.inputs, _KNOTS, _bowl))


def output_curves(linear: Linear, context: Context) -> Iterator[Cascade]:
    cascade = linear.best.cascade
    yield cascade.splice(1, 1, straight(cascade.signals(context.windows), context))
    if linear.best.error > _POOR:
        front = Cascade((_principal_filter(context, len(context.windows[0].y)),))
        yield front.splice(
            1, 1, Curve.through(front.signals(context.windows), _KNOTS, np.zeros_like)
        )


def inner_curves(linear: Linear, context: Context) -> Iterator[Cascade]:
    """The linear model is near the product of the two filters, so its roots are shared out."""
    block, (inputs, outputs) = block_of(linear.best), block_of(linear.best).gains.shape[1::-1]
    if inputs == 1 and (front := _share_roots(linear, context)) is not None:
        xs = Cascade((front,)).signals(context.windows)
        yield context.with_best_filter(front, straight(xs, context))
    # A filter of taps has too many roots to share out. Training finds it from a plain impulse.
    reach = int(np.clip(block.num_taps // 2, 4, 24)) if context.records.margin > 4 else 2
    front = Filter.identity(inputs).with_taps(reach, reach)
    yield Cascade((front, straight(context.inputs, context), block))
    if inputs > 1:
        curve = straight(linear.best.cascade.signals(context.windows), context)
        yield Cascade((block, curve, Filter.identity(outputs).with_taps(2, 4)))
    if linear.best.error > _POOR:
        front = _principal_filter(context, 1)
        xs = Cascade((front,)).signals(context.windows)
        yield context.with_best_filter(front, Curve.through(xs, _KNOTS, _bowl))


def _bowl(x: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(1 + x**2) - 2.7  # Even, with about zero mean and unit variance.


def _principal_filter(context: Context, outputs: int) -> Filter:
    """For each output, the taps whose output's square tells the most about it."""
    windows, inputs = context.windows, len(context.inputs[0])
    count = max(2, min(_MOST_LAGS // inputs, sum(map(len, windows)) // 100))
    lagged = Filter.identity(inputs).with_taps(0, count - 1)
    mean = np.concatenate(context.inputs, axis=1).mean(axis=1, keepdims=True)
    gram, moments = (
        np.zeros((inputs * count,) * 2),
        np.zeros((outputs, inputs * count, inputs * count)),
    )
    for window in windows:
        past = lagged.basis(window.x - mean)[:-1]
        gram += past @ past.T / sum(map(len, windows))
        for moment, target in zip(moments, window.y * window.settled(count), strict=False):
            moment += (past * target) @ past.T
        context.budget.spend(4 * ELEMENT * past.size * outputs)
    weights = np.zeros((outputs, len(gram) + 1))
    for row, moment in zip(weights, moments, strict=True):
        values, vectors = scipy.linalg.eigh(moment, gram + 1e-3 * np.eye(len(gram)))
        row[:-1] = vectors[:, np.abs(values).argmax()]
    return lagged.replace(weights=weights)


def _share_roots(linear: Linear, context: Context) -> Filter | None:
    """Moves one pole or zero at a time into the first filter, or out of it, while powers of that
    filter's output explain more of the linear model's residual."""
    small = [trial for trial in linear.by_order if block_of(trial).order <= _MOST_ROOTS]
    trial = min(small, key=lambda trial: trial.score + 0.02 * block_of(trial).order)
    poles, zeros = _roots(block_of(trial))
    factors = [(pole, True) for pole in poles] + [(zero, False) for zero in zeros]
    windows, residuals = context.windows[:4], linear.best.residuals()[:4]

    def front(chosen: frozenset[int], x: Signal) -> Signal:
        for root, is_pole in (factors[index] for index in chosen):
            terms = np.poly([root, root.conjugate()] if root.imag else [root]).real
            x = scipy.signal.lfilter(*(([1], terms) if is_pole else (terms, [1])), x)
        return x

    def merit(chosen: frozenset[int]) -> float:
        context.budget.spend(50 * ELEMENT * sum(map(len, windows)))
        xs = [shift(front(chosen, w.x - w.x.mean()), block_of(trial).delay) for w in windows]
        return _coherence(xs, residuals)

    ends = []
    for chosen in (frozenset[int](), frozenset(range(len(poles)))):
        value = merit(chosen)
        while context.budget.left:
            options = [chosen ^ {index} for index in range(len(factors))]
            values = [merit(option) for option in options]
            if max(values) <= value * 1.002:
                break
            chosen, value = options[int(np.argmax(values))], max(values)
        ends.append((value, chosen))
    chosen = max(ends, key=lambda end: end[0])[1]
    if not chosen:
        return None
    targets = [front(chosen, x) for x in context.inputs]
    level = np.concatenate(targets, axis=1).std()
    own = np.array([factors[index][0] for index in sorted(chosen) if factors[index][1]], complex)
    start = sections.from_poles(np.r_[own, own[own.imag > 0].conj()])
    taps = 2 + max(0, 2 * sum(not factors[index][1] for index in chosen) - start.size)
    fitted = with_signals(context.windows, context.inputs, [target / level for target in targets])
    return block_of(fit_poles(fitted, start, context.budget, delay=0, num_taps=taps, rounds=0))


def _roots(block: Filter) -> tuple[np.ndarray, np.ndarray]:
    """The first output's poles and zeros in the upper half plane, less those that hardly count."""
    poles = sections.to_poles(block.sections).ravel()
    response = block.response(block.order + block.num_taps)[0, 0]
    zeros = np.roots(np.convolve(np.poly(poles).real, response)[: len(response)]).astype(complex)
    zeros = zeros[np.argsort(np.abs(np.log(np.abs(zeros) + 1e-9)))]
    keep = (zeros.imag >= 0) & (np.abs(zeros) > 0.1) & (np.abs(zeros) < 10)
    return poles[poles.imag >= 0], zeros[keep][:_MOST_ROOTS]


def _coherence(xs: list[Signal], residuals: list[Signal]) -> float:
    """The share of the residual that filters could make from `x` and an even and an odd curve."""
    level = np.concatenate(xs, axis=1).std() + 1e-30
    size = int(np.clip(2 ** int(np.log2(sum(x.size for x in xs) / 24)), 16, 256))
    taper, spectra = scipy.signal.windows.hann(size, sym=False), []
    for x, residual in zip(xs, residuals, strict=True):
        v = x[0] / level
        signals = np.array([v, _bowl(v), np.tanh(v), residual[0]]) * (residual[0] != 0)
        frames = np.lib.stride_tricks.sliding_window_view(signals, min(size, len(v)), axis=1)
        spectra.append(scipy.fft.rfft(frames[:, :: size // 2] * taper[: len(v)], size))
    bins = np.concatenate(spectra, axis=1).transpose(2, 0, 1)
    products = bins @ bins.conj().swapaxes(1, 2)
    gram, cross = products[:, :3, :3] + 1e-6 * np.eye(3), products[:, :3, 3:]
    explained = (cross.conj() * np.linalg.solve(gram, cross)).sum().real
    return float(explained / (products[:, 3, 3].sum().real + 1e-300))
