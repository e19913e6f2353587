"""The sample rate from a setting, or from stamps that may be rounded, jittery or incomplete."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from harmonium_jax.files.tables import names
from harmonium_jax.files.tables.contents import Column

LARGEST_STAMP = 1e30  # Beyond it, a cell is an error code.
_MOST_DIGITS = 6
_SAME_RATE = 0.01  # Two runs of a logger that sleeps between samples may differ by this share.
ODD_STEP = 0.55  # Off by half, a step is jitter or rounding. Off by a whole, a sample is lost.
_FEWEST_PROBES = 16  # Fewer stamps may all be round by chance.
_PROBES = 2_000  # Stamps that are enough to show how they were rounded.

Stamps = Float[np.ndarray, " samples"]


class Timing(NamedTuple):
    """`rate` is in hertz, and `jump` is the last sample before a break.

    The rest are in the stamps' unit. `scatter` is the range of the stamps about their line.
    """

    rate: float | None
    jump: int | None
    period: float = 0.0
    scatter: float = 0.0
    resolution: float = 0.0


def stated_rate(column: Column) -> float | None:
    """The rate that a setting gives."""
    (name, unit), values = column.quantity, column.values[np.isfinite(column.values)]
    scale = (names.HERTZ if name in names.RATES else names.SECONDS | {"": 1.0}).get(unit)
    if not (scale and len(values) and 1e-30 < values[0] < 1e30):
        return None
    return float(values[0] * scale if name in names.RATES else 1 / (values[0] * scale))


def is_same_rate(first: float, second: float) -> bool:
    return abs(first / second - 1) <= _SAME_RATE


def timing_of(stamps: Stamps, unit: float) -> Timing:
    """Fits one slope to all the unbroken segments. `unit` is in seconds, and NaN is skipped."""
    samples = np.flatnonzero(np.abs(stamps) < LARGEST_STAMP)
    if len(samples) < 2:
        return Timing(None, None)
    times = stamps[samples] if len(samples) < len(stamps) else stamps
    steps, resolution = np.diff(times) / np.diff(samples), _resolution(times)
    usual = np.quantile(steps, 0.5, method="lower")
    if usual == 0 and (steps > 0).any():  # Stamps may be rounded to minutes, say.
        resolution = max(resolution, float(np.diff(times)[steps > 0].min()))
    odd = np.abs(steps - usual) > ODD_STEP * usual
    jumps = odd & (np.abs(steps - usual) > 1.5 * resolution)
    rounded = (odd > jumps).any() and (usual == 0 or _are_carries(odd > jumps))
    jumps = jumps if rounded else odd
    period, scatter, span, worst = _fit(samples, times, jumps)
    jump = int(jumps.argmax()) if jumps.any() else None
    if jump is None and rounded and scatter > 1.2 * resolution:
        jump = worst
    tolerance = scatter / (span * period) if period > 1e-30 else 0
    if usual == 0 and jump is None and len(ticks := np.flatnonzero(steps) + 1) < _FEWEST_PROBES:
        # A line through a few stairs is biased, but the rows between their edges can be counted.
        count = np.ptp(samples[ticks]) if len(ticks) else 0
        period, tolerance = (np.ptp(times[ticks]) / count, 1 / count) if count else (0, 0)
    rate = roundest(1 / (period * unit), tolerance) if period > 1e-30 else None
    last = None if jump is None else int(samples[jump]) + 1
    return Timing(rate, last, period, scatter, resolution)


def _resolution(times: Stamps) -> float:
    """The step to which the largest stamps were rounded, in decimal or in single precision."""
    probes = times[-_PROBES:] if abs(times[-1]) >= abs(times[0]) else times[:_PROBES]
    largest = float(np.abs(probes).max()) or 1.0
    decade = 10 ** np.floor(np.log10(largest))  # With a fixed number of digits, it is the coarsest.
    coarsest = probes[np.abs(probes) >= decade]
    probes = coarsest if len(coarsest) > _FEWEST_PROBES else probes
    single = float(np.spacing(np.float32(largest))) if (np.float32(probes) == probes).all() else 0.0
    for step in decade / 10.0 ** np.arange(14):
        if np.abs(probes - np.round(probes / step) * step).max() <= 4 * np.spacing(largest):
            return max(step, single)
    return single


def _are_carries(unusual: Bool[np.ndarray, " steps"]) -> bool:
    """Rounding makes its long or short steps at regular intervals, and lost samples do not."""
    intervals = np.diff(np.flatnonzero(unusual))
    slack = 2  # Ties go either way.
    return len(intervals) > 1 and np.ptp(np.quantile(intervals, [0.15, 0.85])) <= slack


def _fit(
    samples: np.ndarray, times: Stamps, jumps: Bool[np.ndarray, " steps"]
) -> tuple[float, float, float, int]:
    """The period, the residuals' range, the length behind the slope, and the worst sample."""
    starts = np.r_[0, np.flatnonzero(jumps) + 1]
    lengths = np.diff(starts, append=len(times))

    def centred(values: np.ndarray) -> Stamps:
        values = np.subtract(values, values[0], dtype=float)
        values -= np.repeat(np.add.reduceat(values, starts) / lengths, lengths)
        return values

    x, residuals = centred(samples), centred(times)
    period = float(x @ residuals / (x @ x or 1))
    residuals -= period * x
    worst = min(int(np.abs(residuals).argmax()), len(times) - 2)
    return period, float(np.ptp(residuals)), float(np.linalg.norm(lengths)), worst


def roundest(rate: float, tolerance: float) -> float:
    """The number with the fewest digits that the stamps allow: 44,100, and not 44,099.8."""
    candidates = [float(f"{rate:.{digits}g}") for digits in range(1, _MOST_DIGITS + 1)]
    return next((each for each in candidates if abs(each / rate - 1) <= tolerance), candidates[-1])
