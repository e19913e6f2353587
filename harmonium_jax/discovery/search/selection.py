"""Choosing among the finalists: a more complex one must win by more than the doubt."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from harmonium_jax.discovery.data.disturbance import fit_whitening
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Stretch
from harmonium_jax.discovery.estimation.attempt import FLOOR, Attempt
from harmonium_jax.discovery.structures.base import Context

TOLERANCE = 1.0  # In dB. A nonlinearity or an integrator that gains less is not worth having.
_SIGNIFICANT = 3.0  # Standard deviations.
_PER_PARAMETER = 20.0  # In dB, for as many more parameters as there are validation samples.
_MOST_FOR_SIZE = 2.0  # In dB. Training has already charged for more than that.
_ROUNDING = -100.0  # In dB. The result runs in float32, so no lower error is claimed.
_DIVERGED = 1e6  # What a residual that is not finite counts as.
VETO = 2.0  # No model wins on its whitened error with this many times the plain error.
# Under control the true plant has more plain error than a biased model, so there it is squared.
_CAUTION = 2.0  # Times the criterion's usual charge, since no noise model is exact.


class Finalist(NamedTuple):
    """`fit` trains it again on other stretches. `name` is for a linear model's family."""

    attempt: Attempt
    fit: Callable[[Attempt, list[Stretch], Context], Attempt]
    complexity: float
    name: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """A finalist as each split trained it, and its plain residuals on all their stretches."""

    finalist: Finalist
    attempts: list[Attempt]
    residuals: list[Signal]

    @classmethod
    def of(cls, finalist: Finalist, attempts: list[Attempt]) -> Self:
        residuals = []
        with np.errstate(all="ignore"):
            for attempt, each in ((a, each) for a in attempts for each in a.stretches):
                residual = each.y - attempt.cascade.run(each) - attempt.offset[:, None]
                residual = np.nan_to_num(residual, nan=_DIVERGED).clip(-_DIVERGED, _DIVERGED)
                residuals.append(residual * (each.validation | attempt.fitted(each)))
        return cls(finalist, attempts, residuals)

    @property
    def stretches(self) -> list[Stretch]:
        return [each for attempt in self.attempts for each in attempt.stretches]

    @property
    def structure(self) -> tuple[str, ...]:
        return self.finalist.attempt.cascade.structure

    @property
    def is_whitened(self) -> bool:
        return len(self.stretches[0].whitening) > 1

    @property
    def error(self) -> float:
        """In dB over the outputs' variance. New data is taken to be no easier than the training."""
        variance = np.mean(np.hstack([each.y[each.known] for each in self.stretches]) ** 2)
        power = max(self.power("validation"), self.power("training"))
        return max(float(10 * np.log10((power + 1e-30) / (variance + 1e-30))), _ROUNDING)

    def power(self, use: str) -> float:
        pairs = zip(self.stretches, self.residuals, strict=True)
        values = np.concatenate([residual[getattr(each, use)] for each, residual in pairs])
        return float(np.sum(values**2) / max(np.count_nonzero(values), 1))

    def centred(self) -> Self:
        """Without each validation stretch's mean. A model that follows a drift gains only that."""
        residuals = []
        for each, residual in zip(self.stretches, self.residuals, strict=True):
            held = each.validation
            mean = (residual * held).sum(axis=1) / np.maximum(held.sum(axis=1), 1)
            residuals.append(residual - held * mean[:, None])
        return dataclasses.replace(self, residuals=residuals)

    def whitened(self, whitening: np.ndarray) -> Self:
        stretch = self.stretches[0].replace(whitening=whitening)
        residuals = [stretch.whiten(each) * stretch.counted(each != 0) for each in self.residuals]
        return dataclasses.replace(self, residuals=residuals)


def choose(table: Iterable[Evidence], is_closed: bool) -> Evidence:
    """From the simplest on, each takes the place of the one that is kept if it is clearly better.

    The plain errors decide. Where a disturbance hides their difference, or a controller makes the
    input tell of the disturbance, the whitened ones do.
    """
    kept, *others = sorted(table, key=lambda each: (each.finalist.complexity, not each.is_whitened))
    for other in others:
        kept = other if _wins(kept, other, is_closed) else kept
    return kept


def _wins(kept: Evidence, other: Evidence, is_closed: bool) -> bool:
    verdict = 0 if is_closed else _compare(kept.centred(), other.centred())
    # One stretch may hold no step, and so cannot show that the input does nothing.
    if verdict > 0 or (verdict and kept.finalist.complexity):
        return verdict > 0
    ratio = (other.power("validation") + 1e-30) / (kept.power("validation") + 1e-30)
    is_twin = kept.finalist.complexity == other.finalist.complexity  # The same, under another loss.
    if ratio > VETO ** (1 + is_closed) or (ratio < 1 / VETO and is_twin and not is_closed):
        return ratio < 1
    filters = (fit_whitening(each.residuals) for each in (kept, other))
    pairs = [(kept.whitened(each), other.whitened(each)) for each in filters]
    pair = min(pairs, key=lambda pair: min(each.power("known") for each in pair))
    if (verdict := _compare(*pair)) > 0 or (verdict and kept.finalist.complexity):
        return verdict > 0
    return _kind(other) == ((), False) and _is_likelier(*pair)


def _compare(simple: Evidence, other: Evidence) -> int:
    """1 if the other is clearly better on the validation samples, -1 if clearly worse, else 0.

    The doubt is how far noise like their residuals would move the difference of their energies.
    """
    first, second = (max(each.power("validation"), 10 ** (FLOOR / 10)) for each in (simple, other))
    variances, count = np.zeros(2), 0
    for stretch, a, b in zip(simple.stretches, simple.residuals, other.residuals, strict=True):
        if stretch.validation.any():
            size = scipy.fft.next_fast_len(2 * len(stretch), real=True)
            spectra = np.abs(scipy.fft.rfft([(a - b) * stretch.validation, a, b], size)) ** 2
            known = np.maximum(np.count_nonzero([a, b], axis=2), 1)
            variances += 4 * ((spectra[0] * spectra[1:]).mean(axis=2) / known).sum(axis=1)
            count += stretch.validation.sum()
    if abs(first - second) * count <= _SIGNIFICANT * variances.prod() ** 0.25:
        return 0
    small, large = (each.finalist.attempt.cascade for each in (simple, other))
    needed = TOLERANCE * (bool(simple.finalist.complexity) and _kind(simple) != _kind(other))
    needed += np.clip(_PER_PARAMETER * (large.size - small.size) / count, 0, _MOST_FOR_SIZE)
    return -1 if second > first else int(10 * np.log10(first / second) > needed)


def _kind(evidence: Evidence) -> tuple[tuple[str, ...], bool]:
    """Its nonlinearities, and whether it is very slow. Either can go far wrong beyond the data."""
    is_slow = evidence.finalist.name in ("slow poles", "integrator")
    return evidence.finalist.attempt.cascade.nonlinearities, is_slow


def _is_likelier(simple: Evidence, other: Evidence) -> bool:
    """The Bayesian information criterion on all the samples, where validation cannot tell."""
    count = sum(each.known.sum() for each in simple.attempts[-1].stretches)
    sizes = [each.finalist.attempt.cascade.size for each in (simple, other)]
    first, second = (max(each.power("known"), 10 ** (FLOOR / 10)) for each in (simple, other))
    return bool(
        count * np.log(first / second) > _CAUTION * np.log(count) * max(sizes[1] - sizes[0], 1)
    )
