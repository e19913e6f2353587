"""The one score, and the choice: the simplest candidate that is about as good as the best."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import scipy.fft

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.disturbance import mean_power
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import SAMPLE, Segment, with_whitening
from harmonium_jax.discovery.estimation.differencing import changes, integrated
from harmonium_jax.discovery.estimation.fit import FLOOR, Fit
from harmonium_jax.discovery.estimation.training import NEAR, train
from harmonium_jax.discovery.structures.base import Context

TOLERANCE = 0.5  # In dB: what each unit of complexity must gain. A curve is one unit.
_PLAIN = 0.05  # Units that a plain loss counts for, so that of two alike the whitened is kept.
_BIAS = 2.0  # In dB: what following a controller can gain a free run, and twice under a plain loss.
_LUCK = 2.0  # What each unit adds to the square of the standard errors that a gain must reach.
_CERTAIN = 3.0  # Standard errors.
_ALIKE = 16  # In that test, this many of the strongest frequencies count alike.
_BEYOND_LUCK = 1.2, 8.0  # In dB a unit, on a long log and a short one. A larger gain needs no test.
_ROUNDING = -100.0  # In dB. The result runs in float32, so no lower error is claimed.
_DIVERGED = 1e6  # What a residual that is not finite counts as.
_STEPS = 12, 40  # Of a refit to the same segments with more of their samples, and to others.
_NETWORK_WORK, _NETWORK_STEPS = 500_000, 100  # A network's last fit: steps times samples, or steps.
_CLEAN = -25.0  # In dB. With a larger error, so long a fit would learn the noise.

Refit = Callable[[Fit, list[Segment], Context], Fit]


def retrain(fit: Fit, segments: list[Segment], context: Context) -> Fit:
    """On other data, with no look at their validation samples."""
    steps = _STEPS[[s.key for s in segments] != [s.key for s in fit.segments]]
    options: dict[str, Any] = {"tolerance": 0.01, "damping": NEAR, "stops_early": False}
    is_last = not any(each.validation.any() for each in segments)
    if fit.cascade.has_network and is_last and fit.error < _CLEAN:
        steps = int(np.clip(_NETWORK_WORK // context.records.size, steps, _NETWORK_STEPS))
        options["tolerance"] = 0.002
    cascade = fit.cascade
    if cascade.integrates_network:  # From a start that has not drifted away.
        differenced, spread = changes(segments)
        speed = train(Cascade(cascade.blocks[:1]), differenced, context.budget, steps, **options)
        cascade = integrated(speed.cascade, spread, segments)
    return train(cascade, segments, context.budget, steps, **options)


@dataclasses.dataclass(frozen=True, eq=False)
class Scored:
    """A candidate as each fold of forward validation trained it, and its free-run residuals.

    `name` is that of a linear family. `refit` trains it again on other segments. `replayed`
    is the error of the finished model on its own log, if that belied the score.
    """

    fits: list[Fit]
    residuals: list[Signal]
    complexity: float
    name: str
    refit: Refit
    context: Context
    replayed: float | None = None

    @classmethod
    def of(
        cls, fit: Fit, complexity: float, context: Context, name: str = "", refit: Refit = retrain
    ) -> Self:
        return cls([fit], _residuals(fit), complexity, name, refit, context)

    @functools.cached_property
    def completed(self) -> Self:
        """With a short log's second fold, which the search never sees, whatever the budget."""
        if not (context := self.context).records.is_short:
            return self
        segments = with_whitening(context.records.pieces(SAMPLE, split=1), self.fits[0].whitening)
        with context.budget.at_least():
            second = self.refit(self.fits[0], segments, context)
        residuals = self.residuals + _residuals(second)
        return dataclasses.replace(self, fits=[*self.fits, second], residuals=residuals)

    @property
    def structure(self) -> tuple[str, ...]:
        return self.fits[0].cascade.structure

    @property
    def is_constant(self) -> bool:
        return not self.complexity

    @property
    def is_whitened(self) -> bool:
        return len(self.fits[0].whitening) > 1

    @property
    def family(self) -> tuple:
        """Candidates of one family differ only in their sizes, so only the best is kept."""
        kind = self.name or self.complexity
        return kind, self.fits[0].cascade.nonlinearities, self.is_whitened

    @functools.cached_property
    def error(self) -> float:
        """The score: the free-run error in dB over the outputs' variance, whatever the loss.

        It is that on the validation samples. If they are quieter than training's, both count.
        """
        if self.replayed is not None:
            return self.replayed
        variance = np.mean(np.hstack([each.y[each.known] for each in self._segments]) ** 2)
        held, trained = mean_power(self.on("validation")), mean_power(self.on("training"))
        power = max(held, (held + trained) / 2)
        return max(float(10 * np.log10((power + 1e-30) / (variance + 1e-30))), _ROUNDING)

    @functools.cached_property
    def rank(self) -> float:
        """Its complexity, and its risk of following a disturbance by its loss or by a slow mode."""
        risk = _PLAIN * (not self.is_whitened) + min(self.fits[-1].slowness, 1)
        return -2 if self.is_constant else self.complexity + risk

    def on(self, use: str) -> list[Signal]:
        """The residuals, and zero outside the training or the validation samples."""
        masks = (getattr(each, use) for each in self._segments)
        return [r * mask for r, mask in zip(self.residuals, masks, strict=True) if mask.any()]

    @functools.cached_property
    def spectrum(self) -> np.ndarray:
        """The validation residuals' power by frequency. A cosine transform hardly leaks a drift."""
        rows = zip(self._segments, self.residuals, strict=True)
        held = (
            r[m] for w, each in rows for r, m in zip(each, w.validation, strict=True) if m.any()
        )
        return np.concatenate([scipy.fft.dct(each, norm="ortho") ** 2 for each in held])

    @property
    def _segments(self) -> list[Segment]:
        return [each for fit in self.fits for each in fit.segments]


def _residuals(fit: Fit) -> list[Signal]:
    with np.errstate(all="ignore"):
        plain = [each.y - fit.cascade.run(each) - fit.offset[:, None] for each in fit.segments]
    masks = (each.validation | fit.fitted(each) for each in fit.segments)
    finite = (np.nan_to_num(each, nan=_DIVERGED).clip(-_DIVERGED, _DIVERGED) for each in plain)
    return [residual * mask for residual, mask in zip(finite, masks, strict=True)]


def choose(candidates: Iterable[Scored]) -> Scored:
    """From the simplest on, each replaces the one that is kept if it is clearly better."""
    ranked = sorted(candidates, key=lambda each: (each.rank, each.error))
    sound = [each for each in ranked if not each.fits[-1].runs_away]
    return functools.reduce(lambda kept, e: e if _beats(e, kept) else kept, sound or ranked)


def _beats(other: Scored, kept: Scored) -> bool:
    """Whether its score is lower by enough to matter, and by more than luck.

    The second is a paired t-test over frequencies. The strongest are winsorised, since a model that
    follows a drift wins much at two or three of them, and nothing at the rest.
    """
    total = kept.spectrum + other.spectrum + 1e-300
    gains = (kept.spectrum - other.spectrum) / np.maximum(total, np.sort(total)[-_ALIKE:][0])
    t = gains.sum() / np.sqrt(gains @ gains + 1e-300)
    if kept.is_constant and other.replayed is None and t > _CERTAIN:
        return True  # A drift can favour the constant's score, whatever the input does.
    least = TOLERANCE * max(other.complexity - kept.complexity, 0)
    least += _BIAS * kept.context.is_closed * (1 + (kept.is_whitened > other.is_whitened))
    if max(other.error, FLOOR) + least >= kept.error:
        return False
    # A single step shows at one frequency, and residuals that were belied are no evidence.
    units = 0.75 + other.rank - max(kept.rank, 0)
    is_large = kept.error - other.error > units * _BEYOND_LUCK[kept.context.records.is_short]
    is_significant = t > np.sqrt(1 + _LUCK * (other.rank - kept.rank))
    return bool(is_large or kept.replayed is not None or is_significant)
