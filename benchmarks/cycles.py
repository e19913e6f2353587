"""Adds up the cycles that the TPU compiler estimates for the operations of a compiled program."""

import functools
import re

_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)


def estimated_cycles(text):
    """The total, from `compiled.as_text()`, and how many loops have no fixed count.

    A loop's body counts once for each trip, or once if the trips depend on the data. A conditional
    counts as its dearest branch. Launches and waits are left out, so this is never a time.
    """
    found = _COMPUTATION.findall(text)
    bodies, open_loops = {name: body for _, name, body in found}, set()

    def trips(condition):
        limits = re.findall(r"s32\[\]\S* constant\((\d+)\)", bodies[condition])
        if len(limits) == 1 and re.search(r"ROOT .* compare\(.*direction=LT", bodies[condition]):
            return int(limits[0])
        open_loops.add(condition)
        return 1

    def operation(line):
        if own := re.search(r'"estimated_cycles":"(\d+)"', line):
            return int(own[1])
        if loop := re.search(r" while\(.*condition=(%[\w.-]+), body=(%[\w.-]+)", line):
            return trips(loop[1]) * total(loop[2])
        called = re.search(r" (?:conditional|call)\(.*?\), (.*?)(?:, metadata=|$)", line)
        return max(map(total, re.findall(r"%[\w.-]+", called[1])), default=0) if called else 0

    @functools.cache
    def total(name):
        return sum(map(operation, bodies.get(name, "").splitlines()))

    return total(next(name for entry, name, _ in found if entry)), len(open_loops)
