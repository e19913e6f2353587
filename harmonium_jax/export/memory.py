"""Lets buffers share memory, which turns copies of the state into updates in place.

This is register allocation by coalescing, after Chaitin, with buffers for registers.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence

from harmonium_jax.export.program import Assign, Buffer, Loop, Statement, Switch, View, views_in

Conflicts = dict[Buffer, set[Buffer]]


def share(statements: Sequence[Statement], state: Sequence[Buffer]) -> dict[Buffer, Buffer]:
    """For each buffer that is written, the one whose memory it takes. `state` outlives the step."""
    conflicts: Conflicts = collections.defaultdict(set)
    _find_conflicts(statements, set(state), conflicts)
    for buffer in state:
        conflicts[buffer].update(state)
    assignments = [each for each in _assignments(statements) if each.target.buffer.name is None]
    groups = {each: [each] for each in (*state, *(a.target.buffer for a in assignments))}

    def merge(first: Buffer, second: Buffer) -> bool:
        kept, other = groups[first], groups[second]
        if kept is not other:
            pairs = (kept, other), (other, kept)
            if any(not conflicts[buffer].isdisjoint(b) for a, b in pairs for buffer in a):
                return False
            kept += other
            groups.update(dict.fromkeys(other, kept))
        return True

    for assignment in assignments:
        if (source := _copied(assignment)) in groups:
            merge(source, assignment.target.buffer)
    # Memory that is used again is still in the cache.
    slots: dict[tuple[str, int], list[Buffer]] = collections.defaultdict(list)
    for buffer in groups:
        alike = slots[buffer.ctype, buffer.size]
        if not any(merge(slot, buffer) for slot in alike):
            alike.append(buffer)
    return {buffer: group[0] for buffer, group in groups.items()}


def _copied(assignment: Assign) -> Buffer | None:
    """The source, if the assignment copies one whole buffer into another."""
    target, value, _ = assignment
    return value.buffer if isinstance(value, View) and value.is_whole and target.is_whole else None


def _assignments(statements: Sequence[Statement]) -> Iterator[Assign]:
    for each in statements:
        if isinstance(each, Assign):
            yield each
        else:
            blocks = each.branches if isinstance(each, Switch) else (each.test, each.body)
            yield from _assignments(list(itertools.chain(*blocks)))


def _find_conflicts(
    statements: Sequence[Statement], live: set[Buffer], conflicts: Conflicts
) -> set[Buffer]:
    """Notes what each write must not destroy. From the buffers `live` after, gives those before."""
    for each in reversed(statements):
        if isinstance(each, Switch):
            needed = (_find_conflicts(branch, live, conflicts) for branch in each.branches)
            live = {each.choice.buffer}.union(*needed)
        elif isinstance(each, Loop):
            leaving = live | {each.flag.buffer}
            live = _find_conflicts(each.test, leaving, conflicts)
            for _ in range(2):  # The second round knows what later iterations read.
                going = _find_conflicts(each.body, live, conflicts)
                live = _find_conflicts(each.test, leaving | going, conflicts)
        else:
            target, read = each.target, list(views_in(each.value, each.target.shift))
            spot = target.strides, target.offset, None
            # An entry may replace the one that it is made from.
            moved = {
                v.buffer for v in read if each.updates or (v.strides, v.offset, v.shift) != spot
            }
            conflicts[target.buffer] |= (live | moved) - {_copied(each)}
            live = live | {target.buffer} if each.updates else live - {target.buffer}
            live |= {view.buffer for view in read}
    return live
