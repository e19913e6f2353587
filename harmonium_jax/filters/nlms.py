"""Normalised least mean squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.numerics import SILENCE, Split, select
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, check_frame
from harmonium_jax.filters.diagonal_base import predict, sum_stages, sum_taps
from harmonium_jax.filters.settings import setting, store

_REGULARISATION = 1e-4  # As a share of the delay line's peak energy.
_PEAK_DECAY = 0.999  # So slow that the peaks outlast a pause in speech.
_DIVERGED = 100.0  # An estimate with this many times the target's peak power.


class NLMSState(NamedTuple):
    """`history` and `weights` are (stages, sources, bands). The rest are recent peaks."""

    history: Split
    weights: Split
    energy: Float[Array, " bands"]
    target: Float[Array, " bands"]


class NLMS(AbstractFilter):
    """Normalised least mean squares: the usual baseline.

        H ← H + μ x* error / (δ + ‖x‖²).

    δ is 40 dB below the recent peak of ‖x‖², so levels do not matter. A band whose estimate is
    20 dB over the target's recent peak starts again: it has fitted noise to a faint source.
    Nagumo and Noda, "A learning method for system identification", 1967.

    Args:
        step_size: μ, up to 2. It converges fastest at 1, and settles lower at less.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (200, 2), complex)
        >>> nlms = hj.filters.NLMS(step_size=0.5)
        >>> state, _ = hj.filters.run(nlms, x, 3 * x, num_stages=2)
        >>> round(float(nlms.taps(state).real[0, 0, 0]), 2)
        3.0
    """

    step_size: Float[Array, ""] = setting(2)

    def __init__(self, step_size: ArrayLike = 0.5) -> None:
        store(self, step_size=step_size)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> NLMSState:
        taps, band = Split.zeros((num_stages, num_sources, num_bands)), jnp.zeros(num_bands)
        return NLMSState(taps, taps, band, band)

    def step(
        self,
        state: NLMSState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[NLMSState, FilterOutput]:
        check_frame(state.weights.shape, sources, target)
        (_, x, estimate), y = predict(state, sources), Split.of(target)
        energy = sum_taps(Split.power, x)
        peaks = jax.tree.map(
            lambda old, new: jax.lax.stop_gradient(jnp.maximum(_PEAK_DECAY * old, new)),
            (state.energy, state.target),
            (energy, y.power()),
        )
        rate = self.step_size / (energy + _REGULARISATION * peaks[0] + SILENCE)
        taps = state.weights + x.conj() * ((y - estimate) * rate)[None, None]
        plausible = (estimate.power() <= _DIVERGED * peaks[1]) & (energy > SILENCE)
        resting = select(energy > SILENCE, Split.zeros(taps.shape), state.weights)
        output = FilterOutput(
            estimate.join(), sum_stages(state.weights * x).join(), jnp.zeros_like(energy)
        )
        return NLMSState(x, select(plausible, taps, resting), *peaks), output

    def taps(
        self, state: NLMSState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        return (state.weights if gates is None else state.weights * gates[:, None]).join()
