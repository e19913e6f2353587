"""What an engineer reads off each path from an input to an output."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from harmonium_jax.discovery.results.linearization import System

if TYPE_CHECKING:
    from harmonium_jax.discovery.results.discovery import Discovery

_HANKEL = 300  # The most rows from which the modes are found.
_BEGUN = 0.05  # Of the impulse response's peak. The dead time ends there.
_EXACT, _ROUGH = 1e-7, 0.05  # Singular values that count, of a recursive filter and of many taps.
_MOST_MODES, _SHOWN = 40, 3
_MAIN = 0.05  # Of the strongest mode's peak gain.
_INTEGRATOR = 1e-9  # A pole this near 1.
_INSTANT = 0.2  # A smaller pole only stands for a few taps.
_RINGING = 0.7  # A pair of poles with more damping has no peak, and is read as two lags.


class Path(NamedTuple):
    """Times are in samples and frequencies in cycles per sample, unless the rate is known.

    `gain` is the steady one. With `integrators`, it is the output's slope, or its curvature.
    `resonances` are pairs of a frequency and a damping ratio. An unstable mode has a negative time
    constant or damping.
    """

    input: int
    output: int
    gain: float
    integrators: int
    dead_time: float
    time_constants: tuple[float, ...]
    resonances: tuple[tuple[float, float], ...]
    gain_interval: tuple[float, float] | None = None

    def describe(self, is_timed: bool) -> str:
        time, frequency = ("s", "Hz") if is_timed else ("samples", "cycles a sample")
        rate = f" per {time.rstrip('s') or 's'}" * self.integrators
        interval = " (90%: {:.4g} to {:.4g})".format(*self.gain_interval or (0, 0))
        gain = f"gain {self.gain:.4g}{rate}" + interval * bool(self.gain_interval)
        texts = [gain, f"dead time {self.dead_time:.4g} {time}"]
        if times := [f"{each:.3g}" for each in self.time_constants]:
            texts.append(f"time constant{'s' * (len(times) > 1)} {' and '.join(times)} {time}")
        texts += [f"resonance at {f:.4g} {frequency} (damping {z:.2g})" for f, z in self.resonances]
        return ", ".join(texts)


def paths_of(system: System, found: "Discovery") -> tuple[Path, ...]:
    rate, x = found.sample_rate or 1, np.asarray(found.typical_input, float)
    # An unstable plant's response is read with its growth taken out.
    radius = 1.0 if found.observer is None else np.abs(np.linalg.eigvals(system.a)).max()
    a, states, samples = scipy.sparse.csr_array(system.a / radius), system.b / radius, [system.d]
    for _ in range(len(system.a) + 2 * _HANKEL):
        samples.append(system.c @ states)
        states = a @ states
    responses, paths = np.array(samples), []
    # Near z = 1 the gain grows tenfold for each integrator, as z comes ten times nearer.
    near, nearer = (_gain(system, 1 + step) for step in (10 * _INTEGRATOR, _INTEGRATOR))
    for o, i in np.ndindex(system.d.shape):
        growth = abs(nearer[o, i]) / (abs(near[o, i]) + 1e-300)
        count = max(round(np.log10(growth + 1e-300)), 0)
        response = np.diff(responses[:, o, i], count, prepend=np.zeros(count))
        gain = float(nearer[o, i] * (_INTEGRATOR * rate) ** count)
        swings = (x[:, i] - x[:, i].mean()) / float(found.noise[o])
        first, times, resonances = _read(response, radius, np.cumsum(swings) if count else swings)
        margin = None if found.gain_margins is None else abs(gain) * float(found.gain_margins[o, i])
        timing = (first - found.lead) / rate, tuple(each / rate for each in times)
        rings = tuple((frequency * rate, damping) for frequency, damping in resonances)
        interval = None if margin is None else (gain - margin, gain + margin)
        paths.append(Path(i, o, gain, count, *timing, rings, interval))
    return tuple(paths)


def _gain(system: System, z: float) -> np.ndarray:
    matrix = scipy.sparse.csc_array(z * np.eye(len(system.a)) - system.a)
    return system.d + (
        system.c @ scipy.sparse.linalg.splu(matrix).solve(system.b) if matrix.size else 0
    )


def _read(response: np.ndarray, radius: float, swings: np.ndarray) -> tuple:
    """The dead time and the main modes. They come from a Hankel matrix, so taps have them too.

    A resonance counts if the data show it: under the input's `swings`, which are scaled by the
    model's error, its peak in the frequency response makes more than that error.
    """
    first = int(np.argmax(np.abs(response) >= _BEGUN * np.abs(response).max()))
    poles, weights = _modes(response[first + 1 :][: 2 * _HANKEL])
    sizes = np.abs(weights) / np.maximum(1 - np.abs(poles), _INTEGRATOR)
    sizes *= np.abs(poles) > _INSTANT
    strongest = max(sizes.max(initial=0), np.abs(response[first]))
    main = [i for i in np.argsort(-sizes) if sizes[i] > _MAIN * strongest and poles[i].imag >= 0]
    times, resonances = [], []
    for s in np.log(radius * poles[main[:_SHOWN]]):
        if abs(damping := float(-s.real / abs(s))) > _RINGING:
            times += [float(np.sign(damping) / abs(s))] * (1 + (s.imag > 0))
            continue
        angles = np.linspace(0, np.pi, 2 * len(swings) + 1)
        band = np.abs(angles - s.imag) < max(2 * abs(s.real), 2 * np.pi / len(swings))
        z = np.exp(1j * angles[band])
        gains = np.abs(response[first] + (weights / (z[:, None] - poles)).sum(axis=1))
        peak = np.maximum(gains - gains[[0, -1]].max(), 0)
        spectrum = np.abs(np.fft.rfft(swings, 4 * len(swings)))[band]
        if damping < 0 or np.sum((peak * spectrum) ** 2) > 2 * len(swings) ** 2:
            resonances.append((float(abs(s) / (2 * np.pi)), damping))
    return first, sorted(times)[::-1][:_SHOWN], resonances


def _modes(response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Poles `p` and weights `w` with `response[n] ≈ Σ w pⁿ`."""
    half = len(response) // 2
    left, values, _ = np.linalg.svd(scipy.linalg.hankel(response[:half], response[half - 1 :]))
    if (count := int(np.sum(values > _EXACT * values[0]))) > _MOST_MODES:
        count = min(int(np.sum(values > _ROUGH * values[0])), _MOST_MODES)
    poles = np.linalg.eigvals(np.linalg.lstsq(left[:-1, :count], left[1:, :count])[0]).astype(
        complex
    )
    poles = poles[np.abs(poles) < 2]
    return poles, np.linalg.lstsq(poles ** np.arange(half)[:, None], response[:half])[0]
