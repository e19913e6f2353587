"""Second-order sections in a form that stays well conditioned for poles near 1.

    low[n + 1]  = low[n] + ω band[n]
    band[n + 1] = band[n] + ω (u[n] - low[n]) - damping band[n]

A section is the pair (ω, damping). Its poles may be complex, real or repeated.
"""

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Complex, Float

Sections = Float[np.ndarray, "sections 2"]

_SLOWEST = 1e-6  # The least distance from the unit circle. An integrator is asked for by name.
_FASTEST = 2 - 1e-3  # The largest ω. At 2 a section rings at half the rate for ever.
# Time constants after which a ring is over, and samples before it falls.
_NEGLIGIBLE, _RISE = 50, 8


def respond(section: np.ndarray, u: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "2 *rows n"]:
    """`low` and `band`, from rest."""
    omega, damping = section
    denominator = [1, damping - 2, 1 - damping + omega**2]
    following = scipy.signal.lfilter([0, omega**2], denominator, u)
    states = np.zeros((2, *u.shape))
    states[0, ..., 1:] = following[..., :-1]
    states[1] = (following - states[0]) / omega
    return states


def ring(section: np.ndarray, length: int) -> Float[np.ndarray, "2 n"]:
    """`low` and `band` after an impulse at sample -1 that leaves `band` at 1."""
    radius = np.abs(to_poles(section[None])).max()
    # Past this the response is negligible, and would go on in slow denormal numbers.
    reach = min(length, _RISE + int(-_NEGLIGIBLE / np.log(np.clip(radius, 1e-30, 1 - _SLOWEST**2))))
    states = np.zeros((2, length))
    states[:, :reach] = respond(section, scipy.signal.unit_impulse(reach + 1))[:, 1:] / section[0]
    return states


def stabilize(sections: Sections, margins: np.ndarray | float = 0.0) -> Sections:
    """The nearest sections whose poles are inside the unit circle, by about their `margins`."""
    margins = np.maximum(margins, _SLOWEST)
    omega = np.clip(sections[:, 0], margins, _FASTEST - 2 * margins)
    lowest = omega**2 + 2 * margins * (1 - margins / 2)
    highest = np.minimum(2 + omega**2 / 2 - margins * (2 - omega), margins + omega**2 / margins)
    return np.stack([omega, np.clip(sections[:, 1], lowest, highest)], axis=1)


def to_poles(sections: Sections) -> Complex[np.ndarray, "sections 2"]:
    omega, damping = sections.T
    root = np.sqrt((damping**2 / 4 - omega**2).astype(complex))
    return 1 - damping[:, None] / 2 + np.stack([root, -root], axis=1)


def from_poles(poles: Complex[np.ndarray, " poles"]) -> Sections:
    """Pairs conjugates, and neighbours on the real line. Unstable poles are reflected."""
    poles = np.asarray(poles, complex)
    poles = poles / np.maximum(np.abs(poles), 1) ** 2
    upper, real = poles[poles.imag > 0], np.sort(poles[poles.imag == 0].real)[::-1]
    real = np.r_[real, np.zeros(len(real) % 2)]
    first, second = 1 - np.r_[upper, real[::2]], 1 - np.r_[upper.conj(), real[1::2]]
    return stabilize(np.stack([np.sqrt(np.abs(first * second)), (first + second).real], axis=1))


def state_space(sections: Sections) -> tuple[Float[np.ndarray, "order order"], np.ndarray]:
    """The matrix and the vector in `s[n + 1] - s[n] = matrix s[n] + vector u[n]`."""
    blocks = [[[0, omega], [-omega, -damping]] for omega, damping in sections]
    matrix = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
    return matrix, (sections[:, :1] * [0, 1]).ravel()
