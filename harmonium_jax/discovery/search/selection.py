"""Choosing among the finalists: a more complex one needs long odds in its favour."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from harmonium_jax.discovery.data.disturbance import (
    fit_whitening,
    mean_power,
    noise_level,
    prediction_errors,
    regress,
)
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import FLOOR, Fit
from harmonium_jax.discovery.structures.base import Context

TOLERANCE = 1.0  # In dB. A nonlinearity or an integrator that gains less is not worth having.
_LEAST = 10 ** (FLOOR / 10)
_ROUNDING = -100.0  # In dB. The result runs in float32, so no lower error is claimed.
_DIVERGED = 1e6  # What a residual that is not finite counts as.
_TREND = 3  # The degree of the slow trend that every noise model is granted.
_MOST_SAMPLES = 500  # No noise model is exact, so prediction errors count as no more than this.
_LEAST_SAMPLES = 4  # Even a residual that is all drift tells this much.
_CLOSED = 0.25  # The share of that evidence which counts under control.
_RESTRAINED = 0.3  # A curve's or a network's weights have priors, so each counts as this much.
_RISK = 4.0  # The logarithm of the odds against each risk: about 50 to 1.
_WORTH = 0.02  # The share of the error that it must remove, however sure that gain is.
# In such risks: that the input does anything at all, a slower mode, and an unlikely model.
_ANY, _SLOW, _UNLIKELY = 1.2, 2, 10


class Finalist(NamedTuple):
    """`fit` trains it again on other segments. `name` is for a linear model's family."""

    fit: Fit
    fit: Callable[[Fit, list[Segment], Context], Fit]
    complexity: float
    name: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """A finalist as each split trained it, and its plain residuals on all their segments."""

    finalist: Finalist
    fits: list[Fit]
    residuals: list[Signal]

    @classmethod
    def of(cls, finalist: Finalist, fits: list[Fit]) -> Self:
        residuals = []
        with np.errstate(all="ignore"):
            for fit, each in ((a, each) for a in fits for each in a.segments):
                residual = each.y - fit.cascade.run(each) - fit.offset[:, None]
                residual = np.nan_to_num(residual, nan=_DIVERGED).clip(-_DIVERGED, _DIVERGED)
                residuals.append(residual * (each.validation | fit.fitted(each)))
        return cls(finalist, fits, residuals)

    @property
    def segments(self) -> list[Segment]:
        return [each for fit in self.fits for each in fit.segments]

    @property
    def structure(self) -> tuple[str, ...]:
        return self.finalist.fit.cascade.structure

    @property
    def is_constant(self) -> bool:
        return not self.finalist.complexity

    @property
    def is_whitened(self) -> bool:
        return len(self.segments[0].whitening) > 1

    @property
    def error(self) -> float:
        """In dB over the outputs' variance. New data is taken to be no easier than the training."""
        variance = np.mean(np.hstack([each.y[each.known] for each in self.segments]) ** 2)
        power = max(self.power("validation"), self.power("training"))
        return max(float(10 * np.log10((power + 1e-30) / (variance + 1e-30))), _ROUNDING)

    def power(self, use: str) -> float:
        pairs = zip(self.segments, self.residuals, strict=True)
        return mean_power([residual[getattr(each, use)] for each, residual in pairs])

    @functools.cached_property
    def spread(self) -> float:
        """Halfway, in dB, between the validation error and that about each segment's mean.

        A drift has the most say in the mean, but so has a wrong gain.
        """
        centred = mean_power([_less_trend(each, 0) for each in self._held])
        return ((centred + _LEAST) * (self.power("validation") + _LEAST)) ** 0.5

    @functools.cached_property
    def independent_samples(self) -> float:
        """How many the validation residual is worth."""
        return sum(np.sum(each**2) for each in self._held) / (noise_level(self._held) + 1e-300)

    @functools.cached_property
    def noise(self) -> tuple[np.ndarray, int]:
        """The prediction errors of its own best noise model, on the last split, and their order."""
        last = self.residuals[-len(self.fits[-1].segments) :]
        whitening = fit_whitening(residuals := [_less_trend(each, _TREND) for each in last])
        return np.hstack(prediction_errors(residuals, whitening)), len(whitening) - 1

    @property
    def _held(self) -> list[Signal]:
        pairs = zip(self.segments, self.residuals, strict=True)
        return [residual * each.validation for each, residual in pairs if each.validation.any()]


def choose(table: Iterable[Evidence], is_closed: bool) -> Evidence:
    """From the simplest on, each takes the place of the one that is kept if the odds favour it."""
    kept, *others = sorted(table, key=lambda each: (each.finalist.complexity, not each.is_whitened))
    for other in others:
        kept = other if _log_odds(kept, other, is_closed) > 0 else kept
    return kept


def _log_odds(simple: Evidence, other: Evidence, is_closed: bool) -> float:
    """The evidence of the prediction errors, plus that of the free run on unseen samples.

    The first sees through a disturbance, but hardly minds a wrong slow gain. The second does, and
    counts for as many samples as are independent. Under control a biased model has less plain
    error than the true plant, so there it counts for less.
    """
    (first, _), (second, _) = simple.noise, other.noise
    shared = (first != 0) & (second != 0)
    count = int(shared.sum()) + 1
    powers = [np.sum(each[shared] ** 2) / count + _LEAST for each in (first, second)]
    risk = _risks(other) - _risks(simple) + _SLOW * (_slowness(other) > _slowness(simple))
    charge = np.log(count) / count * (_size(other) - _size(simple))
    fit = (np.log(powers[0] / powers[1]) - charge - _WORTH * risk) / (1 / count + 1 / _MOST_SAMPLES)
    fit = max(fit, 0) if simple.is_constant else fit  # A smooth output predicts itself too well.
    # A model that runs away leaves a smooth error, which must not make its failure look like luck.
    judges = (simple, other) if other.spread < simple.spread else (simple,)
    samples = _LEAST_SAMPLES + min(each.independent_samples for each in judges)
    unseen = samples * _CLOSED**is_closed * (np.log(simple.spread / other.spread) - _WORTH * risk)
    return float((fit + unseen) / 2 - _RISK * risk)


def _size(evidence: Evidence) -> float:
    """The numbers that were fitted, as the Bayesian information criterion counts them."""
    blocks = evidence.finalist.fit.cascade.blocks
    sizes = (len(block.parameters) * (1 if block.is_linear else _RESTRAINED) for block in blocks)
    return sum(sizes) + evidence.noise[1]


def _risks(evidence: Evidence) -> float:
    """Its complexity, which can go far wrong beyond the data, and whether it is seen to."""
    if evidence.is_constant:
        return -_ANY
    last = evidence.fits[-1]
    return evidence.finalist.complexity + _UNLIKELY * (last.follows_drift or last.runs_away)


def _slowness(evidence: Evidence) -> int:
    """2 for an integrator, and 1 for a very slow mode, or the constant, which rules none out."""
    fit = evidence.fits[-1]
    return 2 if fit.cascade.integrates else int(evidence.is_constant or fit.slowness > 1)


def _less_trend(residual: Signal, degree: int) -> Signal:
    """Without a polynomial, so that no model gains by following a drift. Zeros stay unknown."""
    rows = np.polynomial.legendre.legvander(np.linspace(-1, 1, residual.shape[1]), degree).T
    return np.vstack([regress(row[None], rows * (row != 0))[1] for row in residual])
