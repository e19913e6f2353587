"""What the figure and the report need of a run, in a size that does not grow with its length."""

import numpy as np
from jaxtyping import Float

from harmonium_jax.cli.report import decibels

_SEGMENTS = 2_000
_ROUNDING = 1e-13  # A variance below this share of the power is no more than rounding.


class Summary:
    """The range and the energy of the input, the output and the error, in equal segments."""

    def __init__(self, num_samples: int) -> None:
        self.num_samples = num_samples
        self.segment = -(-num_samples // _SEGMENTS)
        shape = (-(-num_samples // self.segment), 3)
        self.lowest, self.highest = np.full(shape, np.nan), np.full(shape, np.nan)
        self.energy = np.zeros(shape)
        self._output_sum, self._count = np.zeros((2, len(self.energy)))
        # The count, the output's sum, its energy and the error's, over the second half.
        self._late = np.zeros(4)
        self._done = 0

    def add(self, signals: Float[np.ndarray, "samples 3"]) -> None:
        """A row with NaN is left out."""
        places = (self._done + np.arange(len(signals))) // self.segment
        places, starts = np.unique(places, return_index=True)
        valid = np.isfinite(signals).all(axis=1)
        present = np.where(valid[:, None], signals, 0).astype(float)
        for total, combine, values in (
            (self.lowest, np.fmin, signals),
            (self.highest, np.fmax, signals),
            (self.energy, np.add, present**2),
            (self._output_sum, np.add, present[:, 1]),
            (self._count, np.add, valid.astype(float)),
        ):
            total[places] = combine(total[places], combine.reduceat(values, starts))
        moments = np.column_stack([valid, present[:, 1], present[:, 1:] ** 2])
        self._late += moments[max(self.num_samples // 2 - self._done, 0) :].sum(axis=0)
        self._done += len(signals)

    def variation(self) -> Float[np.ndarray, " segments"]:
        """The output's energy in each segment, about its mean over all."""
        mean = self._output_sum.sum() / max(self._count.sum(), 1)
        return (self.energy[:, 1] - mean * (2 * self._output_sum - self._count * mean)).clip(0)

    def modeling_error(self, second_half: bool, over_variance: bool = False) -> float | None:
        """δ in dB, or None if the output is silent, or constant if it is over the variance."""
        whole = self._count.sum(), self._output_sum.sum(), *self.energy[:, 1:].sum(axis=0)
        count, total, output, error = self._late if second_half else whole
        if over_variance:
            variation = output - total**2 / max(count, 1)
            output = variation if variation > _ROUNDING * output else 0
        return decibels(max(error, 1e-30 * output), output)
