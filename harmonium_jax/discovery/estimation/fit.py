"""A cascade, and how well it does."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Float

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.disturbance import noise_level, prediction_errors
from harmonium_jax.discovery.data.intake import Signal, fill_gaps
from harmonium_jax.discovery.data.records import Mask, Segment
from harmonium_jax.discovery.estimation.budget import CALL, ELEMENT, Budget

FLOOR = -80.0  # In dB. Errors below this count as equal, since float32 will hardly show them.
_SIZE_PENALTY = 0.05  # In dB for each doubling of the parameters.
_SAMPLE_PENALTY = 30.0  # In dB, for as many filter parameters as samples: about BIC.
_FIT_PENALTY = 10.0  # The same for the other parameters, which their priors already restrain.
_LEAD_PENALTY, _LONG_LEAD = 0.3, 20  # In dB for looking ahead, and the samples that double it.
_BLOCKS = 16  # Each counts alike in an offset, so that gaps in a drift do not bias it.
_VERY_SLOW = 10  # A time constant above one part in this many of a segment can follow a drift.
_RUNAWAY = 1e3  # Standard deviations of the output. No stable plant gets there on like input.


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A cascade with its whitened free-run errors on some segments.

    `error` is in dB, and is the mean of the training and the validation error: either alone may
    come from a quiet segment. `burn_in_energy` is that of the samples which only set a state.
    """

    cascade: Cascade
    segments: list[Segment]
    error: float = np.inf
    training_energy: float = np.inf
    burn_in_energy: float = np.inf
    noise: float = np.inf

    @classmethod
    def of(cls, cascade: Cascade, segments: list[Segment], budget: Budget) -> Self:
        residuals: tuple[list, ...] = [], [], []  # Of training, validation and the burn-ins.
        energies, counts, power = np.zeros(3), np.zeros(3), 1e-30
        with np.errstate(all="ignore"):
            for segment in segments:
                residual = segment.whiten(segment.y - cascade.run(segment))
                fitted = segment.counted(segment.settled(cascade.settling))
                held = segment.counted(segment.validation)
                for use, mask in ((0 if segment.burn_in is None else 2, fitted), (1, held)):
                    energies[use] += (residual[mask] ** 2).sum()
                    counts[use] += mask.sum()
                    residuals[use].append(np.where(mask, residual, 0))
                power += (segment.whiten(segment.y)[fitted | held] ** 2).sum()
                budget.spend(sum(CALL + ELEMENT * len(segment) * b.work for b in cascade.blocks))
            level = np.sum(energies[:2] / counts[:2].clip(1)) / np.sum(counts[:2] > 0)
            level *= counts.sum() / power
            if not np.isfinite(level + energies.sum()):
                return cls(cascade, segments)
            error = float(10 * np.log10(level + 1e-30))
            return cls(
                cascade,
                segments,
                error,
                energies[0],
                energies[2],
                noise_level(residuals[0] or residuals[2]),
            )

    @property
    def whitening(self) -> np.ndarray:
        return self.segments[0].whitening

    @functools.cached_property
    def runs_away(self) -> bool:
        """Whether a network is unstable on like input: its own, and then that turned both ways."""
        if not self.cascade.has_network:
            return False
        first, x = self.segments[0], np.hstack([each.x for each in self.segments[:4]])
        low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
        mirrored = np.clip(2 * x.mean(axis=1, keepdims=True) - x, low, high)
        with np.errstate(all="ignore"):
            output = self.cascade.run(first.replace(x=np.hstack([x, mirrored, x[:, ::-1]])))
        return not np.abs(output).max() < _RUNAWAY

    @property
    def slowness(self) -> float:
        """Its memory, over that beyond which it can follow a drift."""
        memory = max(self.cascade.time_constant, self.cascade.settling / 3)
        return _VERY_SLOW * memory / max(map(len, self.segments))

    @functools.cached_property
    def score(self) -> float:
        """The error, with charges for size and for looking ahead. It ranks one family's sizes."""
        free = sum(len(b.parameters) for b in self.cascade.blocks if b.is_linear)
        samples = sum(int(each.known.sum()) for each in self.segments)
        charges = (_SAMPLE_PENALTY * free + _FIT_PENALTY * (self.cascade.size - free)) / samples
        charges += _SIZE_PENALTY * np.log2(self.cascade.size)
        if (lead := -self.cascade.delay) > 0:
            charges += _LEAD_PENALTY * (1 + lead / _LONG_LEAD)
        return max(self.error, FLOOR) + float(charges)

    @functools.cached_property
    def offset(self) -> Float[np.ndarray, " outputs"]:
        """The training residual's mean, which whitening hides from training."""
        if not self.cascade.blocks[-1].takes_offset:
            return np.zeros(len(self.segments[0].y))
        residuals = self.residuals()
        spans = [np.flatnonzero(each.any(axis=0)) for each in residuals]
        inside = [r[:, s[0] : s[-1] + 1] for r, s in zip(residuals, spans, strict=True) if len(s)]
        whole = np.hstack(inside or residuals)
        blocks = np.array_split(whole, _BLOCKS, axis=1)
        means = np.transpose([each.sum(1) / np.maximum((each != 0).sum(1), 1) for each in blocks])
        return fill_gaps(np.where(means == 0, np.nan, means)).mean(axis=1)

    def fitted(self, segment: Segment) -> Mask:
        """The training samples whose error counts."""
        return segment.training & segment.counted(segment.settled(self.cascade.settling))

    def residuals(self) -> list[Signal]:
        """Not whitened, and zero outside those samples."""
        return [np.where(self.fitted(w), w.y - self.cascade.run(w), 0) for w in self.segments]

    def disturbances(self) -> list[Signal]:
        """The residuals about their mean."""
        whole = np.hstack(residuals := self.residuals())
        mean = whole.sum(axis=1) / np.maximum(np.count_nonzero(whole, axis=1), 1)
        return [(each - mean[:, None]) * (each != 0) for each in residuals]

    @functools.cached_property
    def innovations(self) -> list[Signal]:
        """The residuals, whitened."""
        return prediction_errors(self.residuals(), self.whitening)

    def describe(self) -> str:
        return self.cascade.describe() + ", whitened" * (len(self.whitening) > 1)


def best_of(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.score)
