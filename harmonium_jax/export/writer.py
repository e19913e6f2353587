"""From a step and its first state to the parts of a C file."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from harmonium_jax.export import memory
from harmonium_jax.export.builder import Builder, allocate
from harmonium_jax.export.lowering import lower
from harmonium_jax.export.operations import has_ctype
from harmonium_jax.export.program import Buffer, View
from harmonium_jax.export.simplify import UnwritableError, simplify, split
from harmonium_jax.export.source import Printer

Step = Callable[[PyTree, Array], tuple[PyTree, Array]]


def write(step: Step, state: PyTree, block: int, inputs: int) -> dict[str, Any]:
    """What the templates ask for. `step` takes and gives (block, channels) of floats."""
    jaxpr, start = _trace(step, state, jax.ShapeDtypeStruct((block, inputs), np.float32))
    init = Builder({})
    body, first = Builder(init.constants), [init.constant(each) for each in start]
    kept = [allocate(each.shape, each.ctype) for each in first]
    for target, value, data in zip(kept, first, start, strict=True):
        if any(np.asarray(data).tobytes()):
            init.assign(target, value)

    x = body.copy(View.of(Buffer(block * inputs, "float", name="input"), (block, inputs)))
    y, *new = lower(body, jaxpr, x, *kept)
    body.assign(View.of(Buffer(block * y.shape[1], "float", name="output"), y.shape), y)
    body.overwrite(kept, new)
    printer = Printer(memory.share(body.statements, [each.buffer for each in kept]))
    parts: dict[str, Any] = printer.parts(init.statements, body.statements)
    return parts | {"block": block, "inputs": inputs, "outputs": y.shape[1]}


def _trace(step: Step, state: PyTree, x: jax.ShapeDtypeStruct) -> tuple[Any, list[Any]]:
    """A simplified jaxpr from the input and the state to the output and the state, and that state.

    The state is only what the output depends on, however much later.
    """
    arrays, rest = eqx.partition(state, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(x: Array, *leaves: Array) -> list[Array]:
        new, y = step(eqx.combine(jax.tree.unflatten(structure, leaves), rest), x.astype(float))
        return [y.astype(np.float32), *jax.tree.leaves(eqx.filter(new, eqx.is_array_like))]

    if odd := [each.dtype for each in map(jax.typeof, leaves) if not has_ctype(each.dtype)]:
        raise UnwritableError(f"a state of type {odd[0]}")
    closed = jax.make_jaxpr(flat)(x, *leaves)
    before, after = closed.in_avals[1:], closed.out_avals[1:]
    if [each.shape for each in before] != [each.shape for each in after]:
        raise ValueError("step returns a state of another shape than init's: make the two alike.")
    # As in a scan, a 0 from `init` becomes a float if the step makes it one.
    leaves = [np.asarray(leaf, new.dtype) for leaf, new in zip(leaves, after, strict=True)]
    if [each.dtype for each in before] != [each.dtype for each in after]:
        closed = jax.make_jaxpr(flat)(x, *leaves)

    used = [True] + [False] * len(leaves)
    while True:
        jaxpr, needed = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=used)
        if needed == used:
            break
        used = needed
    start = [split(leaf) for leaf, wanted in zip(leaves, used[1:], strict=True) if wanted]
    simple = jax.make_jaxpr(lambda *values: simplify(jaxpr, *values, consts=closed.consts))
    once, start = simple(x, *start), jax.tree.leaves(start)
    # A second pass takes the operations that the first has itself brought in.
    return jax.make_jaxpr(functools.partial(simplify, once))(x, *start), start
