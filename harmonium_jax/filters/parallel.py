"""The least-squares lattice, stage by stage over all frames at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from harmonium_jax._internal.frames import (
    CHUNK,
    LEAST_FORGETTING,
    MOST_FRAMES,
    Frames,
    in_pieces,
    unpack,
)
from harmonium_jax._internal.numerics import HIGHEST, SILENCE, Split
from harmonium_jax._internal.stacked import Stacked
from harmonium_jax.filters import transversal
from harmonium_jax.filters.base import AbstractFilter, FilterOutput, check_frame
from harmonium_jax.filters.hermitian import Floor, Matrix, dot, inverse_root, outer, solve, square
from harmonium_jax.filters.levels import LEAST_FREEDOM, Energies
from harmonium_jax.filters.settings import per_band, setting, store

# The floor under each energy, as shares of the source's own sum and of its present frame. A floor
# that changes is not least squares: any higher, and nearly dependent sources would lose several dB.
_ENERGY_FLOOR, _FRAME_FLOOR = 1e-10, 1e-8
# A frame with far more power than all before it is a start. A share of it is the prior of
# regularised least squares, which then fades like any other frame.
_START, _PRIOR = 1e6, 3e-3
# Frames × bands × sources in a piece. A CPU is fastest within its cache, and an accelerator on few
# large operations.
_CPU_PIECE, _ACCELERATOR_PIECE = 2**12, 2**17
_SHORT = 2**16  # Under this a CPU's pieces would cost more to compile than they save.


class Sums(NamedTuple):
    """A stage's decaying sums: F, B, Δ and ρ."""

    forward: Matrix
    backward: Matrix
    cross: Split
    target: Split


class Stage(NamedTuple):
    """What a stage keeps between frames, packed: its sums, the last b and γ, and the last B⁻¹ b."""

    sums: Float[Array, "*stages sums bands"]
    signals: Float[Array, "*stages signals bands"]
    gain: Float[Array, "*stages parts bands"]


class ParallelLatticeState(NamedTuple):
    """Each array of `stages` has a first axis of them. `prior` is what is left of that energy."""

    stages: Stage
    energies: Energies
    prior: Float[Array, "sources bands"]


def _stage(
    frames: Frames,
    sum_up: Callable[[Array, Sums], tuple[Sums, Array]],
    given: tuple[Split, Floor, Array],
    signals: tuple[Split, Split, Split, Array],
    state: Stage,
) -> tuple[tuple[Split, Split, Split, Array], tuple[Stage, Split]]:
    """One stage, on all frames: from f, b, the estimate and γ, to those of the next."""
    (target, floor, forgetting), (forward, backward, estimate, conversion) = given, signals
    (last_backward, last_conversion), last = frames.delay(state.signals, (backward, conversion))
    terms = Sums(
        forward=square(forward) * last_conversion[:, None],
        backward=square(backward) * conversion[:, None],
        cross=outer(forward, last_backward) * last_conversion[:, None],
        target=(target - estimate) * backward.conj() * conversion,
    )
    sums, final_sums = sum_up(state.sums, terms)
    forward_gain, gain = solve(sums.forward, floor, forward), solve(sums.backward, floor, backward)
    last_gain, final_gain = frames.delay(state.gain, gain)
    novelty = jnp.abs(dot(backward.conj(), gain).real[:, None])
    signals = (
        forward - dot(sums.cross, last_gain[:, None], axis=2),
        last_backward - dot(sums.cross.conj(), forward_gain[:, :, None]),
        estimate + dot(sums.target, gain)[:, None],
        conversion * forgetting / (forgetting + conversion * novelty),
    )
    return signals, (Stage(final_sums, last, final_gain), signals[2][:, 0])


class ParallelLattice(AbstractFilter):
    """Recursive least squares that takes all frames at once: the filter to train through.

    A stage of the a priori lattice needs nothing of its own past but four decaying sums,
    `S[v](n) = Σ_{k<n} λ^(n−1−k) v(k)`, which are matrix products. So `hj.filters.run` loops over
    the stages alone. From f = b = source, e = target and γ = 1, with v₋ for v a frame earlier:

        F = S[γ₋ f fᴴ],        B = S[γ b bᴴ],        Δ = S[γ₋ f b₋ᴴ],        ρ = S[γ e bᴴ],
        f ← f − Δ (B⁻¹ b)₋,        b ← b₋ − Δᴴ F⁻¹ f,        e ← e − ρ B⁻¹ b,
        γ ← γ / (1 + γ bᴴ B⁻¹ b / λ).

    `step` is the same filter on one frame, and a state passes between the two.
    Haykin, "Adaptive Filter Theory", on order-recursive adaptive filters.

    Args:
        forgetting: λ, or one for each band. The filter remembers about 1 / (1 − λ) frames, which
            should be several times its stages × sources. Less than 0.1 counts as 0.1.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (100, 2), complex)
        >>> lattice = hj.filters.ParallelLattice()
        >>> state, _ = hj.filters.run(lattice, x, 3 * x, num_stages=2)
        >>> round(float(lattice.taps(state).real[0, 0, 0]), 2)
        3.0
    """

    forgetting: Float[Array, "*bands"] = setting(1, by_band=True)

    def __init__(self, forgetting: ArrayLike = 0.999) -> None:
        store(self, forgetting=forgetting)

    def init(self, num_stages: int, num_sources: int, num_bands: int) -> ParallelLatticeState:
        sizes = 4 * num_sources**2 + 2 * num_sources, 2 * num_sources + 1, 2 * num_sources
        stages = Stage(*(jnp.zeros((num_stages, size, num_bands)) for size in sizes))
        stages = stages._replace(signals=stages.signals.at[:, -1].set(1))
        energies = Energies.zeros(num_sources, num_bands)
        return ParallelLatticeState(stages, energies, energies.source)

    def step(
        self,
        state: ParallelLatticeState,
        sources: Complex[Array, "sources bands"],
        target: Complex[Array, " bands"],
    ) -> tuple[ParallelLatticeState, FilterOutput]:
        check_frame((1, *state.energies.source.shape), sources, target)
        state, output = self._piece(state, (sources[None], target[None]), None)
        return state, jax.tree.map(lambda each: each[0], output)

    def taps(
        self, state: ParallelLatticeState, gates: Float[Array, "stages bands"] | None = None
    ) -> Complex[Array, "stages sources bands"]:
        coefficients, weights, _ = self._coefficients(state)
        return transversal.to_taps(
            coefficients, weights if gates is None else weights * gates[:, None]
        )

    def frozen_taps(self, state: ParallelLatticeState) -> Complex[Array, "stages sources bands"]:
        coefficients, weights, root = self._coefficients(state)
        taps = transversal.to_taps(coefficients, weights)
        return transversal.with_prior(coefficients, root, state.energies, taps)

    def _run(self, state: Any, sources: Array, target: Array, weights: Array | None) -> Any:
        def on(elements: int) -> Callable[..., Any]:
            size = min(max(elements // sources[0].size // CHUNK, 1) * CHUNK, MOST_FRAMES)
            return lambda filter, state, signals: in_pieces(
                functools.partial(filter._piece), state, signals, size
            )

        arguments = self, state, (sources, target)
        if sources.size < _SHORT:
            return on(_ACCELERATOR_PIECE)(*arguments)
        return jax.lax.platform_dependent(
            *arguments, cpu=on(_CPU_PIECE), default=on(_ACCELERATOR_PIECE)
        )

    def _piece(self, state: ParallelLatticeState, signals: Any, stride: Array | None) -> Any:
        count, bands = signals[1].shape
        frames, forgetting = Frames(count, bands, stride), self._forgetting(signals[1])
        x, y = frames.fold((Split.of(signals[0]), Split.of(signals[1])))
        sum_up, old = frames.summing(forgetting), state.energies

        power = x.power()
        energy, final_energy = sum_up(old.source, power)
        starting = jnp.where(power > _START * energy, _PRIOR * power, 0)
        prior, final_prior = sum_up(state.prior, starting)
        floor = prior + starting + _ENERGY_FLOOR * energy + _FRAME_FLOOR * power + SILENCE
        given = y[:, None], floor, frames.spread(forgetting)
        stage = jax.checkpoint(functools.partial(_stage, frames, sum_up, given), prevent_cse=False)
        first = x, x, y[:, None].map(jnp.zeros_like), jnp.ones_like(y.real[:, None])
        (*_, estimate, conversion), (stages, partial) = jax.lax.scan(stage, first, state.stages)

        estimate, conversion = estimate[:, 0], conversion[:, 0]
        terms = y.power(), (y - estimate).power() * conversion, conversion
        (_, residual, freedom), final = sum_up(jnp.stack(old[1:]), terms)
        uncertainty = residual / (freedom + LEAST_FREEDOM) * (1 / (conversion + LEAST_FREEDOM) - 1)
        partial = partial.map(lambda part: part.swapaxes(0, 1))
        estimate, partial, uncertainty = frames.unfold((estimate, partial, uncertainty))
        state = ParallelLatticeState(stages, Energies(final_energy, *final), final_prior)
        return state, FilterOutput(estimate.join(), partial.join(), uncertainty)

    def _forgetting(self, like: Any) -> Float[Array, "*bands"]:
        forgetting = per_band(self.forgetting, like).reshape(jnp.shape(self.forgetting))
        return jnp.maximum(forgetting, LEAST_FORGETTING)

    def _coefficients(self, state: ParallelLatticeState) -> tuple[Any, Stacked, Array]:
        """The reflections and weights that the sums stand for, and the root of each B⁻¹."""
        size = len(state.energies.source)
        vector, matrix = Split.zeros((0, size, 0, 0)), Split.zeros((0, size, size, 0, 0))
        like = Sums(matrix.real, matrix.real, matrix, vector), (vector, vector.real[:, :1]), vector
        sums, (backward, conversion), gain = map(unpack, state.stages, like)
        forgetting = per_band(self._forgetting(gain), gain)
        floor = (state.prior + _ENERGY_FLOOR * state.energies.source + SILENCE)[None]
        forward_root, root = inverse_root(sums.forward, floor), inverse_root(sums.backward, floor)
        product = functools.partial(jnp.einsum, precision=HIGHEST)

        def divide(root: Array, right: Split) -> Split:
            whitened = product("mkjb,mklb->mjlb", root.conj(), right.join())
            return Split.of(product("mijb,mjlb->milb", root, whitened))

        novelty = jnp.abs(dot(backward.conj(), gain).real[:, None])
        update = gain * (conversion / (forgetting + conversion * novelty))
        # The forward reflection needs B as it was before the last frame (Sherman and Morrison).
        forward_reflection = divide(root, sums.cross.conj().map(lambda x: x.swapaxes(1, 2)))
        forward_reflection *= per_band(self._forgetting(gain), sums.cross)
        forward_reflection += outer(update, dot(sums.cross, gain[:, None], axis=2))
        parts = forward_reflection, divide(forward_root, sums.cross), backward, update
        weights = divide(root, sums.target.conj()[:, :, None])[:, :, 0]
        coefficients = transversal.Coefficients(*(Stacked.of(part.join()) for part in parts))
        return coefficients, Stacked.of(weights.join()), root
