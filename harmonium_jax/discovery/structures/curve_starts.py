"""Where training starts for a curve before, after or between filters."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.data.records import with_signals
from harmonium_jax.discovery.estimation.budget import CORRELATION, ELEMENT
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.linear.orders import LinearModels, filter_of
from harmonium_jax.discovery.linear.poles import fit_poles, spread_sections
from harmonium_jax.discovery.structures.base import Context, Structure
from harmonium_jax.discovery.structures.curve import CurveBlock
from harmonium_jax.discovery.structures.envelope import EnvelopeBlock

_KNOTS = 7
_POOR = -3.0  # In dB. A linear model that is worse may be blind to an even curve.
_MOST_LAGS = 128
_MOST_ROOTS = 14
_SAMPLES_PER_LAG = 100  # The square of a filter's output tells little of each tap.
_REACH = 4, 24  # The least and the most taps on either side of a plain impulse.
_BOWL_MEAN = 2.7  # Under a standard normal input.
_RIDGE, _FAINT_RIDGE = 1e-3, 1e-6  # For the input's covariance, and for each bin's of three curves.
_PER_POLE = 0.02  # In dB. Each root costs time to share out.
_BETTER = 1.002  # A move must raise the merit by this factor.
_FAR_ZERO = 10  # A zero this many times as far from the origin as 1, or as near, is a mere delay.
_FRAMES, _FRAME_SIZES = 24, (16, 256)  # A coherence needs about this many frames.


def straight(xs: list[Signal], context: Context) -> Block:
    """A curve that changes nothing yet."""
    return EnvelopeBlock.over(xs) if context.is_quadrature else CurveBlock.through(xs, _KNOTS)


def _input_curves(context: Context, leader: Fit) -> Iterator[Cascade]:
    linear = context.linear
    yield linear.best.cascade.splice(0, 0, straight(context.inputs, context))
    if context.is_quadrature:  # Two like real channels look the same to a linear model.
        yield linear.best.cascade.splice(0, 0, CurveBlock.through(context.inputs, _KNOTS))
    if linear.best.error > _POOR:
        yield context.with_best_filter(CurveBlock.through(context.inputs, _KNOTS, _bowl))


def _output_curves(context: Context, leader: Fit) -> Iterator[Cascade]:
    linear = context.linear
    cascade = linear.best.cascade
    yield cascade.splice(1, 1, straight(cascade.signals(context.segments), context))
    if linear.best.error > _POOR:
        front = Cascade((_principal_filter(context, len(context.segments[0].y)),))
        yield front.splice(
            1, 1, CurveBlock.through(front.signals(context.segments), _KNOTS, np.zeros_like)
        )


def _inner_curves(context: Context, leader: Fit) -> Iterator[Cascade]:
    """The linear model is near the product of the two filters, so its roots are shared out."""
    linear = context.linear
    block, (inputs, outputs) = filter_of(linear.best), filter_of(linear.best).gains.shape[1::-1]
    if linear.best.error > _POOR:
        bowl = _principal_filter(context, 1)
        xs = Cascade((bowl,)).signals(context.segments)
        yield context.with_best_filter(bowl, CurveBlock.through(xs, _KNOTS, _bowl))
    if inputs == 1 and (front := _share_roots(linear, context)) is not None:
        xs = Cascade((front,)).signals(context.segments)
        yield context.with_best_filter(front, straight(xs, context))
    # A filter of taps has too many roots to share out. Training finds it from a plain impulse.
    reach = int(np.clip(block.num_taps // 2, *_REACH)) if context.records.margin > _REACH[0] else 2
    front = FilterBlock.identity(inputs).with_taps(reach * (context.limits.earliest < 0), reach)
    yield Cascade((front, straight(context.inputs, context), block))
    if inputs > 1:
        curve = straight(linear.best.cascade.signals(context.segments), context)
        yield Cascade(
            (
                block,
                curve,
                FilterBlock.identity(outputs).with_taps(2 * (context.limits.earliest < 0), 4),
            )
        )


def _extensions(context: Context, base: Fit) -> Iterator[Cascade]:
    """The same function, with one more curve or filter, or both, at either end."""
    cascade, blocks = base.cascade, base.cascade.blocks
    for is_end in (True, False):
        index = len(blocks) if is_end else int(blocks[0].is_first)
        xs, neighbour = cascade.signals(context.segments, index), blocks[-1 if is_end else index]
        curve = straight(xs, context)
        if not neighbour.is_static:
            yield cascade.splice(index, index, curve)
        plain = FilterBlock.identity(len(xs[0])).with_taps(min(context.records.margin, 2), 2)
        plain = plain.with_section(spread_sections(base.residuals(), 1)[0])
        if neighbour.is_linear:
            yield cascade.splice(index, index, *((curve, plain) if is_end else (plain, curve)))
        elif neighbour.is_static or neighbour.has_memory:
            yield cascade.splice(index, index, plain)


def _bowl(x: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(1 + x**2) - _BOWL_MEAN  # Even, with about zero mean and unit variance.


def _principal_filter(context: Context, outputs: int) -> FilterBlock:
    """For each output, the taps whose output's square tells the most about it."""
    segments, inputs = context.segments, len(context.inputs[0])
    count = max(2, min(_MOST_LAGS // inputs, sum(map(len, segments)) // _SAMPLES_PER_LAG))
    lagged = FilterBlock.identity(inputs).with_taps(0, count - 1)
    mean = np.concatenate(context.inputs, axis=1).mean(axis=1, keepdims=True)
    gram, moments = (
        np.zeros((inputs * count,) * 2),
        np.zeros((outputs, inputs * count, inputs * count)),
    )
    for segment in segments:
        past = lagged.basis(segment.x - mean)[:-1]
        gram += past @ past.T / sum(map(len, segments))
        for moment, target in zip(
            moments, segment.y * segment.training * segment.settled(count), strict=False
        ):
            moment += (past * target) @ past.T
        context.budget.spend(4 * ELEMENT * past.size * outputs)
    weights = np.zeros((outputs, len(gram) + 1))
    for row, moment in zip(weights, moments, strict=True):
        values, vectors = scipy.linalg.eigh(moment, gram + _RIDGE * np.eye(len(gram)))
        row[:-1] = vectors[:, np.abs(values).argmax()]
    return lagged.replace(weights=weights)


def _share_roots(linear: LinearModels, context: Context) -> FilterBlock | None:
    """Moves one pole or zero at a time into the first filter, or out of it, while powers of that
    filter's output explain more of the linear model's residual."""
    small = [fit for fit in linear.by_order if filter_of(fit).order <= _MOST_ROOTS]
    fit = min(small, key=lambda fit: fit.score + _PER_POLE * filter_of(fit).order)
    poles, zeros = _roots(filter_of(fit))
    factors = [(pole, True) for pole in poles] + [(zero, False) for zero in zeros]
    pairs = zip(context.segments, linear.best.residuals(), strict=True)
    segments, residuals = zip(*[pair for pair in pairs if pair[1].any()][:4], strict=True)

    def front(chosen: frozenset[int], x: Signal) -> Signal:
        for root, is_pole in (factors[index] for index in chosen):
            terms = np.poly([root, root.conjugate()] if root.imag else [root]).real
            x = scipy.signal.lfilter(*(([1], terms) if is_pole else (terms, [1])), x)
        return x

    def merit(chosen: frozenset[int]) -> float:
        context.budget.spend(CORRELATION * sum(map(len, segments)))
        xs = [shift(front(chosen, w.x - w.x.mean()), filter_of(fit).delay) for w in segments]
        return _coherence(xs, residuals)

    ends = []
    for chosen in (frozenset[int](), frozenset(range(len(poles)))):
        value = merit(chosen)
        while context.budget.left:
            options = [chosen ^ {index} for index in range(len(factors))]
            values = [merit(option) for option in options]
            if max(values) <= value * _BETTER:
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
    fitted = with_signals(context.segments, context.inputs, [target / level for target in targets])
    return filter_of(fit_poles(fitted, start, context.budget, delay=0, num_taps=taps, rounds=0))


def _roots(block: FilterBlock) -> tuple[np.ndarray, np.ndarray]:
    """The first output's poles and zeros in the upper half plane, less those that hardly count."""
    poles = sections.to_poles(block.sections).ravel()
    response = block.response(block.order + block.num_taps)[0, 0]
    zeros = np.roots(np.convolve(np.poly(poles).real, response)[: len(response)]).astype(complex)
    zeros = zeros[np.argsort(np.abs(np.log(np.abs(zeros) + 1e-30)))]
    keep = (zeros.imag >= 0) & (np.abs(zeros) > 1 / _FAR_ZERO) & (np.abs(zeros) < _FAR_ZERO)
    return poles[poles.imag >= 0], zeros[keep][:_MOST_ROOTS]


def _coherence(xs: list[Signal], residuals: list[Signal]) -> float:
    """The share of the residual that filters could make from `x` and an even and an odd curve."""
    level = np.concatenate(xs, axis=1).std() + 1e-30
    size = int(np.clip(2 ** int(np.log2(sum(x.size for x in xs) / _FRAMES)), *_FRAME_SIZES))
    taper, spectra = scipy.signal.windows.hann(size, sym=False), []
    for x, residual in zip(xs, residuals, strict=True):
        v = x[0] / level
        signals = np.array([v, _bowl(v), np.tanh(v), residual[0]]) * (residual[0] != 0)
        frames = np.lib.stride_tricks.sliding_window_view(signals, min(size, len(v)), axis=1)
        spectra.append(scipy.fft.rfft(frames[:, :: size // 2] * taper[: len(v)], size))
    bins = np.concatenate(spectra, axis=1).transpose(2, 0, 1)
    products = bins @ bins.conj().swapaxes(1, 2)
    gram, cross = products[:, :3, :3] + _FAINT_RIDGE * np.eye(3), products[:, :3, 3:]
    explained = (cross.conj() * np.linalg.solve(gram, cross)).sum().real
    return float(explained / (products[:, 3, 3].sum().real + 1e-300))


INPUT_CURVE = Structure("input curve", 1.0, _input_curves)
OUTPUT_CURVE = Structure("output curve", 1.1, _output_curves, _extensions)
INNER_CURVE = Structure("inner curve", 1.8, _inner_curves, cost=2)
