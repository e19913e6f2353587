"""The half-bin-shifted filterbank, for whole signals and hop by hop."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Shaped

from harmonium_jax._internal.checks import MAX_WINDOW_SIZE, as_signal, check_integer
from harmonium_jax._internal.numerics import HIGHEST

# Each takes the samples' centres as fractions of the window, so that no end is exactly zero.
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt_hann": lambda t: np.sin(np.pi * t),
    "hann": lambda t: np.sin(np.pi * t) ** 2,
    "hamming": lambda t: 0.54 - 0.46 * np.cos(2 * np.pi * t),
    "blackman": lambda t: 0.42 - 0.5 * np.cos(2 * np.pi * t) + 0.08 * np.cos(4 * np.pi * t),
    "rectangular": np.ones_like,
}
_LARGEST_BASIS = 2**21  # That of a window of 2,048 samples.
_dot = functools.partial(jnp.dot, precision=HIGHEST)


class Filterbank(eqx.Module):
    """Splits a real signal into complex bands, and puts it together again exactly.

    With `N` bins, and `n` counted from the start of each frame,

        X[frame, k] = Σₙ w[n] x[frame, n] exp(−2πi (k + ½) n / N).

    Bin `N − 1 − k` is the conjugate of bin `k`, so only the first `N / 2`, the bands, are kept.
    The first frame ends one hop into the signal. Helwani et al., "Neural Harmonium", section 2.

    Args:
        window_size: Samples in a frame. It must be even.
        hop_size: Samples between frames. It must divide `window_size`.
        window: "sqrt_hann", "hann", "hamming", "blackman" or "rectangular". Synthesis uses its
            least-squares dual. Frames that do not overlap are never tapered.
        analytic: Pad each frame to twice its length, which doubles the bands. The imaginary part
            of a spectrum is then the negative Hilbert transform of its real part.

    Example:
        >>> bank = hj.Filterbank(window_size=32, hop_size=16)
        >>> x = jnp.sin(jnp.arange(100.0))
        >>> spectra = bank.analyze(x)
        >>> spectra.shape
        (8, 16)
        >>> bool(jnp.allclose(bank.synthesize(spectra, length=100), x, atol=1e-5))
        True
    """

    window_size: int = eqx.field(static=True)
    hop_size: int = eqx.field(static=True)
    window: str = eqx.field(static=True)
    analytic: bool = eqx.field(static=True)

    def __init__(
        self, window_size: int, hop_size: int, window: str = "sqrt_hann", analytic: bool = False
    ) -> None:
        self.window_size = check_integer(window_size, "window_size", 2, MAX_WINDOW_SIZE)
        if window_size % 2:
            raise ValueError(f"window_size={window_size} is odd: choose an even size.")
        self.hop_size = check_integer(hop_size, "hop_size", 1, self.window_size)
        if window_size % hop_size:
            raise ValueError(
                f"hop_size={hop_size} does not divide window_size={window_size}: "
                f"choose a divisor, such as {window_size // 2}."
            )
        if not isinstance(window, str) or window not in _WINDOWS:
            raise ValueError(f"window={window!r} is unknown: choose from {', '.join(_WINDOWS)}.")
        self.window = window
        self.analytic = bool(analytic)

    @property
    def num_bands(self) -> int:
        """The independent bins: those of positive frequency."""
        return self.window_size if self.analytic else self.window_size // 2

    @property
    def latency(self) -> int:
        """Samples by which hop-by-hop analysis and synthesis delay a signal."""
        return self.window_size - self.hop_size

    def analyze(self, x: ArrayLike) -> Complex[Array, "frames ... bands"]:
        """The spectra of all frames that touch `x`, which is (samples,) or (samples, channels)."""
        signal = as_signal(x, "x")
        padding = self.latency + -len(signal) % self.hop_size
        padded = jnp.pad(signal, [(0, padding)] + [(0, 0)] * (signal.ndim - 1))
        return self.analyze_step(self.init(*signal.shape[1:]), padded)[1]

    def synthesize(
        self, spectra: Complex[ArrayLike, "frames ... bands"], length: int | None = None
    ) -> Float[Array, "samples ..."]:
        """The inverse of `analyze`, cut to `length` samples if that is given."""
        spectra = jnp.asarray(spectra)
        samples = self.synthesize_step(self.init(*spectra.shape[1:-1]), spectra)[1][self.latency :]
        if length is None:
            return samples
        return samples[: check_integer(length, "length", 0, len(samples))]

    def init(self, *channel_shape: int) -> Float[Array, "latency ..."]:
        """An empty buffer for `analyze_step`, or for `synthesize_step`."""
        return jnp.zeros((self.latency, *channel_shape))

    def analyze_step(
        self, buffer: Float[Array, "latency ..."], samples: Float[ArrayLike, "samples ..."]
    ) -> tuple[Float[Array, "latency ..."], Complex[Array, "frames ... bands"]]:
        """Takes a whole number of hops, and returns the new buffer and a spectrum for each."""
        samples = jnp.asarray(samples)
        if samples.ndim == 0 or len(samples) % self.hop_size:
            raise ValueError(
                f"samples has shape {samples.shape}: pass a multiple of hop_size={self.hop_size}."
            )
        signal = jnp.concatenate([buffer, samples])
        frames = cut_frames(self, signal)
        return signal[len(samples) :], transform(self, _weigh(frames, analysis_window(self)))

    def synthesize_step(
        self, buffer: Float[Array, "latency ..."], spectra: Complex[Array, "frames ... bands"]
    ) -> tuple[Float[Array, "latency ..."], Float[Array, "samples ..."]]:
        """Returns the new buffer, and a hop of samples for each spectrum, `latency` late."""
        if spectra.ndim < 2 or spectra.shape[-1] != self.num_bands:
            raise ValueError(
                f"spectra has shape {spectra.shape}: pass (frames, {self.num_bands}), "
                "as analyze returns."
            )
        overlap = self.window_size // self.hop_size
        window = analysis_window(self)
        dual = window / np.tile((window**2).reshape(overlap, -1).sum(axis=0), overlap)
        frames = jnp.moveaxis(_weigh(untransform(self, spectra), dual), -1, 1)

        channel_shape, length = frames.shape[2:], len(frames) * self.hop_size
        keep = [(0, 0)] * len(channel_shape)
        signal = jnp.pad(buffer, [(0, length), *keep])
        for start in range(0, self.window_size, self.hop_size):
            hops = frames[:, start : start + self.hop_size].reshape(length, *channel_shape)
            signal += jnp.pad(hops, [(start, self.latency - start), *keep])
        return signal[length:], signal[:length]


def cut_frames(
    bank: Filterbank, signal: Shaped[Array, "samples ..."]
) -> Shaped[Array, "frames ... window"]:
    num_frames = (len(signal) - bank.latency) // bank.hop_size
    hops = jnp.moveaxis(signal.reshape(-1, bank.hop_size, *signal.shape[1:]), 1, -1)
    overlap = bank.window_size // bank.hop_size
    return jnp.concatenate([hops[i : i + num_frames] for i in range(overlap)], axis=-1)


def transform(
    bank: Filterbank, frames: Float[Array, "*batch window"]
) -> Complex[Array, "*batch bands"]:
    """The bands of frames that already have their window."""

    def by_fft(frames: Array) -> Array:
        shift = _half_bin_shift(bank)
        shifted = jax.lax.complex(_weigh(frames, shift.real), _weigh(frames, shift.imag))
        return jnp.fft.fft(shifted, n=2 * bank.num_bands)[..., : bank.num_bands]

    def by_products(frames: Array) -> Array:
        return jax.lax.complex(*(_dot(frames, part) for part in _basis(bank, frames.dtype)))

    return _for_platform(bank, by_fft, by_products, frames)


def untransform(
    bank: Filterbank, spectra: Complex[Array, "*batch bands"]
) -> Float[Array, "*batch window"]:
    def by_fft(spectra: Array) -> Array:
        frames = jnp.fft.ifft(spectra, n=2 * bank.num_bands)[..., : bank.window_size]
        shift = 2 * _half_bin_shift(bank)
        return _weigh(frames.real, shift.real) + _weigh(frames.imag, shift.imag)

    def by_products(spectra: Array) -> Array:
        real, imag = _basis(bank, spectra.real.dtype)
        return (_dot(spectra.real, real.T) + _dot(spectra.imag, imag.T)) / bank.num_bands

    return _for_platform(bank, by_fft, by_products, spectra.astype(jnp.result_type(spectra, 1j)))


def analysis_window(bank: Filterbank) -> Float[np.ndarray, " window"]:
    name = bank.window if bank.latency else "rectangular"
    return _WINDOWS[name]((np.arange(bank.window_size) + 0.5) / bank.window_size)


def _for_platform(bank: Filterbank, by_fft: Callable, by_products: Callable, value: Array) -> Array:
    """For a TPU, two matrix products compile far sooner than an FFT, and to fewer cycles."""
    if bank.window_size * bank.num_bands > _LARGEST_BASIS:
        return by_fft(value)
    return jax.lax.platform_dependent(value, tpu=by_products, default=by_fft)


def _basis(bank: Filterbank, dtype: np.dtype) -> tuple[Array, Array]:
    """The transform's matrix, (window, bands), in two parts. Its angles are reduced exactly."""
    times, bands = (jnp.arange(n, dtype=jnp.int32) for n in (bank.window_size, bank.num_bands))
    turns = (times[:, None] * (2 * bands[None] + 1)) % (4 * bank.num_bands)
    angles = turns.astype(dtype) * (-0.5 * np.pi / bank.num_bands)
    return jnp.cos(angles), jnp.sin(angles)


def _half_bin_shift(bank: Filterbank) -> Complex[np.ndarray, " window"]:
    return np.exp(-0.5j * np.pi * np.arange(bank.window_size) / bank.num_bands)


def _weigh(frames: Float[Array, "*batch window"], weights: np.ndarray) -> Array:
    return frames * jnp.broadcast_to(jnp.asarray(weights, frames.dtype), frames.shape)
