"""Before the search: taking out a long delay or a lead, and sizing the sample to the memory."""

import numpy as np

from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.onsets import Onset, find_onsets
from harmonium_jax.discovery.data.records import Records, with_signals
from harmonium_jax.discovery.estimation.budget import CORRELATION, Budget
from harmonium_jax.discovery.linear.orders import Limits, LinearModels, filter_of, find_linear

SAMPLE = 32_768  # Candidates are compared on about this many samples.
_LONG_DELAY = 24  # The filters take up anything shorter themselves.
_SLACK = 8  # Of a long delay, this much is left to the filters.
_QUICK = (3, 256)  # The most sections and taps with which alignments are compared.
_FULL = (32, 1_024)
_LONG_TAPS, _LONG_SEGMENT = 4_096, 20_480
_TIE = 0.1  # In dB. A shift that loses less is kept, since it makes the filters shorter.
_NEARLY_FULL, _SAMPLES_PER_TAP = 0.7, 6  # When more taps are wanted, and when they are affordable.


def align(inputs: list[Signal], outputs: list[Signal], budget: Budget) -> Records:
    """The records, shifted if that validates."""
    plain = Records(inputs, outputs, np.zeros(len(inputs[0]), int))
    segments = sorted(plain.pieces(4 * SAMPLE), key=len)[::-1]
    segments = segments[: max(1, 4 * SAMPLE // len(segments[0]))]
    reach = min(len(segments[-1]), *(x.shape[1] for x in inputs)) // 3
    budget.spend(CORRELATION * sum(segment.x.size * len(segment.y) for segment in segments))
    onsets = find_onsets(segments, -reach, reach)
    if not any(onsets):  # An even curve hides the input, but not its size.
        onsets = find_onsets(with_signals(segments, [abs(w.x) for w in segments]), -reach, reach)
        shifts = _shifts(onsets, plain.margin)
        return Records(inputs, outputs, shifts) if shifts.any() else plain
    if not (shifts := _shifts(onsets, plain.margin)).any():
        return plain
    shifted = Records(inputs, outputs, shifts)
    before, after = (
        find_linear(each.sample(SAMPLE // 2), Limits(*_QUICK, -each.margin), budget).best.score
        for each in (plain, shifted)
    )
    return shifted if after < before + _TIE else plain


def first_linear(records: Records, budget: Budget) -> LinearModels:
    """If the taps are cut short by their limit, it tries again with more, on longer segments."""
    linear = find_linear(records.sample(SAMPLE), Limits(*_FULL, -records.margin), budget)
    block = filter_of(linear.best)
    taps = block.num_taps * block.num_inputs
    if taps < _NEARLY_FULL * _FULL[1] or records.size < _SAMPLES_PER_TAP * _FULL[1]:
        return linear
    segments = records.sample(3 * _LONG_SEGMENT, _LONG_SEGMENT)
    longer = find_linear(segments, Limits(4, _LONG_TAPS, -records.margin), budget)
    return longer if longer.best.score < linear.best.score - 1 else linear


def _shifts(onsets: list[Onset | None], margin: int) -> np.ndarray:
    def shift(onset: Onset) -> int:
        if onset.first > _LONG_DELAY:
            return onset.first - _SLACK
        return onset.first if onset.peak < -margin // 2 else 0

    known = [shift(onset) for onset in onsets if onset]
    return np.array([shift(onset) if onset else min(known, default=0) for onset in onsets])
