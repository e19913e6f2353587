"""Looks for the microphone's last half second in a window of the playback, at every lag.

    score[lag] = Σ_bands |Σ_frames Y X*|² / Σ_bands Σ_frames |Y X|²

This is the score of `delay.py`, on bands that keep only their phase (Knapp and Carter, "The
generalized correlation method for estimation of time delay", 1976). Unrelated signals score 1.
Both signals come mixed to one channel, with `COARSE` samples to a hop whatever their rate.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.fusion import materialize
from harmonium_jax._internal.numerics import (
    HIGHEST,
    SILENCE,
    Split,
    sum_first,
    sum_last,
    zero_invalid,
)

COARSE = 32  # That is 4 kHz.
BLOCK = 64  # Hops of the microphone that are compared.
LAGS = 256  # Those that one window covers,
WINDOW = LAGS + BLOCK - 1  # and its length in hops.

_OVERLAP, _STRIDE = 4, 2  # Hops in a frame, and between the microphone's frames.
_BANDS = np.arange(8, 64)  # From 250 Hz.
_QUIET = 0.003  # Frames below this share of their band's mean power count less.
_LEAST_OVERLAP = 0.3  # Of the best lag's, so that a lag with few frames cannot score by luck.


def scores(
    microphone: Float[Array, " block*coarse"], window: Float[Array, " window*coarse"]
) -> Float[Array, " lags"]:
    """Entry n is for the part of the window that begins n hops into it."""
    heard, played = _phases(microphone, _STRIDE), _phases(window, 1)

    def correlate(y: Any, x: Any) -> Any:
        terms = (y[n][None] * x[_STRIDE * n :][:LAGS] for n in range(y.shape[0]))
        return functools.reduce(operator.add, terms)

    correlation = correlate(heard.conj(), played)
    chance = sum_last(correlate(*materialize((heard.power(), played.power()))))
    return sum_last(correlation.power()) / (chance + _LEAST_OVERLAP * chance.max() + 1)


def _phases(signal: Float[Array, " samples"], stride: int) -> Split:
    """Hann frames, by a product for each quarter: in C that needs far less room than an FFT."""
    hops = zero_invalid(signal)[0].reshape(-1, COARSE)
    time = (np.arange(_OVERLAP * COARSE)[:, None] + 0.5) / (_OVERLAP * COARSE)
    basis = np.sin(np.pi * time) ** 2 * np.exp(-2j * np.pi * time * _BANDS)

    def transform(part: np.ndarray) -> Array:
        quarters = np.split(part.astype(hops.dtype), _OVERLAP)
        rows = (hops[n : len(hops) - _OVERLAP + 1 + n : stride] for n in range(_OVERLAP))
        products = map(functools.partial(jnp.dot, precision=HIGHEST), rows, quarters)
        return functools.reduce(operator.add, products)

    frames = Split(transform(basis.real), transform(basis.imag))
    usual = sum_first(frames.power())[None] / frames.shape[0]
    return materialize(frames * jax.lax.rsqrt(frames.power() + _QUIET * usual + SILENCE))
