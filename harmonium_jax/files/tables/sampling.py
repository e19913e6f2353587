"""The chosen columns of one or two tables, evenly sampled and joined by time."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harmonium_jax.files.tables import grid, join, stamps, timing
from harmonium_jax.files.tables.clocks import Clock
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.grid import Grid, Rows
from harmonium_jax.files.tables.timebase import Stated, timebase

Side = tuple[Table, Sequence[int]]  # The inputs, or the outputs.


class Sampled(NamedTuple):
    """`clock` names what gave the rate. `places` are as in `Grid`."""

    segments: list[Rows]
    rate: float | None
    clock: str | None
    places: np.ndarray | None


@dataclasses.dataclass
class _Group:
    """Columns that share a clock, by their side and their index."""

    table: Table
    clock: Clock | None
    stated: Stated | None
    members: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    grid: Grid = dataclasses.field(init=False)
    refusal: str | None = None

    def rows(self) -> Rows:
        length = max(map(len, [*self.members.values(), self.clock.values if self.clock else ()]))
        return np.stack([_lengthen(values, length) for values in self.members.values()], axis=1)

    def seconds(self) -> np.ndarray:
        assert self.clock
        return self.clock.values * (self.clock.unit or 1.0)

    def at(self, times: np.ndarray, period: float) -> tuple[Rows, np.ndarray]:
        """Its rows at these times, and which of the times it covers."""
        if self.grid.is_even and self.grid.period:
            return join.from_even(self.grid, times, period)
        return join.from_uneven(self.seconds(), self.rows(), times, period)

    def say(self, *notices: str) -> None:
        assert self.clock
        self.table.notices += [f"{self.table.path}: {self.clock.name!r} {n}." for n in notices]


def sample(sides: Sequence[Side], rate: float | None = None, whole: bool = False) -> list[Sampled]:
    """Each side's columns, in as many segments as the stamps call for.

    The rate is the one given, or that of a setting such as `fs`, or that of the stamps. Where the
    clocks differ, only their common times are kept, unless the first side must stay `whole`.
    """
    groups: list[_Group] = []
    for side, (table, indices) in enumerate(sides):
        table.want(indices)
        for index in indices:
            clock, stated = timebase(table, table.columns[index])
            new = _Group(table, clock, ("--sample-rate", rate) if rate else stated)
            group = next((each for each in groups if _is_alike(each, new, side)), new)
            groups += [new] * (group is new)
            group.members[side, index] = table.signal(index)
    for group in groups:
        _even_out(group, rate)
    if len(groups) > 1 and all(group.clock for group in groups):
        groups = _joined(groups, bool(rate), whole)
    if refusal := next((group.refusal for group in groups if group.refusal), None):
        raise ValueError(refusal)
    return [_side(groups, side, *each, whole) for side, each in enumerate(sides)]


def _is_alike(group: _Group, new: _Group, side: int) -> bool:
    ours, theirs = group.clock, new.clock
    if group.stated != new.stated or not (ours and theirs):
        return group.stated == new.stated and ours is theirs and max(group.members)[0] == side
    is_equal = ours.unit == theirs.unit and np.array_equal(ours.values, theirs.values, True)
    return is_equal and not join.offset(ours, theirs)


def _even_out(group: _Group, rate: float | None) -> None:
    clock, rows = group.clock, group.rows()
    group.grid = Grid([rows], None, [])
    if not clock:
        return
    values, rate = _lengthen(clock.values, len(rows)), group.stated and group.stated[1]
    if clock.calendar and clock.unit:
        seconds, changes = stamps.continuous(values * clock.unit, clock.calendar)
        if changes or clock.unit == 1:  # Otherwise their own unit shows how they were rounded.
            values, clock = seconds, clock._replace(unit=1.0)
        group.say(*changes)
    group.clock = clock._replace(values=values)
    if not (rate or clock.is_count) and (clock.doubt or not clock.unit):
        group.say(f"{clock.doubt or 'has no known unit, so it gives no rate'}: see --sample-rate")
    try:
        group.grid = grid.even_out(values, clock.unit or 1.0, rows, rate if clock.unit else None)
    except ValueError as error:
        group.grid = Grid([rows], None, ["is far from even, and is ignored"], is_even=False)
        if clock.unit or not rate:
            group.refusal = f"{group.table.path}: {clock.name!r} {error}."


def _joined(groups: list[_Group], is_rate_given: bool, whole: bool) -> list[_Group]:
    """One group on the output's grid, or the same groups if their clocks cannot be compared."""
    rates, sizes = [g.grid.rate or 0.0 for g in groups], {len(g.rows()) for g in groups}
    is_one_rate = all(rates) and timing.is_same_rate(min(rates), max(rates))
    reference = max(groups, key=lambda g: (max(g.members)[0], not g.refusal, len(g.rows())))
    reference = groups[0] if whole and is_one_rate else reference
    found, others = reference.grid, [group for group in groups if group is not reference]
    if not found.period or (is_rate_given and not is_one_rate and len(sizes) == 1):
        return groups
    assert reference.clock
    times, partner = found.times(), f"{reference.clock.name!r} of {reference.table.path}"
    parts, places = [np.concatenate(found.segments)], found.places
    covered = np.full(len(times), (np.diff(times) > 0).all())
    for group in others:
        shift = group.clock and join.offset(group.clock, reference.clock)
        covered &= shift is not None and (np.diff(group.grid.times()) >= 0).all()
        if shift is not None and covered.any():
            rows, inside = group.at(times - shift, found.period)
            parts.append(np.where(inside[:, None], rows, np.nan))
            covered &= inside
            if group is groups[0]:
                places = join.places(group.seconds() + shift, times, found.period)
        if covered.sum() < 2:
            if not reference.clock.is_count:
                group.say(f"cannot be matched to {partner}, so the rows are paired in their order")
            return groups
    for group in others:
        group.say(*group.grid.notices * group.grid.is_even)
        if not covered.all() or len(sizes) > 1 or not group.grid.is_even:
            group.say(
                f"differs from {partner}, so the rows are joined by time, with {covered.sum()} "
                "samples in common. To pair them in their order, give --time-column none"
            )
    kept = np.flatnonzero(covered | whole)
    starts = np.isin(kept[1:], np.cumsum(list(map(len, found.segments)))) | (np.diff(kept) > 1)
    segments = np.split(np.hstack(parts)[kept], np.flatnonzero(starts) + 1)
    reference.grid = found._replace(segments=segments, places=places)
    reference.members = {key: times for group in (reference, *others) for key in group.members}
    return [reference]


def _side(
    groups: list[_Group], side: int, table: Table, indices: Sequence[int], whole: bool
) -> Sampled:
    columns = []
    for index in indices:
        group = next(each for each in groups if (side, index) in each.members)
        found, clock, at = group.grid, group.clock, list(group.members).index((side, index))
        length = None if found.notices else len(group.members[side, index])
        name, rate = (clock.name, found.rate) if clock and clock.unit else (None, None)
        if clock:
            group.say(*found.notices)
        if group.stated and rate and not timing.is_same_rate(rate, group.stated[1]):
            group.say(f"gives {rate:g} Hz, and the rate is taken to be {group.stated[1]:g} Hz")
        name, rate = group.stated or (name if rate else None, rate)
        columns.append(Sampled([s[:length, at] for s in found.segments], rate, name, found.places))
    for index, column in zip(indices, columns, strict=True):
        shapes = [(list(map(len, each.segments)), each.rate) for each in (column, columns[0])]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{table.path}: {table.label(index)!r} is not as long as "
                f"{table.label(indices[0])!r}, or not at its rate: choose equal columns."
            )
    segments = zip(*(column.segments for column in columns), strict=True)
    first = columns[0]._replace(segments=[np.stack(each, axis=1) for each in segments])
    if whole and first.places is None:
        return first._replace(places=np.arange(max(table.num_rows, len(first.segments[0]))))
    return first


def _lengthen(values: np.ndarray, length: int) -> np.ndarray:
    """Empty cells at a column's end were cut off."""
    return np.r_[values, np.full(length - len(values), np.nan)] if length > len(values) else values
