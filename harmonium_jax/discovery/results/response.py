"""The frequency response of a model's linear part."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax.discovery.results.discovery import Discovery
from harmonium_jax.features.linear import Linear
from harmonium_jax.model import Harmonium, State, simulate

_PHASES = 16  # Places within a hop at which an impulse is tried.
_FRONT_END = 1_024  # Samples that a front end is given to settle after an impulse.


def frequency_response(
    model: Discovery | Harmonium,
    state: State | None = None,
    *,
    sample_rate: float | None = None,
    num_frequencies: int = 512,
) -> tuple[Float[np.ndarray, " frequencies"], Complex[np.ndarray, "frequencies ..."]]:
    """`H(f) = Σ h[n] exp(-2πj f n)`, at even steps from above zero to half the sample rate.

    For a `Discovery`, `h` is the best linear model's impulse response. For a `Harmonium`, it is the
    frozen response to a small impulse, averaged over the impulse's place in the hop. That leaves
    out whatever moves between frequencies.

    Args:
        model: What `discover` returned, or a `Harmonium`.
        state: What the `Harmonium` has learned.
        sample_rate: Puts the frequencies in hertz. The default is the rate that `discover` was
            given, and without either they are in cycles per sample.
        num_frequencies: How many.

    Returns:
        The frequencies, and the response: (frequencies,) for one input and one output, and
        otherwise (frequencies, outputs, inputs). A complex channel counts as two.

    Example:
        >>> x = np.random.default_rng(0).normal(size=1000)
        >>> found = hj.discover(x, 2 * np.roll(x, 3), progress=False)
        >>> frequencies, response = hj.frequency_response(found)
        >>> bool(np.allclose(response, 2 * np.exp(-6j * np.pi * frequencies), atol=0.01))
        True
    """
    count = check_integer(num_frequencies, "num_frequencies", 1, 2**20)
    if sample_rate is not None:
        check_range(sample_rate, "sample_rate", 0, open_below=True)
    frequencies = np.arange(1, count + 1) / (2 * count)
    if isinstance(model, Discovery):
        sample_rate = sample_rate or model.sample_rate
        response = np.exp(2j * np.pi * frequencies * model.linear.lead)[:, None, None]
        response = response * np.eye(len(model.delays))
        for part in model.linear.front_end.parts:
            response = _of_filter(part, frequencies) @ response  # type: ignore[arg-type]
    elif isinstance(model, Harmonium) and state is not None:
        response = _of_bands(model, state, frequencies)
    else:
        raise TypeError(
            f"model is a {type(model).__name__}: pass what discover returned, or a Harmonium and "
            "its state."
        )
    is_single = response.shape[1:] == (1, 1)
    return frequencies * (sample_rate or 1), response[:, 0, 0] if is_single else response


def _transform(taps: np.ndarray, frequencies: np.ndarray, delays: Any = 0) -> np.ndarray:
    """From (outputs, inputs, lags) to (frequencies, outputs, inputs), by folding and one FFT."""
    size = 2 * len(frequencies)
    folded = np.pad(taps, [(0, 0), (0, 0), (0, -taps.shape[2] % size)]).reshape(
        *taps.shape[:2], -1, size
    )
    spectrum = np.moveaxis(np.fft.rfft(folded.sum(axis=2))[..., 1:], 2, 0)
    return spectrum * np.exp(-2j * np.pi * frequencies[:, None, None] * np.asarray(delays))


def _of_filter(part: Linear, frequencies: np.ndarray) -> np.ndarray:
    taps, dynamics, weights, readout = (
        np.asarray(each, float) for each in (part.taps, part.dynamics, part.gains, part.readout)
    )
    steps = np.expm1(2j * np.pi * frequencies)[:, None, None] * np.eye(len(dynamics))
    modes = np.linalg.solve(steps - dynamics.T, readout[None, :, None])[..., 0]
    response = _transform(taps, frequencies) + np.einsum("fs,osi->foi", modes, weights)
    return response * np.exp(-2j * np.pi * frequencies[:, None, None] * np.array(part.delays))


def _of_bands(model: Harmonium, state: State, frequencies: np.ndarray) -> np.ndarray:
    hop, window, inputs = model.hop_size, model.window_size, state.pending.shape[1] - 1
    span = model.num_stages * hop + 3 * window + hop
    span = hop * -(-max(span, _FRONT_END * (model.features is not None)) // hop)
    phases = np.unique(np.arange(_PHASES) * hop // _PHASES)
    starts = np.arange(len(phases)) * span + phases
    taps = []
    for channel in range(inputs):
        impulses = np.zeros(((len(phases) + 1) * span, inputs), np.float32)
        impulses[starts + window, channel] = 1
        output = np.asarray(_small_signal(model, state, jnp.asarray(impulses)))
        taps.append(np.mean([output[start : start + span - hop] for start in starts], axis=0))
    return _transform(np.array(taps)[None], frequencies, -window)


@eqx.filter_jit
def _small_signal(model: Harmonium, state: State, x: Array) -> Array:
    x = x.astype(float)
    return jax.jvp(lambda x: simulate(model, state, x), (jnp.zeros_like(x),), (x,))[1]
