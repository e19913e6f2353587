"""The error of the best fixed filter in one band: a cheap stand-in for the adaptive filter."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import scipy.fft
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.numerics import HIGHEST, SILENCE, power

_RIDGE = 1e-8  # Relative to each source's energy, as is the next.
_PRECONDITIONER_RIDGE = 3e-7  # For each unknown: what a float32 Cholesky factor needs.
_REFINEMENTS = 6


def residual_energy(
    sources: Complex[Array, "sources frames"],
    target: Complex[Array, " frames"],
    num_stages: int,
    start: int,
    held: int | None = None,
) -> Float[Array, ""]:
    """The least `Σ |target - taps * sources|²` over the frames from `start` on, with a ridge.

    The taps minimise this very value, so its gradient needs no derivative of the solve. With
    `held`, they are fitted to the frames before that one, and the sum is over the others.
    """
    sources = sources * _inverse_norms(sources)
    taps = _solve(*jax.lax.stop_gradient((sources[:, :held], target[:held])), num_stages, start)
    estimate = _filter(_transform(sources, num_stages), taps, len(target))
    return power(target - estimate)[held or start :].sum() + _RIDGE * power(taps).sum()


def projection(
    sources: Complex[Array, "sources frames"],
    changes: Complex[Array, "directions sources frames"],
    target: Complex[Array, " frames"],
    num_stages: int,
    start: int,
) -> tuple[Complex[Array, " counted"], Complex[Array, "directions counted"]]:
    """The best filter's error, and what each change of the sources adds that no taps could."""
    norms = _inverse_norms(sources)
    sources, changes = sources * norms, changes * norms[None]
    spectra = _transform(sources, num_stages)

    def remainder(signal: Array) -> tuple[Array, Array]:
        taps = _solve(sources, signal, num_stages, start)
        return (signal - _filter(spectra, taps, len(signal)))[start:], taps

    def slope(change: Array) -> Array:
        return remainder(_filter(_transform(change, num_stages), taps, len(target)))[0]

    error, taps = remainder(target)
    return error, jax.vmap(slope)(changes)


def compare_filters(
    sources: Complex[Array, "sources frames"], target: Complex[Array, " frames"], num_stages: int
) -> Float[Array, "sources sources"]:
    """Inner products of the sources' best filters, as seen through the first source."""
    norms = _inverse_norms(sources)
    taps = _solve(sources * norms, target, num_stages, 0) * norms
    probe = _transform(sources[:1], num_stages)
    responses = jax.vmap(lambda row: _filter(probe, row[None], len(target)))(taps)
    return jnp.matmul(responses.conj(), responses.T, precision=HIGHEST).real


def _solve(
    sources: Complex[Array, "sources frames"],
    target: Complex[Array, " frames"],
    num_stages: int,
    start: int,
) -> Complex[Array, "sources stages"]:
    """Overlapping frames make the normal equations too ill-conditioned for float32.

    So their damped factor only preconditions conjugate gradients, which work on the signals.
    """
    spectra = _transform(sources, num_stages)
    # With one stage, a plain slice makes XLA pick a layout that its CPU transform refuses.
    first_lags = spectra.shape[1] * jnp.arange(len(sources))[:, None] + jnp.arange(num_stages)[None]
    counted = jnp.arange(len(target)) >= start
    gram = _gram(sources, spectra, num_stages, start)
    damping = _PRECONDITIONER_RIDGE * max(len(gram), 16) * jnp.eye(len(gram), dtype=gram.dtype)
    factor = jax.scipy.linalg.cho_factor(gram + damping, lower=True)

    def precondition(taps: Array) -> Array:
        return jax.scipy.linalg.cho_solve(factor, taps.reshape(-1)).reshape(taps.shape)

    def iterate(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        taps, error, direction, previous = carry
        correlation = spectra.conj() * jnp.fft.fft(error, n=spectra.shape[1])[None]
        descent = jnp.fft.ifft(correlation).ravel()[first_lags] - _RIDGE * taps
        scaled = precondition(descent)
        progress = (descent.conj() * scaled).real.sum()
        direction = scaled + _ratio(progress, previous, taps) * direction
        change = jnp.where(counted, _filter(spectra, direction, len(target)), 0)
        curvature = power(change).sum() + _RIDGE * power(direction).sum()
        size = _ratio((descent.conj() * direction).real.sum(), curvature, taps)
        return (taps + size * direction, error - size * change, direction, progress), None

    zeros = jnp.zeros_like(target, shape=(len(sources), num_stages))
    first: tuple[Array, ...] = (zeros, jnp.where(counted, target, 0), zeros, zeros[0, 0].real)
    return jax.lax.scan(iterate, first, length=_REFINEMENTS)[0][0]


def _gram(
    sources: Complex[Array, "sources frames"],
    spectra: Complex[Array, "sources size"],
    num_stages: int,
    start: int,
) -> Complex[Array, "unknowns unknowns"]:
    """The block-Toeplitz matrix of all correlations, less the rows outside the counted frames."""
    num_sources, num_frames = sources.shape
    lags = jnp.arange(num_stages)
    correlations = jnp.fft.ifft(spectra.conj()[:, None] * spectra[None])
    toeplitz = correlations[:, :, lags[:, None] - lags[None]].transpose(0, 2, 1, 3)
    outside = jnp.concatenate([jnp.arange(start), num_frames + lags])
    padded = jnp.pad(sources, [(0, 0), (num_stages, num_stages)])
    rows = padded[:, num_stages + outside[None] - lags[:, None]]
    rows = rows.reshape(num_sources * num_stages, -1)
    excess = jnp.matmul(rows.conj(), rows.T, precision=HIGHEST)
    return toeplitz.reshape(excess.shape) - excess


def _inverse_norms(sources: Complex[Array, "sources frames"]) -> Complex[Array, "sources 1"]:
    energy = power(sources).sum(axis=1, keepdims=True)
    return jax.lax.rsqrt(energy + SILENCE).astype(sources.dtype)


def _transform(sources: Complex[Array, "sources frames"], num_stages: int) -> Array:
    return jnp.fft.fft(sources, n=scipy.fft.next_fast_len(sources.shape[1] + num_stages))


def _filter(spectra: Array, taps: Array, length: int) -> Complex[Array, " frames"]:
    return jnp.fft.ifft((spectra * jnp.fft.fft(taps, n=spectra.shape[1])).sum(axis=0))[:length]


def _ratio(numerator: Array, denominator: Array, like: Array) -> Array:
    return jnp.where(denominator > 0, numerator / denominator, 0).astype(like.dtype)
