"""Turns a simplified jaxpr into statements.

Slices, transposes and broadcasts only change strides, and arithmetic only builds a formula. A
formula is stored if several loops would otherwise compute it.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from harmonium_jax.export import program
from harmonium_jax.export.builder import Builder, allocate
from harmonium_jax.export.operations import ELEMENTWISE, ctype_of, template
from harmonium_jax.export.program import Loop, Switch, Value, View, arrange, formula, window

_DEEPEST = 48  # A deeper formula is stored, which bounds the recursion here and in the compiler.
_REDUCTIONS = {"sum": "add", "prod": "mul"} | {op: op for op in ("max", "min", "and", "or", "xor")}
_SCATTERS = {"scatter": ""} | {f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}


def lower(block: Builder, closed: Any, *operands: Value) -> list[Value]:
    """Adds the jaxpr's statements to the block, and returns its results."""
    jaxpr, values = closed.jaxpr, {}
    readers = _find_readers(jaxpr)

    def write(variable: Any, value: Value) -> None:
        shared = len(readers[variable]) > 1 or value.depth > _DEEPEST
        values[variable] = block.store(value) if shared else value

    def read(atom: Any) -> Value:
        is_literal = isinstance(atom, core.Literal)
        return block.constant(np.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    given = [*map(block.constant, closed.consts), *operands]
    for variable, value in zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True):
        write(variable, value)
    for equation in jaxpr.eqns:
        if any(readers[variable] for variable in equation.outvars):
            rule = _RULES.get(equation.primitive.name, _elementwise)
            results = rule(block, equation, *map(read, equation.invars))
            results = results if equation.primitive.multiple_results else [results]
            for variable, value in zip(equation.outvars, results, strict=True):
                write(variable, value)
    return [read(atom) for atom in jaxpr.outvars]


def _find_readers(jaxpr: Any) -> dict[Any, set[Any]]:
    """For each variable, a token for each loop that would compute it if it were not stored."""
    readers: dict[Any, set[Any]] = collections.defaultdict(set)

    def note(atom: Any, tokens: set[Any]) -> None:
        if not isinstance(atom, core.Literal):
            readers[atom] |= tokens

    for atom in jaxpr.outvars:
        note(atom, {object(), object()})
    for equation in reversed(jaxpr.eqns):
        if not any(readers[variable] for variable in equation.outvars):
            continue
        name, result = equation.primitive.name, equation.outvars[0]
        for atom in equation.invars:
            if name in (*ELEMENTWISE, "broadcast_in_dim") and atom.aval.size < result.aval.size:
                note(atom, {object(), object()})
            elif name in ELEMENTWISE:
                note(atom, readers[result] if len(readers[result]) == 1 else {result})
            else:
                note(atom, {object()})
    return readers


def _elementwise(block: Builder, equation: Any, *operands: Value) -> Value:
    name = equation.primitive.name
    text = template(name, equation.invars[name == "select_n"].aval.dtype, **equation.params)
    return formula(text, ctype_of(equation.outvars[0].aval.dtype), *operands)


def _bitcast(block: Builder, equation: Any, x: Value) -> Value:
    ctype = ctype_of(equation.outvars[0].aval.dtype)
    text = "bits_of({0})" if x.ctype == "float" else "{0}"
    return formula(f"from_bits({text})" if ctype == "float" else text, ctype, x)


def _shape(equation: Any) -> program.Shape:
    return equation.outvars[0].aval.shape


def _slice(block: Builder, equation: Any, x: Value) -> Value:
    return window(x, equation.params["start_indices"], _shape(equation), equation.params["strides"])


def _reverse(block: Builder, equation: Any, x: Value) -> Value:
    steps = [-1 if axis in equation.params["dimensions"] else 1 for axis in range(len(x.shape))]
    return window(
        x, [(n - 1) * (s < 0) for n, s in zip(x.shape, steps, strict=True)], x.shape, steps
    )


def _concatenate(block: Builder, equation: Any, *parts: Value) -> Value:
    result, axis = allocate(_shape(equation), parts[0].ctype), equation.params["dimension"]
    start = [0] * len(result.shape)
    for part in parts:
        block.assign(window(result, start, part.shape), part, updates=start[axis] > 0)
        start[axis] += part.shape[axis]
    return result


def _pad(block: Builder, equation: Any, x: Value, fill: Value) -> Value:
    result = allocate(_shape(equation), x.ctype)
    low, _, gaps = np.array(equation.params["padding_config"], int).reshape(-1, 3).T
    steps = gaps + 1  # Negative padding cuts entries off.
    first = np.maximum(0, -(low // steps))
    start = low + first * steps
    counts = np.clip(-((start - result.shape) // steps), 0, np.maximum(x.shape - first, 0))
    shape, written = tuple(counts.tolist()), len(block.statements)
    if gaps.any() or not counts.all():
        block.assign(result, fill)
    else:  # Only the margins.
        for axis, unit in enumerate(np.eye(len(shape), dtype=int)):
            for begin, end in (0, start[axis]), (start[axis] + shape[axis], result.shape[axis]):
                size = (*result.shape[:axis], int(end - begin), *result.shape[axis + 1 :])
                block.assign(
                    window(result, (begin * unit).tolist(), size),
                    fill,
                    len(block.statements) > written,
                )
    target = window(result, start, shape, steps.tolist())
    block.assign(target, window(x, first, shape), len(block.statements) > written)
    return result


def _reduce(operation: str, block: Builder, equation: Any, x: Value) -> Value:
    dtype = equation.outvars[0].aval.dtype
    if not math.prod(x.shape):
        empty = np.zeros(x.shape, dtype)
        return block.constant(equation.primitive.impl(empty, **equation.params))
    for removed, axis in enumerate(sorted(equation.params["axes"])):
        x = block.reduce(x, axis - removed, operation, dtype)
    return x


def _dot(block: Builder, equation: Any, *factors: Value) -> Value:
    """The sum of a broadcast product, whose axes are the result's and then the summed ones."""
    summed, batches = equation.params["dimension_numbers"]
    kept, dtype = _shape(equation), equation.outvars[0].aval.dtype
    shape = (*kept, *(factors[0].shape[axis] for axis in summed[0]))
    if not math.prod(shape):
        return block.constant(np.zeros(kept, dtype))
    free, spread = iter(range(len(batches[0]), len(kept))), []
    for factor, batch, inner in zip(factors, batches, summed, strict=True):
        places = {axis: i for i, axis in enumerate(batch)}
        places |= {axis: len(kept) + i for i, axis in enumerate(inner)}
        axes = [places[a] if a in places else next(free) for a in range(len(factor.shape))]
        repeated = math.prod(factor.shape) < math.prod(shape)
        spread.append(arrange(block.store(factor) if repeated else factor, shape, axes))
    product: Value = formula(template("mul", dtype), ctype_of(dtype), *spread)
    for _ in summed[0]:
        product = block.reduce(product, len(kept), "add", dtype)
    return product


def _plain(block: Builder, x: Value) -> View:
    """A view that can take a shift."""
    return x if isinstance(x, View) and x.shift is None else block.copy(x)


def _place(block: Builder, view: View, starts: Sequence[Value], shape: program.Shape) -> Value:
    shift = block.shifted(view, list(enumerate(starts)), shape)[0]
    corner: Any = window(view, (), shape)
    return dataclasses.replace(corner, shift=shift and program.expand(shift, shape))


def _dynamic_slice(block: Builder, equation: Any, x: Value, *starts: Value) -> Value:
    return _place(block, _plain(block, x), starts, _shape(equation))


def _update_slice(block: Builder, equation: Any, x: Value, new: Value, *starts: Value) -> Value:
    new, result = block.copy(new), block.copy(x)  # In this order, the result can replace `x`.
    block.assign(_place(block, result, starts, new.shape), new, updates=True)
    return result


def _windows(
    block: Builder,
    view: View,
    indices: Value,
    shape: program.Shape,
    numbers: Any,
    sizes: Any = None,
) -> tuple[Value, Value]:
    """What a gather reads or a scatter writes, and which of those entries were in range."""
    window_axes, dropped, indexed, view_batch, index_batch = numbers
    spanned = [axis for axis in range(len(view.shape)) if axis not in (*dropped, *view_batch)]
    outer = [axis for axis in range(len(shape)) if axis not in window_axes]
    steps, sizes = np.zeros((len(shape), len(view.shape)), int), np.ones(len(view.shape), int)
    steps[list(window_axes), spanned] = 1
    steps[[outer[axis] for axis in index_batch], list(view_batch)] = 1
    sizes[spanned] = [shape[axis] for axis in window_axes]

    unit = np.eye(len(indices.shape), dtype=int)
    column = functools.partial(program.reindex, indices, indices.shape[:-1], unit[:-1])
    starts = [(axis, column(i * unit[-1])) for i, axis in enumerate(indexed)]
    shift, inside = block.shifted(view, starts, sizes.tolist())
    corners: Any = program.reindex(view, shape, steps)

    def spread(value: Value) -> Value:
        return arrange(value, shape, outer[: len(value.shape)])

    return dataclasses.replace(corners, shift=shift and spread(shift)), spread(inside)


def _gather(block: Builder, equation: Any, x: Value, indices: Value) -> Value:
    params, dtype = equation.params, equation.outvars[0].aval.dtype
    numbers = params["dimension_numbers"]
    found, inside = _windows(block, _plain(block, x), indices, _shape(equation), numbers)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    fill = block.constant(np.array(params["fill_value"], dtype))
    return formula(template("select_n", dtype), x.ctype, inside, fill, found)


def _scatter(operation: str, block: Builder, equation: Any, *operands: Value) -> Value:
    (x, indices, new), params = operands, equation.params
    new, indices, result = block.copy(new), block.copy(indices), block.copy(x)
    old, inside = _windows(block, result, indices, new.shape, params["dimension_numbers"])
    dtype = equation.outvars[0].aval.dtype
    value = formula(template(operation, dtype), x.ctype, old, new) if operation else new
    if params["mode"] != lax.GatherScatterMode.CLIP:
        value = formula(template("select_n", dtype), x.ctype, inside, old, value)
    block.assign(old, value, updates=True)
    return result


def _cond(block: Builder, equation: Any, index: Value, *operands: Value) -> list[View]:
    results = [allocate(each.aval.shape, ctype_of(each.aval.dtype)) for each in equation.outvars]
    branches = []
    for jaxpr in equation.params["branches"]:
        branch = Builder(block.constants)
        for result, value in zip(results, lower(branch, jaxpr, *operands), strict=True):
            branch.assign(result, value)
        branches.append(branch.statements)
    block.statements.append(Switch(block.copy(index), branches))
    return results


def _while(block: Builder, equation: Any, *operands: Value) -> list[View]:
    params, test, body = equation.params, Builder(block.constants), Builder(block.constants)
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    consts = [block.store(each) for each in operands[:second]]
    carry = [block.copy(each) for each in operands[second:]]
    flag = test.copy(lower(test, params["cond_jaxpr"], *consts[:first], *carry)[0])
    body.overwrite(carry, lower(body, params["body_jaxpr"], *consts[first:], *carry))
    block.statements.append(Loop(test.statements, flag, body.statements))
    return carry


# These only move entries.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda _, e, x: arrange(x, _shape(e), e.params["broadcast_dimensions"]),
    "transpose": lambda _, e, x: arrange(x, _shape(e), np.argsort(e.params["permutation"])),
    "reshape": lambda block, e, x: block.reshape(x, _shape(e)),
    "squeeze": lambda block, e, x: block.reshape(x, _shape(e)),
    "slice": _slice,
    "rev": _reverse,
    "concatenate": _concatenate,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
}
_RULES: dict[str, Callable[..., Any]] = MOVES | {
    "dot_general": _dot,
    "cond": _cond,
    "while": _while,
}
_RULES |= {"bitcast_convert_type": _bitcast}
_RULES |= {f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCTIONS.items()}
_RULES |= {name: functools.partial(_scatter, op) for name, op in _SCATTERS.items()}
PRIMITIVES = {*_RULES, *ELEMENTWISE}
