"""The time-invariant filter that best explains a run: ridge regression, with an offset.

    target[n] = offset + Σ_channel Σ_k response[channel, k] · channel[n − k]

Band filters have several times as many taps, and each band finds its own, so a periodic, swept or
narrow input leaves them many ways to fit. This filter has one, and its ridge keeps it near zero
at the frequencies that the input did not excite. The ridge is weakest at the lags where the
response turns out to lie, which bridges narrow gaps in the input's spectrum.

The normal equations are a block-Toeplitz matrix, less the rows at the run's two ends. Conjugate
gradients solve them with transforms alone. It stands beside `adaptation/fir.py` since a state of
fixed size holds a long run only as correlations, and beside `discover`'s regression since it runs
under `jit`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from harmonium_jax._internal.linear_algebra import conjugate_gradients, invert
from harmonium_jax._internal.numerics import SILENCE, select
from harmonium_jax._internal.scan import run_if
from harmonium_jax._internal.transforms import fast_length
from harmonium_jax.model.memory import accumulating
from harmonium_jax.model.memory.accumulating import Statistics

_ROUNDS = 6  # Each measures the noise and the prior again, and refines the last one's solution.
_STEPS = 20  # With the preconditioner, enough for the precision below.
# In haste, a response of more taps than `_LONG` gets fewer of both.
_HASTY_ROUNDS, _HASTY_STEPS, _LONG = 3, 4, 1024
_FIRST_NOISE = 1e-2  # High, so that the first round is well conditioned.
_PRECISION = 8e3  # In epsilons: what a round leaves of its first error, or of the noise.
_SEGMENTS = 20  # Of the response, each with its own prior variance.
_LEAST_PRIOR = 1e-3  # So that a segment that one round left empty can come back.
_ROUNDING = 1e-7  # Each channel's least ridge, as a share of the spectrum's peak: float32's limit.
_COPY, _COPY_ROUNDING = 0.9999, 5  # Channels that correlate so well diverge without more.
_FLAT = 1e-12  # A signal whose variance is this share of its squared mean is constant.
_HEAD_MISFIT = 4.0  # The head shows a start from rest if its error is within this of the noise.
_EXACT = 1e-5  # An error this small counts as none.
# The first rows are needed if they hold this share of the input's energy, as after an impulse.
# With an offset they are less likely to start from rest.
_MUCH_HEAD, _MOSTLY_HEAD = 0.3, 0.9
_LEAST_FREEDOM = 0.1  # The share of the samples that measures the noise, however many the taps.
# A response is hedged if it leaves this share of the target, and this many times what the band
# filters do. Noise alone leaves both the same.
_POOR, _TRACKED = 0.05, 1.3
_HEDGE = 0.6  # The most weight that the response without the front end gets.
_OFFSET_SCORE = 5.0  # Standard errors, below which the offset is taken to be zero.


class Response(NamedTuple):
    """`from_rest` says that the input was zero before it began.

    `noise` is the share of the target that it leaves, and `uncertainty` what that is expected to
    cost on new input.
    """

    taps: Float[Array, "channels taps"]
    offset: Float[Array, ""]
    from_rest: Bool[Array, ""]
    uncertainty: Float[Array, ""]
    noise: Float[Array, ""]


class _Equations(NamedTuple):
    """Signals have unit energy. The edges are the rows past the end, the first rows as the sums
    count them, and the first rows as they would be from rest. Values are the target and the one.
    """

    toeplitz: Complex[Array, "channels channels bins"]
    smoothed: Complex[Array, "bins channels channels"]
    correlations: Float[Array, "2 channels taps"]
    products: Float[Array, "2 2"]
    edges: Complex[Array, "3 channels bins"]
    edge_weights: Float[Array, "3 size"]
    head_values: Float[Array, "2 size"]
    least_ridge: Float[Array, ""]

    def filter_edges(self, spectra: Complex[Array, "channels bins"]) -> Float[Array, "3 size"]:
        return jnp.fft.irfft((self.edges * spectra[None]).sum(axis=1))

    def correlate_edges(self, rows: Float[Array, "3 size"]) -> Complex[Array, "channels bins"]:
        return (self.edges.conj() * jnp.fft.rfft(rows)[:, None]).sum(axis=0)


class _Fit(NamedTuple):
    taps: Float[Array, "channels taps"]
    offset: Float[Array, ""]
    noise: Float[Array, ""]  # As a share of the target's energy.
    with_head: Bool[Array, ""]


def solve_hedged(
    statistics: Statistics,
    plain: Statistics,
    has_offset: Bool[Array, ""],
    hasty: bool,
    num_inputs: int,
    online_share: Float[Array, ""],
    muted: Bool[Array, " channels"],
) -> Response:
    """For a learned front end, whose band filters leave `online_share` of the target.

    If the response leaves far more than they do, the system is not of the front end's form, and
    that was fitted to the latest input alone. The response is then averaged with one from the
    `plain` statistics: their errors on other input differ, and so partly cancel.
    """
    inputs = np.arange(len(muted)) < num_inputs

    def hedge(old: Response, turn: tuple[Array, Array]) -> tuple[Response, None]:
        first, used = turn
        left = jax.lax.stop_gradient(old.noise)
        tracked = jnp.clip(_TRACKED * online_share / (left + _EXACT), 0, 1)
        share = jnp.minimum(1 - tracked**2, _HEDGE) * jnp.clip(left / _POOR - 1, 0, 1)

        def mix(old: Response) -> Response:
            new = solve(select(first, statistics, plain), has_offset, hasty, used)
            taps, offset = (a + share * (b - a) for a, b in zip(old[:2], new[:2], strict=True))
            return select(first, new, old._replace(taps=taps, offset=offset))

        return run_if(first | (share > 0), mix, old), None

    turns = jnp.array([True, False]), jnp.stack([inputs | ~muted, inputs])
    return jax.lax.scan(hedge, silence(statistics), turns)[0]


def silence(statistics: Statistics) -> Response:
    taps = jnp.zeros_like(statistics.sums.correlations[0])
    return Response(taps, taps[0, 0], jnp.ones((), bool), taps[0, 0], taps[0, 0])


def solve(
    statistics: Statistics,
    has_offset: Bool[Array, ""],
    hasty: bool = False,
    used: Bool[Array, " channels"] | None = None,
) -> Response:
    """`has_offset` says that the signals were seen to have one."""
    sums = accumulating.add_block(statistics.sums, statistics.current)
    scale, flat = _scales(sums)
    if used is not None:
        scale, flat = jnp.where(jnp.append(used, True), scale, 0), flat | ~used
    equations = _equations(sums, statistics.current, scale)

    # The first rows are left out until they are seen to fit, unless little else was excited.
    head = (sums.head[:, :-1] - sums.origin[None, :-1]) * scale[None, :-1]
    head_energy = (head**2 * equations.edge_weights[2, len(head) : 2 * len(head), None]).sum()
    share = head_energy / jnp.maximum((~flat).sum(), 1).astype(head.dtype)
    needed = flat.all() | (share > jnp.where(has_offset, _MOSTLY_HEAD, _MUCH_HEAD))

    head_share = equations.edge_weights[2].sum() / jnp.maximum(sums.products[1, 1], 1)

    rushed = hasty and len(head) > _LONG
    rounds, steps = (_HASTY_ROUNDS, _HASTY_STEPS) if rushed else (_ROUNDS, _STEPS)

    def refine(old: _Fit, with_head: Array) -> tuple[_Fit, Array]:
        new, misfit = _round(equations, old._replace(with_head=old.with_head | with_head), steps)
        fits = new.noise < old.noise * (1 + _HEAD_MISFIT * head_share) + _EXACT
        return select(fits | old.with_head | ~with_head, new, old), misfit

    zeros = jnp.zeros_like(equations.correlations[0])
    start = _Fit(zeros, zeros[0, 0], zeros[0, 0] + _FIRST_NOISE, needed)
    fit, misfits = jax.lax.scan(refine, start, np.arange(rounds) == rounds - 2)

    lags = accumulating.taper(statistics.current, np.arange(len(head)))
    taps = fit.taps * lags[None] * (scale[:-1] / scale[-1])[:, None]
    offset = sums.origin[-1] + fit.offset / scale[-1] - (taps.sum(axis=1) * sums.origin[:-1]).sum()
    score = jnp.abs(offset) * scale[-1] * jnp.sqrt(sums.products[1, 1] ** 2 + 1)
    real = has_offset | (score**2 > _OFFSET_SCORE**2 * fit.noise)
    uncertainty = fit.noise * taps.size / jnp.maximum(sums.products[1, 1], 1)
    return Response(
        taps,
        jnp.where(real, offset, 0),
        needed | (misfits[-1] < _HEAD_MISFIT),
        uncertainty,
        fit.noise,
    )


def _scales(sums: accumulating.Sums) -> tuple[Float[Array, " signals"], Bool[Array, " channels"]]:
    """One over the root of each signal's energy about its mean, and the constant channels."""
    count = jnp.maximum(sums.products[1, 1], 1)
    energy = jnp.append(jnp.diagonal(sums.correlations[:-2, :, 0]), sums.products[0, 0])
    mean = jnp.append(sums.correlations[-1, :, 0], sums.products[0, 1]) / count
    energy = jnp.maximum(energy - count * mean**2, _EXACT * energy)
    flat = energy <= _FLAT * count * sums.origin**2 + SILENCE
    # All that a constant can teach is in its step from rest.
    energy = jnp.where(flat, len(sums.head) * sums.origin**2, energy)
    return jax.lax.rsqrt(energy + SILENCE), flat[:-1]


def _equations(sums: accumulating.Sums, block: accumulating.Block, scale: Array) -> _Equations:
    taps, channels = len(sums.head), len(scale) - 1
    size = fast_length(2 * taps)
    scales = jnp.append(scale, 1)
    correlations = sums.correlations * scales[:, None, None] * scales[None, :-2, None]

    # Parzen's window has a positive transform, so the preconditioner is positive definite.
    lag = np.arange(taps, dtype=scale.dtype) / taps
    parzen = np.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag) ** 3)
    windows = np.stack([np.ones_like(lag), parzen]) * np.where(lag > 0, 1, 0.5).astype(lag.dtype)
    halves = jnp.fft.rfft(correlations[None, :channels] * windows[:, None, None], size)
    toeplitz, smoothed = halves.conj() + halves.swapaxes(1, 2)

    length = (accumulating.hops_before(block) + block.num_hops).astype(scale.dtype)
    length *= block.samples.shape[1]
    time = np.arange(-taps, size - taps, dtype=scale.dtype)
    before, within = time < 0, (time >= 0) & (time < taps)
    last = accumulating.latest(block)[-taps:] - sums.origin[None]
    last = jnp.where((time[:taps] >= -length)[:, None], last, 0)
    head = jnp.pad(sums.head - sums.origin[None], [(taps, size - 2 * taps), (0, 0)])
    from_rest = jnp.where(before[:, None], -sums.origin[None], head)
    edges = jnp.stack([jnp.pad(last, [(0, size - taps), (0, 0)]), head, from_rest])
    ones = accumulating.taper(block, -1 - time)
    edges = (edges * ones[None, :, None] * scale[None, None]).swapaxes(1, 2)
    head_weights = jnp.where(within & (time < length), accumulating.taper(block, 2 * length), 0)
    others = correlations[:channels] * (1 - np.eye(channels, dtype=scale.dtype))[..., None]
    return _Equations(
        toeplitz=toeplitz,
        smoothed=jax.lax.stop_gradient(jnp.moveaxis(smoothed, -1, 0)),
        correlations=correlations[channels:],
        products=sums.products * scales[-2:, None] * scales[None, -2:],
        edges=jnp.fft.rfft(edges[:, :-1]),
        edge_weights=jnp.stack([-within.astype(scale.dtype), -head_weights, head_weights]),
        head_values=jnp.stack([edges[1, -1], ones]),
        least_ridge=channels
        * _ROUNDING
        * jnp.where((abs(others) > _COPY).any(), _COPY_ROUNDING, 1.0),
    )


def _profile(taps: Float[Array, "channels taps"]) -> Float[Array, "channels taps"]:
    """The prior variance of each tap, about one on average: large where the last fit had energy."""
    channels, length = taps.shape
    width = -(-length // _SEGMENTS)
    energy = jnp.pad(taps**2, [(0, 0), (width, (_SEGMENTS + 1) * width - length)])
    energy = energy.reshape(channels, -1, width).mean(axis=-1)
    energy = energy[:, :-2] + 2 * energy[:, 1:-1] + energy[:, 2:] + SILENCE
    return jnp.repeat(energy / energy.mean() + _LEAST_PRIOR, width, axis=1)[:, :length]


def _round(equations: _Equations, fit: _Fit, steps: int) -> tuple[_Fit, Float[Array, ""]]:
    """Improves a fit. Also returns the first rows' error over the others'."""
    (channels, taps), size = fit.taps.shape, equations.edge_weights.shape[1]
    used = jnp.array([True, True, False]) | fit.with_head
    weights = jnp.where(used[:, None], equations.edge_weights, 0)

    def first_lags(spectra: Array) -> Array:
        return jnp.fft.irfft(spectra, size)[..., :taps]

    values = equations.head_values
    rows = values[:, None] * weights.at[0].set(0)[None]
    correlations = equations.correlations + first_lags(jax.vmap(equations.correlate_edges)(rows))
    products = equations.products + (rows.sum(axis=1)[:, None] * values[None]).sum(axis=-1)
    # Centring takes the offset out of the unknowns.
    count = jnp.maximum(products[1, 1], 1)
    means, target_mean = correlations[1] / count, products[0, 1] / count
    correlation = correlations[0] - count * means * target_mean
    energy = products[0, 0] - count * target_mean**2

    # Under the prior, the taps have as much energy as the target, or as the last fit's taps.
    prior = _profile(fit.taps) * jnp.maximum((fit.taps**2).sum(), 1)
    taps_per_sample = channels * taps / count
    peak = jnp.diagonal(equations.toeplitz.real).max()
    ridge = fit.noise * taps_per_sample / prior + equations.least_ridge * jnp.maximum(peak, 1)
    loading = jnp.diag(jax.lax.stop_gradient(jnp.exp(jnp.log(ridge).mean(axis=1)))).astype(
        equations.smoothed.dtype
    )
    inverse = jnp.moveaxis(invert(equations.smoothed + loading[None]), 0, -1)

    def multiply(vector: Array) -> Array:
        spectra = jnp.fft.rfft(vector, size)
        edges = equations.correlate_edges(weights * equations.filter_edges(spectra))
        product = first_lags((equations.toeplitz * spectra[None]).sum(axis=1) + edges)
        return product - count * means * (means * vector).sum() + ridge * vector

    def precondition(vector: Array) -> Array:
        return first_lags((inverse * jnp.fft.rfft(vector, size)[None]).sum(axis=1))

    descent = correlation - multiply(fit.taps)
    precision = (_PRECISION * float(jnp.finfo(descent.dtype).eps)) ** 2
    step = conjugate_gradients(
        multiply,
        precondition,
        descent,
        reduction=precision,
        enough=precision * jax.lax.stop_gradient(fit.noise),
        most_steps=steps,
    )
    solution = fit.taps + step
    offset = target_mean - (means * solution).sum()
    explained = fit.taps * (correlation + descent) + step * descent + ridge * solution**2
    freedom = jnp.maximum(1 - taps_per_sample, _LEAST_FREEDOM)
    noise = jnp.clip((energy - explained.sum()) / freedom, _ROUNDING, 1)

    head_error = values[0] - offset * values[1]
    head_error -= equations.filter_edges(jnp.fft.rfft(solution, size))[2]
    head_power = (head_error[taps : 2 * taps] ** 2).mean()
    misfit = head_power * count / ((noise + _EXACT) * (1 + taps_per_sample))
    return _Fit(solution, offset, noise, fit.with_head), misfit
