"""Before the search: taking out a long delay or a lead, and sizing the sample to the memory."""

import numpy as np

from harmonium_jax.discovery.data.disturbance import fit_whitening, mean_power, prediction_errors
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.onsets import Onset, find_onsets
from harmonium_jax.discovery.data.records import PADDING, SAMPLE, Records, with_signals
from harmonium_jax.discovery.estimation.budget import CORRELATION, Budget
from harmonium_jax.discovery.linear.orders import (
    Limits,
    LinearModels,
    best_delay,
    filter_of,
    find_linear,
)
from harmonium_jax.discovery.linear.poles import fit_poles, spread_sections

_LONG_DELAY = 24  # The filters take up anything shorter themselves.
_SLACK = 8  # Of a long delay, this much is left to the filters.
_QUICK = (3, 256)  # The most sections and taps with which alignments are compared.
FULL = (32, 1_024)
_LEADS = 3.0  # In dB: what a lead that no correlation shows must gain.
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
        sizes = find_onsets(with_signals(segments, [abs(w.x) for w in segments]), -reach, reach)
        if (shifts := _shifts(sizes, plain.margin)).any():
            return Records(inputs, outputs, shifts)
    if not (shifts := _shifts(onsets, plain.margin)).any():
        lead = _lead(plain, budget) if plain.is_short and not any(onsets) else 0
        return Records(inputs, outputs, shifts - lead) if lead else plain
    shifted = Records(inputs, outputs, shifts)
    before, after = (
        find_linear(each.sample(SAMPLE // 2), Limits(*_QUICK, -each.margin), budget).best.score
        for each in (plain, shifted)
    )
    return shifted if after < before + _TIE else plain


def first_linear(records: Records, limits: Limits, budget: Budget) -> LinearModels:
    """If the taps are cut short by their limit, it tries again with more, on longer segments."""
    linear = find_linear(records.sample(SAMPLE), limits, budget)
    block = filter_of(linear.best)
    taps = block.num_taps * block.num_inputs
    if taps < _NEARLY_FULL * limits.taps or records.size < _SAMPLES_PER_TAP * limits.taps:
        return linear
    segments = records.sample(3 * _LONG_SEGMENT, _LONG_SEGMENT)
    longer = find_linear(segments, limits._replace(sections=4, taps=_LONG_TAPS), budget)
    return longer if longer.best.score < linear.best.score - 1 else linear


def _lead(records: Records, budget: Budget) -> int:
    """A few steps are too few for a correlation, so two poles are fitted ever earlier."""
    segments = records.sample(SAMPLE)
    start = fit_poles(segments, spread_sections([w.y for w in segments], 1), budget, delay=0)
    causal, early = (
        best_delay(start, n, budget, -1) for n in (0, min(PADDING, records.size // 16))
    )
    # A misfit can favour a lead too, but only a real one makes the errors of prediction smaller.
    before, after = (
        mean_power(prediction_errors(residuals, fit_whitening(residuals)))
        for residuals in (causal.residuals(), early.residuals())
    )
    is_clear = early.score < causal.score - _LEADS and after < 0.9 * before
    return -early.cascade.delay if is_clear else 0


def _shifts(onsets: list[Onset | None], margin: int) -> np.ndarray:
    def shift(onset: Onset) -> int:
        if onset.first > _LONG_DELAY:
            return onset.first - _SLACK
        return onset.first if onset.peak < -margin // 2 else 0

    known = [shift(onset) for onset in onsets if onset]
    return np.array([shift(onset) if onset else min(known, default=0) for onset in onsets])
