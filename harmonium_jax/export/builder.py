"""Gathers the statements that store, reduce and index values."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from harmonium_jax.export import program
from harmonium_jax.export.operations import ctype_of, template
from harmonium_jax.export.program import Assign, Buffer, Shape, Statement, Value, View, formula

# A reduction takes this many terms in each pass. It then needs no loop that carries a sum along
# its innermost axis, which compilers may not vectorise, since that would change the rounding.
_TERMS = 8


class Builder:
    """A block of statements. The blocks of one program share their `constants`."""

    def __init__(self, constants: dict[tuple[str, bytes], Buffer]) -> None:
        self.statements: list[Statement] = []
        self.constants = constants

    def constant(self, value: Any) -> View:
        """Keeps one entry along an axis on which all are alike, and one copy of equal arrays."""
        whole = np.asarray(value)
        data = whole.astype(np.float32) if whole.dtype.kind == "f" else whole
        for axis in range(data.ndim if data.size else 0):
            first = data.take([0], axis)
            data = first if np.broadcast_to(first, data.shape).tobytes() == data.tobytes() else data
        buffer = Buffer(data.size, ctype_of(data.dtype), data.ravel())
        buffer = self.constants.setdefault((data.dtype.name, data.tobytes()), buffer)
        return dataclasses.replace(View.of(buffer, data.shape), shape=whole.shape)

    def assign(self, target: Any, value: Value, updates: bool = False) -> None:
        if math.prod(target.shape):
            self.statements.append(Assign(target, program.expand(value, target.shape), updates))

    def copy(self, value: Value) -> View:
        target = allocate(value.shape, value.ctype)
        self.assign(target, value)
        return target

    def store(self, value: Value) -> View:
        """The value, in memory of its own if it is not in memory yet."""
        return value if isinstance(value, View) else self.copy(value)

    def overwrite(self, targets: Sequence[View], values: Sequence[Value]) -> None:
        """Assigns all at once. `memory` takes out the copies that turn out to be needless."""
        for target, copy in zip(targets, [self.copy(value) for value in values], strict=True):
            self.assign(target, copy)

    def reshape(self, value: Value, shape: Shape) -> Value:
        return program.reshape(value, shape) or View.of(self.copy(value).buffer, shape)

    def reduce(self, value: Value, axis: int, operation: str, dtype: Any) -> View:
        """Combines the entries along an axis, which is not empty, by an elementwise operation."""
        size, rank, text = value.shape[axis], len(value.shape), template(operation, dtype)
        kept, unit = value.shape[:axis] + value.shape[axis + 1 :], np.eye(rank, dtype=int)
        others = np.delete(unit, axis, 0)

        def combine(*terms: Value) -> Value:
            return functools.reduce(lambda a, b: formula(text, value.ctype, a, b), terms)

        def rows(starts: range, count: int, step: int) -> list[Value]:
            """Each has `count` rows that are `step` apart."""
            shape, steps = (*kept[:axis], count, *kept[axis:]), unit * (1 + (step - 1) * unit[axis])
            return [program.reindex(value, shape, steps, start * unit[axis]) for start in starts]

        passes, left = divmod(size, _TERMS) if size > _TERMS else (0, size)
        rest = [
            program.reindex(value, kept, others, i * unit[axis]) for i in range(size - left, size)
        ]
        if not passes:
            return self.copy(combine(*rest))
        if not _is_across(value, axis):  # Fold it, so that the loops run along it.
            folded = self.copy(combine(*rows(range(0, size - left, passes), passes, 1)))
            total = self.reduce(folded, axis, operation, dtype)
            return self.copy(combine(total, *rest)) if rest else total
        first = [
            program.reindex(value, kept, others, i * unit[axis]) for i in range(left or _TERMS)
        ]
        total = self.copy(combine(*first))
        terms = rows(range(len(first), len(first) + _TERMS), (size - len(first)) // _TERMS, _TERMS)
        running = program.reindex(total, terms[0].shape, others.T)
        self.assign(running, combine(running, combine(*terms)), updates=True)
        return total

    def shifted(
        self, view: View, starts: Sequence[tuple[int, Value]], sizes: Sequence[int]
    ) -> tuple[View | None, Value]:
        """Where windows of `sizes` lie in the view's buffer, and whether they were inside it.

        `starts` gives their corners along some axes. Like JAX, it moves them inside.
        """
        shift: Value = self.constant(np.int32(0))
        inside: Value = self.constant(True)
        for axis, start in starts:
            last, stride = view.shape[axis] - sizes[axis], view.strides[axis]
            inside = formula(f"{{0}} & ((uint64_t){{1}} < {last + 1})", "int32_t", inside, start)
            if last:
                held = f"({{1}} < 1 ? 0 : (uint64_t){{1}} < {last} ? (int32_t){{1}} : {last})"
                shift = formula(f"{{0}} + {stride} * {held}", "int32_t", shift, start)
        return self.store(shift) if shift.depth else None, inside


def allocate(shape: Shape, ctype: str) -> View:
    return View.of(Buffer(math.prod(shape), ctype), shape)


def _is_across(value: Value, axis: int) -> bool:
    """Whether the best innermost loop over the value is along another axis than this."""
    views = list(program.views_in(value))
    loops = program.merge_axes(views)
    return loops[program.innermost(loops)][1] != tuple(view.strides[axis] for view in views)
