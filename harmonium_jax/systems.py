"""Simulated systems and signals, for trying things out without a recording."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from harmonium_jax._internal import transforms
from harmonium_jax._internal.checks import as_signal, check_integer, check_range
from harmonium_jax._internal.hysteresis import bouc_wen_states
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.numerics import LARGEST_SAMPLE

__all__ = ["bouc_wen", "convolve", "modulate", "room_response", "speech_like"]


def bouc_wen(
    x: ArrayLike,
    alpha: ArrayLike = 0.3,
    beta: ArrayLike = 1.0,
    zeta: ArrayLike = 0.5,
    mu: ArrayLike = 0.5,
) -> Float[Array, " samples"]:
    """Hysteresis: μ x − s, with s as in `hj.features.BoucWen`. The defaults are the paper's.

    Example:
        >>> hj.systems.bouc_wen([0.5, 0.0], alpha=0.5, zeta=0.0).tolist()
        [0.0, 0.125]
    """
    signal = jnp.asarray(as_signal(x, "x", channels=False))
    return _bouc_wen(
        signal,
        check_range(alpha, "alpha", -LARGEST_SAMPLE),
        check_range(beta, "beta", 0),
        check_range(zeta, "zeta", -LARGEST_SAMPLE),
        check_range(mu, "mu", -LARGEST_SAMPLE),
    )


def modulate(x: ArrayLike, frequency: ArrayLike = 0.25) -> Float[Array, " samples"]:
    """x[n] sin(2π frequency n), with `frequency` in cycles per sample. The default is the paper's.

    Example:
        >>> hj.systems.modulate([1.0, 2.0])[1].item()
        2.0
    """
    signal = jnp.asarray(as_signal(x, "x", channels=False))
    checked = check_range(frequency, "frequency (in cycles per sample)", 0, 0.5)
    if isinstance(frequency, jax.core.Tracer):
        return signal * jnp.sin(2 * np.pi * _phase(checked, len(signal)))
    # The phase is in float64, since float32 would lose it within seconds.
    carrier = np.sin(2 * np.pi * np.asarray(frequency, np.float64) * np.arange(len(signal)))
    return signal * carrier.astype(signal.dtype)


def room_response(
    key: PRNGKeyArray, rt60: float, sample_rate: int = 16000
) -> Float[Array, " taps"]:
    """A diffuse room, of unit energy: noise that has decayed by 60 dB when it ends, at `rt60` s.

    Example:
        >>> hj.systems.room_response(jax.random.key(0), rt60=0.2).shape
        (3200,)
    """
    check_range(rt60, "rt60 (in seconds)", 0, 60, open_below=True)
    length = math.ceil(rt60 * check_integer(sample_rate, "sample_rate", 1, 10**9))
    response = jax.random.normal(key, (length,)) * 1e-3 ** (
        jnp.arange(length, dtype=float) / length
    )
    return response / jnp.linalg.norm(response)


def convolve(x: ArrayLike, response: ArrayLike) -> Float[Array, " samples"]:
    """The output of a linear system that starts at rest, as long as `x`.

    Example:
        >>> hj.systems.convolve([1.0, 0.0, 2.0], [1.0, 0.5]).round(3).tolist()
        [1.0, 0.5, 2.0]
    """
    signal, taps = (as_signal(v, n, channels=False) for v, n in ((x, "x"), (response, "response")))
    padded = jnp.pad(signal, (len(taps) - 1, 0))
    return transforms.convolve(padded[:, None], taps[None])[len(taps) - 1 :]


def speech_like(
    key: PRNGKeyArray, num_samples: int, sample_rate: int = 16000
) -> Float[Array, " samples"]:
    """Syllables and pauses, of peak 1: a gliding pitch or noise, through three changing formants.

    Example:
        >>> x = hj.systems.speech_like(jax.random.key(0), 16000)
        >>> round(float(jnp.abs(x).max()), 3)
        1.0
    """
    check_integer(num_samples, "num_samples", 1, 2**31 - 1)
    return _speech_like(key, num_samples, check_integer(sample_rate, "sample_rate", 1000, 10**6))


@jax.jit
@on_any_mesh
def _bouc_wen(x: Array, alpha: Array, beta: Array, zeta: Array, mu: Array) -> Array:
    changes = x - jnp.pad(x[:-1], (1, 0))
    return mu * x - bouc_wen_states(alpha, beta, zeta, jnp.zeros((), x.dtype), changes)[1]


def _phase(frequency: Float[Array, ""], length: int) -> Float[Array, " length"]:
    """In cycles. Whole ones overflow an integer, so that float32 never has to hold them."""
    cycle, samples = 2.0**32, jnp.arange(length, dtype=jnp.uint32)
    step = jnp.floor(jax.lax.stop_gradient(frequency) * cycle)
    coarse = (step.astype(jnp.uint32) * samples).astype(frequency.dtype) / cycle
    return coarse + (frequency - step / cycle) * samples.astype(frequency.dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _speech_like(key: PRNGKeyArray, num_samples: int, sample_rate: int) -> Float[Array, " samples"]:
    length = sample_rate // 4  # Syllables overlap by half.
    half = length // 2
    count = num_samples // half + 2
    speaker_key, key = jax.random.split(key)
    speaker_pitch = jax.random.uniform(speaker_key, minval=95, maxval=220)
    time = jnp.arange(length, dtype=float) / length
    frequency = jnp.fft.rfftfreq(length, 1 / sample_rate)

    def syllable(key: PRNGKeyArray, may_pause: Array) -> Float[Array, " length"]:
        draw_key, noise_key = jax.random.split(key)
        pitch, glide, voicing, loudness, pause, *formants = jax.random.uniform(draw_key, (8,))
        cycles = speaker_pitch * (0.8 + 0.4 * pitch) * time * (1 + 0.2 * (glide - 0.5) * time) / 4
        pulses = jnp.diff(jnp.floor(cycles), prepend=0.0)
        noise = jax.random.normal(noise_key, (length,))
        voiced = voicing > 0.2
        source = jnp.where(voiced, pulses + 0.01 * noise, 0.02 * noise)

        centres = jnp.array([300.0, 900, 2300]) + jnp.array([500.0, 1400, 1000]) * jnp.stack(
            formants
        )
        centres *= jnp.where(voiced, 1.0, 1.8)
        resonances = 1 / (1 + 1j * (frequency[None] - centres[:, None]).astype(complex) / 70)
        shape = (resonances * jnp.array([[1], [0.4], [0.2]], complex)).sum(axis=0)
        shape *= (frequency / (frequency + 80)).astype(complex)
        sound = jnp.fft.irfft(jnp.fft.rfft(source) * shape, length) * jnp.sin(jnp.pi * time) ** 2
        return sound * (0.3 + loudness) * jnp.where(may_pause & (pause < 0.25), 0.01, 1)

    syllables = jax.vmap(syllable)(jax.random.split(key, count), jnp.arange(count) > 1)
    signal = (syllables[1:, :half] + syllables[:-1, -half:]).ravel()[:num_samples]
    return signal / jnp.abs(signal).max()
