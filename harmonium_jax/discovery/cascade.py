"""Blocks in series, and how well they do."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy.fft

from harmonium_jax.discovery.blocks.base import Block, Places, Rows
from harmonium_jax.discovery.blocks.curve import Curve
from harmonium_jax.discovery.blocks.drives import Carrier, Hysteresis
from harmonium_jax.discovery.blocks.envelope import Gain
from harmonium_jax.discovery.blocks.filter import Filter
from harmonium_jax.discovery.blocks.loop import Loop
from harmonium_jax.discovery.budget import CALL, ELEMENT, Budget
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.records import PADDING, Window

FLOOR = -80.0  # In dB. Errors below this count as equal, since float32 will hardly show them.
_SIZE_PENALTY = 0.05  # In dB for each doubling of the parameters.
_LUCK_PENALTY = 2.5  # In dB, for as many filter parameters as independent samples.
_LEAD_PENALTY = 0.3  # In dB, for looking ahead.
_NAMES: dict[type, str] = {Carrier: "carrier", Hysteresis: "hysteresis", Loop: "feedback"}


@dataclasses.dataclass(frozen=True, eq=False)
class Cascade:
    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        return sum(len(block.parameters) for block in self.blocks)

    @property
    def delay(self) -> int:
        return sum(block.lags[0] for block in self.blocks)

    @property
    def settling(self) -> int:
        """How many of a window's first samples depend on input from before it."""
        return sum(max(block.lags[1], 0) for block in self.blocks)

    @property
    def nonlinearities(self) -> tuple[str, ...]:
        """The name of each block that is not a filter."""
        names = []
        has_memory = [block.has_memory for block in self.blocks]
        for index, block in enumerate(self.blocks):
            if isinstance(block, Curve | Gain):
                before, after = any(has_memory[:index]), any(has_memory[index:])
                place = "input" if not before else "inner" if after else "output"
                names.append(f"{place} curve")
            elif type(block) in _NAMES:
                names.append(_NAMES[type(block)])
        return tuple(names)

    @property
    def structure(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.nonlinearities))

    def splice(self, start: int, stop: int, *blocks: Block) -> Self:
        return type(self)((*self.blocks[:start], *blocks, *self.blocks[stop:]))

    def run(self, window: Window, stop: int | None = None) -> Signal:
        """The output of the blocks before `stop`."""
        signal = window.x
        for block in self.blocks[:stop]:
            signal = block.run(signal, window.key)
        return signal

    def signals(self, windows: list[Window], stop: int | None = None) -> list[Signal]:
        return [self.run(window, stop) for window in windows]

    def differentiate(self, window: Window, hold: bool = False) -> tuple[Signal, list[Rows]]:
        """Unknowns are numbered parameters first, unless they are held, and then starts."""
        signal = window.x
        rows = [Rows(np.zeros(0, int), np.zeros((0, len(window))))] * len(signal)
        for block, places in zip(self.blocks, self.places(hold), strict=True):
            signal, rows = block.differentiate(signal, window.key, rows, places)
        return signal, rows

    def places(self, hold: bool) -> Iterator[Places]:
        first, first_start = 0, 0 if hold else self.size
        for block in self.blocks:
            count = len(block.parameters)
            own = None if hold else np.arange(first, first + count)
            yield Places(own, np.arange(first_start, first_start + block.start_size))
            first, first_start = first + count, first_start + block.start_size

    def describe(self) -> str:
        return " → ".join(block.describe() for block in self.blocks)


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A cascade with its free-run errors on some windows."""

    cascade: Cascade
    windows: list[Window]
    training_energy: float
    error: float
    noise: float

    @classmethod
    def of(cls, cascade: Cascade, windows: list[Window], budget: Budget) -> Self:
        residuals, held = [], 0.0
        with np.errstate(all="ignore"):
            for window in windows:
                residual = window.y - cascade.run(window)
                residuals.append(np.where(window.settled(cascade.settling), residual, 0))
                held += (residual[window.validation] ** 2).sum()
                budget.spend(sum(CALL + ELEMENT * len(window) * b.work for b in cascade.blocks))
            energy = sum(float((residual**2).sum()) for residual in residuals)
            if not np.isfinite(energy + held):
                return cls(cascade, windows, np.inf, np.inf, np.inf)
            error = 10 * np.log10((held + 1e-30) / (_variance(windows) + 1e-30))
            return cls(cascade, windows, energy, float(error), noise_level(residuals))

    @property
    def training_error(self) -> float:
        counted = sum(int(window.training.sum()) for window in self.windows)
        return float(10 * np.log10(self.training_energy / max(counted, 1) + 1e-30))

    @functools.cached_property
    def score(self) -> float:
        """The validation error, with charges for size and for looking ahead.

        Where the residual holds few independent samples, one filter among many does well by luck,
        so the filters' parameters are also charged against that number.
        """
        if not np.isfinite(self.error):
            return np.inf
        free = sum(len(b.parameters) for b in self.cascade.blocks if isinstance(b, Filter))
        charges = _LUCK_PENALTY * np.log2(1 + free * self.noise / (self.training_energy + 1e-300))
        charges += _SIZE_PENALTY * np.log2(self.cascade.size)
        if (lead := -self.cascade.delay) > 0:
            charges += _LEAD_PENALTY * (1 + lead / 20)
        return max(self.error, FLOOR) + float(charges)

    def residuals(self) -> list[Signal]:
        """Zero outside the training samples."""
        settling = self.cascade.settling
        return [(w.y - self.cascade.run(w)) * w.settled(settling) for w in self.windows]


def best_of(*trials: Trial) -> Trial:
    return min(trials, key=lambda trial: trial.score)


def noise_level(residuals: list[Signal]) -> float:
    """The residual's variance, times the number of its samples that are worth one independent one.

    This is the weight of the prior against the sum of squared errors.
    """
    top = bottom = 0.0
    for residual in residuals:
        size = scipy.fft.next_fast_len(residual.shape[1], real=True)
        power = np.abs(scipy.fft.rfft(residual, size)) ** 2
        top += np.mean(power**2, axis=1).sum() / max(residual.shape[1] - PADDING, 1)
        bottom += np.mean(power, axis=1).sum()
    return top / (2 * bottom + 1e-300)


def _variance(windows: list[Window]) -> float:
    """The validation samples' energy about the mean of all the data, which scaling made zero."""
    return sum(float((window.y[window.validation] ** 2).sum()) for window in windows)
