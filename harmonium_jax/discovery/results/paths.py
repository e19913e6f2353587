"""What an engineer reads off each path from an input to an output."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from harmonium_jax.discovery.results.linearization import System

_HANKEL = 300  # The most rows from which the modes are found.
_BEGUN = 0.05  # Of the impulse response's peak. The dead time ends there.
_EXACT, _ROUGH = 1e-7, 0.05  # Singular values that count, of a recursive filter and of many taps.
_MOST_MODES, _SHOWN = 40, 3
_MAIN = 0.05  # Of the strongest mode's peak gain.
_INTEGRATOR = 1e-9  # A pole this near 1.
_INSTANT = 0.2  # A smaller pole only stands for a few taps.
_RINGING = 0.9  # A pair of poles with more damping is read as two lags.


class Path(NamedTuple):
    """Times are in samples and frequencies in cycles per sample, unless the rate is known.

    `gain` is the steady one. With `integrators`, it is the output's slope, or its curvature.
    `resonances` are pairs of a frequency and a damping ratio.
    """

    input: int
    output: int
    gain: float
    integrators: int
    dead_time: float
    time_constants: tuple[float, ...]
    resonances: tuple[tuple[float, float], ...]

    def describe(self, is_timed: bool) -> str:
        time, frequency = ("s", "Hz") if is_timed else ("samples", "cycles a sample")
        rate = f" per {time.rstrip('s') or 's'}" * self.integrators
        texts = [f"gain {self.gain:.4g}{rate}", f"dead time {self.dead_time:.4g} {time}"]
        if times := [f"{each:.3g}" for each in self.time_constants]:
            texts.append(f"time constant{'s' * (len(times) > 1)} {' and '.join(times)} {time}")
        texts += [f"resonance at {f:.4g} {frequency} (damping {z:.2g})" for f, z in self.resonances]
        return ", ".join(texts)


def paths_of(system: System, lead: int, rate: float) -> list[Path]:
    a, states, samples = scipy.sparse.csr_array(system.a), system.b, [system.d]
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
        paths.append(Path(i, o, gain, count, *_read(response, lead, rate)))
    return paths


def _gain(system: System, z: float) -> np.ndarray:
    matrix = scipy.sparse.csc_array(z * np.eye(len(system.a)) - system.a)
    return system.d + (
        system.c @ scipy.sparse.linalg.splu(matrix).solve(system.b) if matrix.size else 0
    )


def _read(response: np.ndarray, lead: int, rate: float) -> tuple:
    """The dead time and the main modes. They come from a Hankel matrix, so taps have them too."""
    first = int(np.argmax(np.abs(response) >= _BEGUN * np.abs(response).max()))
    poles, weights = _modes(response[first + 1 :][: 2 * _HANKEL])
    sizes = np.abs(weights) / np.maximum(1 - np.abs(poles), _INTEGRATOR)
    sizes *= np.abs(poles) > _INSTANT
    strongest = max(sizes.max(initial=0), np.abs(response[first]))
    main = [i for i in np.argsort(-sizes) if sizes[i] > _MAIN * strongest and poles[i].imag >= 0]
    times, resonances = [], []
    for pole in np.log(poles[main[:_SHOWN]] + 1e-30):
        if (damping := -pole.real / abs(pole)) > _RINGING:
            times += [float(1 / abs(pole) / rate)] * (1 + (pole.imag > 0))
        else:
            resonances.append((float(abs(pole) * rate / (2 * np.pi)), float(damping)))
    return (first - lead) / rate, tuple(sorted(times)[::-1]), tuple(resonances)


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
