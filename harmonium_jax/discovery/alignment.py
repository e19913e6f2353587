"""Before the search: taking out a long delay or a lead, and sizing the sample to the memory."""

import numpy as np

from harmonium_jax.discovery.budget import ELEMENT, Budget
from harmonium_jax.discovery.delays import Onset, find_onsets
from harmonium_jax.discovery.intake import Signal
from harmonium_jax.discovery.linear import Limits, Linear, block_of, find_linear
from harmonium_jax.discovery.records import Records, with_signals

SAMPLE = 32_768  # Candidates are compared on about this many samples.
_LONG_DELAY = 24  # The filters take up anything shorter themselves.
_SLACK = 8  # Of a long delay, this much is left to the filters.
_QUICK = (3, 256)  # The most sections and taps with which alignments are compared.
_FULL = (32, 1_024)
_LONG_TAPS, _LONG_WINDOW = 4_096, 20_480


def align(inputs: list[Signal], outputs: list[Signal], budget: Budget) -> tuple[Records, bool]:
    """The records, shifted if that validates, and whether the output answers any input at all."""
    plain = Records(inputs, outputs, np.zeros(len(inputs[0]), int))
    windows = sorted(plain.pieces(4 * SAMPLE), key=len)[::-1]
    windows = windows[: max(1, 4 * SAMPLE // len(windows[0]))]
    reach = min(len(windows[-1]), *(x.shape[1] for x in inputs)) // 3
    budget.spend(60 * ELEMENT * sum(window.x.size * len(window.y) for window in windows))
    onsets = find_onsets(windows, -reach, reach)
    if not any(onsets):  # An even curve hides the input, but not its size.
        onsets = find_onsets(with_signals(windows, [abs(w.x) for w in windows]), -reach, reach)
        shifts = _shifts(onsets, plain.margin)
        return (Records(inputs, outputs, shifts) if shifts.any() else plain), any(onsets)
    if not (shifts := _shifts(onsets, plain.margin)).any():
        return plain, True
    shifted = Records(inputs, outputs, shifts)
    before, after = (
        find_linear(each.sample(SAMPLE // 2), Limits(*_QUICK, -each.margin), budget).best.score
        for each in (plain, shifted)
    )
    return (shifted if after < before + 0.1 else plain), True


def first_linear(records: Records, budget: Budget) -> Linear:
    """If the taps are cut short by their limit, it tries again with more, on longer windows."""
    linear = find_linear(records.sample(SAMPLE), Limits(*_FULL, -records.margin), budget)
    block = block_of(linear.best)
    if block.num_taps * block.num_inputs < 0.7 * _FULL[1] or records.size < 6 * _FULL[1]:
        return linear
    windows = records.sample(3 * _LONG_WINDOW, _LONG_WINDOW)
    longer = find_linear(windows, Limits(4, _LONG_TAPS, -records.margin), budget)
    return longer if longer.best.score < linear.best.score - 1 else linear


def _shifts(onsets: list[Onset | None], margin: int) -> np.ndarray:
    def shift(onset: Onset) -> int:
        if onset.first > _LONG_DELAY:
            return onset.first - _SLACK
        return onset.first if onset.peak < -margin // 2 else 0

    known = [shift(onset) for onset in onsets if onset]
    return np.array([shift(onset) if onset else min(known, default=0) for onset in onsets])
