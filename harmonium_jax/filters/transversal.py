"""From a lattice to the taps of a transversal filter, exactly or under a prior.

As polynomials in the delay z, a stage's forward predictor F, its backward predictor B and its
transversal gain G follow from those of the stage before:

    D = z (B + G bᴴ),        F ← F − D κf,        B ← D − F κb,        G ← G + B g.

G undoes the last update, since the lattice delays errors that the older predictors made.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import HIGHEST, SILENCE, push, safe_divide, safe_sqrt
from harmonium_jax._internal.stacked import Stacked, dot
from harmonium_jax.filters.levels import Energies

# The prior costs the cube of a band's taps. At this many, that is a few milliseconds for each band.
MOST_TAPS_WITH_PRIOR = 192
_BANDS_AT_ONCE = 16  # Bounds the memory of their dense matrices.

_matmul = functools.partial(jnp.matmul, precision=HIGHEST)


class Coefficients(NamedTuple):
    """κf, κb, b and g of each stage."""

    forward_reflection: Stacked
    backward_reflection: Stacked
    backward_error: Stacked
    backward_gain: Stacked


def to_taps(coefficients: Coefficients, weights: Stacked) -> Complex[Array, "stages sources bands"]:
    """The filter whose output is Σ weights[m]ᴴ b[m] at the next frame.

    This is Horner's rule, from the last stage down, on the factors of F, B and G.
    """

    @jax.checkpoint
    def lower(factors: tuple[Stacked, ...], stage: tuple[Stacked, ...]) -> tuple[Any, None]:
        forward, backward, gain = factors
        forward_reflection, backward_reflection, error, backward_gain, weight = stage
        delayed = backward - dot(forward_reflection[None], forward[:, None], 2)
        delayed = materialize(delayed).map(_delay)
        lower_backward = delayed + backward_gain[None] * gain[:, None]
        return (
            forward - dot(backward_reflection[None], backward[:, None], 2),
            lower_backward.map(lambda parts: parts.at[0].add(weight.parts)),
            gain + dot(delayed, error[None].conj(), 1),
        ), None

    zero = weights.map(jnp.zeros_like)
    stages = (*coefficients, weights)
    (forward, backward, _), _ = jax.lax.scan(lower, (zero, zero, zero[:, 0]), stages, reverse=True)
    return (forward + backward).conj().join()


def with_prior(
    coefficients: Coefficients,
    roots: Complex[Array, "stages sources sources bands"],
    energies: Energies,
    taps: Complex[Array, "stages sources bands"],
) -> Complex[Array, "stages sources bands"]:
    """The posterior mean of the least-squares `taps`: (I + noise R⁻¹ / prior)⁻¹ taps.

    Under the prior, the taps share the target's energy equally. R is the correlation matrix of
    the delay line, which the lattice holds in factors: R⁻¹ = Σ B W Wᴴ Bᴴ, with W the `roots`.
    """
    stages, sources, bands = taps.shape
    if stages * sources > MOST_TAPS_WITH_PRIOR:
        return taps
    level = jnp.sqrt(energies.source + SILENCE)[None]
    noise_share = safe_divide(stages * sources * energies.noise, energies.target)
    arrays = (
        [coefficient.join() for coefficient in coefficients],
        roots * safe_sqrt(noise_share).astype(roots.dtype)[None, None, None],
        level.astype(taps.dtype),
        taps,
    )
    shrunk = jax.lax.map(
        jax.checkpoint(lambda band: _shrink(*band)),
        jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), arrays),
        batch_size=math.gcd(bands, _BANDS_AT_ONCE),
    )
    return jnp.moveaxis(shrunk, 0, -1)


def _shrink(
    coefficients: list[Array],
    roots: Complex[Array, "stages sources sources"],
    level: Complex[Array, "1 sources"],
    taps: Complex[Array, "stages sources"],
) -> Complex[Array, "stages sources"]:
    """One band of `with_prior`, in units in which each source has the same energy."""
    stages, sources = taps.shape
    root = _matmul(_backward_predictors(*coefficients), roots)
    root *= jnp.tile(level, (1, stages))[..., None]
    root = root.swapaxes(1, 2).reshape(taps.size, taps.size)
    return _solve_ridge(root, (taps * level).ravel()).reshape(stages, sources) / level


def _backward_predictors(
    *coefficients: Complex[Array, "stages sources ..."],
) -> Complex[Array, "stages taps sources"]:
    """B for every stage of one band."""
    stages, sources = coefficients[-1].shape

    def higher(polynomials: tuple[Array, ...], stage: tuple[Array, ...]) -> tuple[Any, Array]:
        forward, backward, gain = polynomials
        forward_reflection, backward_reflection, error, backward_gain = stage
        delayed = backward + gain[:, None] * error.conj()[None]
        delayed = jnp.pad(delayed[:-sources], [(sources, 0), (0, 0)])
        return (
            forward - _matmul(delayed, forward_reflection),
            delayed - _matmul(forward, backward_reflection),
            gain + _matmul(backward, backward_gain),
        ), backward

    zero = jnp.zeros_like(coefficients[-1]).ravel()
    first = zero[:, None] + jnp.eye(stages * sources, sources, dtype=zero.dtype)
    return jax.lax.scan(higher, (first, first, zero), coefficients)[1]


def _solve_ridge(root: Complex[Array, "n n"], vector: Complex[Array, " n"]) -> Array:
    """(I + rootᴴ root)⁻¹ vector, by a QR factorisation: float32 could not hold the product."""
    joined = jnp.concatenate([root, jnp.eye(len(root), dtype=root.dtype)])
    triangle = jnp.linalg.qr(jax.lax.stop_gradient(joined), mode="r")

    def solve(_: Any, right: Array) -> Array:
        return jax.scipy.linalg.cho_solve((triangle, False), right)

    return jax.lax.custom_linear_solve(
        lambda x: x + _matmul(_matmul(root, x), root.conj()),
        vector,
        solve,
        transpose_solve=lambda _, right: solve(_, right.conj()).conj(),
    )


def _delay(polynomial: Array) -> Array:
    return push(jnp.zeros_like(polynomial[0]), polynomial)
