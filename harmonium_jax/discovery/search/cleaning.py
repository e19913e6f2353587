"""The user's records, less their bad samples, and the first linear model of them."""

import dataclasses
import itertools
from typing import NamedTuple, Self

import numpy as np

from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data import screening
from harmonium_jax.discovery.data.disturbance import Control, find_control
from harmonium_jax.discovery.data.intake import Signal, fill_gaps
from harmonium_jax.discovery.data.records import PADDING, SAMPLE, Records, Scaling, spread
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.linear import unstable
from harmonium_jax.discovery.linear.alignment import FULL, align, first_linear
from harmonium_jax.discovery.linear.orders import Limits, LinearModels, filter_of

_ROUNDS = 4  # A large fault hides a smaller one until it is left out.
_GUESSED = 16  # Samples after a gap or a peak in the input, in which the model may be wrong.
_FAR = 10.0  # Standard deviations of an input.
_BLIND = -1.0  # In dB. A model that is no better cannot refute a sample.
_UNSTABLE = 3.0  # In dB: what an unstable model must gain, to prove that there is a controller.
_FORGOTTEN = 0.003  # Of a response's energy. A missing input spoils the samples until this is left.


class Declared(NamedTuple):
    """What the user has settled. None is for `discover` to find out."""

    screen: bool = True
    closed_loop: bool | None = None
    delays: np.ndarray | None = None
    integrator: bool | None = None

    def limits(self, records: Records) -> Limits:
        return Limits(*FULL, -records.margin, self.delays is not None, self.integrator)


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """The inputs and the outputs as they came, which of their samples are bad, and the rest."""

    signals: tuple[list[Signal], list[Signal]]
    flags: tuple[list[np.ndarray], list[np.ndarray]]
    scalings: tuple[Scaling, Scaling]
    records: Records
    linear: LinearModels
    control: Control
    declared: Declared

    @classmethod
    def of(
        cls,
        signals: tuple[list[Signal], list[Signal]],
        flags: tuple,
        declared: Declared,
        budget: Budget,
    ) -> Self:
        x, y = (without(*side) for side in zip(signals, flags, strict=True))
        scalings = Scaling.of(x, is_input=True), Scaling.of(y, is_input=False)
        x, y = list(map(scalings[0].apply, x)), list(map(scalings[1].apply, y))
        none = np.zeros(len(x[0]), int)

        def modelled(records: Records) -> tuple[Records, LinearModels]:
            return records, first_linear(records, declared.limits(records), budget)

        if declared.delays is None:
            records, linear = modelled(align(x, y, budget))
        else:
            firsts = np.unique(scalings[0].sources, return_index=True)[1]
            records, linear = modelled(Records(x, y, declared.delays[firsts], is_causal=True))
        control: Control = "closed" if declared.closed_loop else "open"
        if declared.closed_loop is not False:
            residuals = linear.best.disturbances()
            if (found := find_control(Records(x, y, none).sample(SAMPLE), residuals)) != "open":
                control = found
            elif fit := unstable.find(Records(x, y, none + 1).sample(SAMPLE), budget):
                control = "closed" if fit.error < linear.best.error - _UNSTABLE else control
        if control == "closed" and declared.delays is None:
            # A path without a delay would find the controller's inverse.
            records, linear = modelled(Records(x, y, np.maximum(records.shifts, 1), is_causal=True))
        if any(np.isnan(each).any() for each in x):
            memory = _memory(filter_of(linear.best), records.memory)
            records, linear = modelled(Records(x, y, records.shifts, not records.margin, memory))
        return cls(signals, flags, scalings, records, linear, control, declared)

    def screened_by(self, cascade: Cascade) -> Self:
        """With the bad outputs that a better model finds. It may also clear an earlier suspect."""
        if not self.declared.screen or _same(flags := self.bad_outputs(cascade), self.flags[1]):
            return self
        sides = without(self.signals[0], self.flags[0]), without(self.signals[1], flags)
        x, y = (
            list(map(scaling.apply, side))
            for scaling, side in zip(self.scalings, sides, strict=True)
        )
        records = Records(x, y, self.records.shifts, not self.records.margin, self.records.memory)
        return dataclasses.replace(self, flags=(self.flags[0], flags), records=records)

    def bad_outputs(self, cascade: Cascade) -> list[np.ndarray]:
        """The model runs from rest, since a fitted start could explain an early error code."""
        cascade, flags = cascade.at_rest(), []
        for y, record in zip(self.signals[1], self.records.whole, strict=True):
            scaling, first = self.scalings[1], record.key[1]
            simulated = np.nan_to_num(cascade.run(record))[scaling.sources, :-PADDING]
            simulated = simulated * scaling.scale[:, None] + scaling.centre[:, None]
            flags.append(np.zeros(y.shape, bool))
            for row, own, model in zip(flags[-1][:, first:], y[:, first:], simulated, strict=True):
                if (known := np.isfinite(own)).any():
                    row[known] = screening.bad_outputs(own[known], model[known])
        for marks, x, y in zip(
            flags, without(self.signals[0], self.flags[0]), self.signals[1], strict=True
        ):
            is_excused = np.isnan(x).any(axis=0) | screening.peaks(fill_gaps(x))
            is_excused = spread(is_excused, _GUESSED + max(self.records.shifts.max(), 0), True)
            for row, own in zip(marks, y, strict=True):
                if row.any():
                    row &= ~is_excused | screening.codes(own)
        return flags

    def bad_inputs(self, cascade: Cascade) -> list[np.ndarray]:
        """Those of the inputs that are left out now which the output does not confirm.

        Far values are put back on their own, since their response would hide any other.
        """
        flags, scaling = [each.copy() for each in self.flags[0]], self.scalings[0]
        for x, marks, record in zip(self.signals[0], flags, self.records.whole, strict=True):
            simulated, scaled = cascade.run(record), np.nan_to_num(scaling.apply(x))
            for channel, is_far in itertools.product(np.flatnonzero(marks.any(axis=1)), (0, 1)):
                source = scaling.sources[channel]
                time = np.arange(len(record)) + record.key[1] - self.records.shifts[source]
                inside = np.flatnonzero((time >= 0) & (time < x.shape[1]))
                values, restored = scaled[source, time[inside]], record.x.copy()
                group = marks[channel, time[inside]] & ((np.abs(values) > _FAR) == is_far)
                restored[source, inside[group]] = values[group]
                response = cascade.run(record.replace(x=restored)) - simulated
                expected, found = response[:, inside], (record.y - simulated)[:, inside]
                refuted = screening.refuted_inputs(group, expected, found, keeps_faint=not is_far)
                marks[channel, time[inside[group & ~refuted]]] = False
        return flags


def clean(inputs: list[Signal], outputs: list[Signal], declared: Declared, budget: Budget) -> Log:
    """Suspect inputs are left out until a model confirms them, and outputs once it refutes them."""
    none = [[np.zeros(each.shape, bool) for each in side] for side in (inputs, outputs)]
    if not declared.screen:
        return Log.of((inputs, outputs), tuple(none), declared, budget)
    suspects = []
    for x, y in zip(inputs, outputs, strict=True):
        is_answered = spread(screening.peaks(fill_gaps(y))[::-1], 4)[::-1]
        rows = [screening.suspect_inputs(row, is_answered) for row in fill_gaps(x)]
        suspects.append(rows & np.isfinite(x))
    log = Log.of((inputs, outputs), (suspects, none[1]), declared, budget)
    if not _same(suspects, none[0]) and log.linear.best.error > _BLIND:
        # The suspects may be all the excitation.
        whole = Log.of(log.signals, tuple(none), declared, budget)
        log = whole if whole.linear.best.error < 3 * _BLIND else log
    for _ in range(_ROUNDS):
        cascade, is_blind = log.linear.best.cascade, log.linear.best.error > _BLIND
        flags = (
            log.flags[0] if is_blind else log.bad_inputs(cascade),
            log.bad_outputs(cascade),
        )
        if all(map(_same, flags, log.flags)):
            break
        log = Log.of(log.signals, flags, declared, budget)
    return log


def without(signals: list[Signal], flags: list[np.ndarray]) -> list[Signal]:
    return [np.where(bad, np.nan, signal) for signal, bad in zip(signals, flags, strict=True)]


def _memory(block: FilterBlock, most: int) -> int:
    energy = np.cumsum((block.response(most) ** 2).sum(axis=(0, 1)))
    return max(block.delay, 0) + int(np.searchsorted(energy, (1 - _FORGOTTEN) * energy[-1])) + 2


def _same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return all(map(np.array_equal, first, second))
