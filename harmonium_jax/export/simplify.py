"""Traces a jaxpr again, into one that has only what `lowering` knows.

Calls are inlined, scans become while loops, and a complex array becomes two real ones. Whatever
depends on constants alone is computed now, by JAX, so it may use any operation without effects.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core, source_info_util

from harmonium_jax.export import lowering, operations, parameters
from harmonium_jax.export.rewrites import COMPLEX_REWRITES, REWRITES

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "custom_vmap_call"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "eval_jaxpr"}
_HINTS = {"stop_gradient", "optimization_barrier", "materialize", "copy", "copy_p", "name"}
_HINTS |= {"sharding_constraint", "reshard", "device_put"}
_MESSAGES = {"debug_print", "debug_callback", "inspect_sharding", "check"}
_FRAMES = 20  # Enough to reach a module's `step` from inside the libraries that it calls.
_LINEAR = {"add", "sub", "neg", "select_n", "reduce_sum", "scatter", "scatter-add", *lowering.MOVES}


class Pair(NamedTuple):
    """A complex array."""

    real: Any
    imag: Any


class UnwritableError(ValueError):
    """An operation that has no C. `calls` led to it from outside JAX, the innermost first."""

    def __init__(self, operation: str) -> None:
        super().__init__(operation)
        self.calls: list[str] = []

    def __str__(self) -> str:
        place = next(iter(self.calls), "The step")
        step = next((call for call in self.calls if ".step" in call), place)
        return (
            f"{step}{f', through {place},' * (step != place)} uses {self.args[0]}, which cannot be "
            "written as C: apply it to parameters alone, or express it in arithmetic, indexing and "
            "loops."
        )


def simplify(jaxpr: Any, *operands: Any, consts: Sequence[Any] | None = None) -> list[Any]:
    """Evaluates a jaxpr under a trace. A value is a tracer, a constant, or a `Pair` of them."""
    consts = getattr(jaxpr, "consts", ()) if consts is None else consts
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

    def read(atom: Any) -> Any:
        literal = isinstance(atom, core.Literal)
        return split(np.asarray(atom.val, atom.aval.dtype) if literal else values[atom])

    for equation in jaxpr.eqns:
        try:
            results = _apply(equation, *map(read, equation.invars))
        except UnwritableError as error:
            inner = getattr(equation.params.get("jaxpr"), "jaxpr", None)
            library = inner is not None and jax.__path__[0] in inner.debug_info.func_src_info
            calls = source_info_util.summarize(equation.source_info, _FRAMES).splitlines()[::-1]
            # JAX's own functions remember their first caller, who may be another.
            error.calls = calls if library else error.calls + calls
            raise
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def split(value: Any) -> Any:
    """A complex constant as a pair. Other values stay as they are."""
    if isinstance(value, Pair) or not jnp.iscomplexobj(value):
        return value
    return Pair(np.asarray(value).real, np.asarray(value).imag)


def _apply(equation: Any, *operands: Any) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name in _HINTS or name in _MESSAGES:
        return operands[: len(equation.outvars)]
    if name in _CALLS:
        body = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
        return simplify(body, *operands)
    if name == "platform_index":
        return [np.int32(_for_cpu(params["platforms"])[0])]
    varies = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(operands))
    if not (varies or equation.effects):
        with jax.ensure_compile_time_eval():
            joined = (lax.complex(*x) if isinstance(x, Pair) else x for x in operands)
            return _bind(equation.primitive, *joined, **params)
    if name not in _KNOWN:
        raise UnwritableError(f"`{name}`")
    if keys := parameters.unhandled(equation):
        raise UnwritableError(f"`{name}` with this `{keys[0]}`")
    if name in _CONTROL:
        return _CONTROL[name](equation, *operands)
    dtypes = (each.dtype for each in types)  # Doubles come from a step that itself turns x64 on.
    if odd := [each for each in dtypes if not operations.has_ctype(each) or each.char in "dD"]:
        raise UnwritableError(f"`{name}` on numbers of type {odd[0]}")
    if not any(each.aval.size for each in equation.outvars):
        return [np.zeros(each.aval.shape, each.aval.dtype) for each in equation.outvars]

    is_complex = any(each.dtype.kind == "c" for each in types)
    rewrites = REWRITES | COMPLEX_REWRITES if is_complex else REWRITES
    # Newer JAX has composite primitives, which bring their own rewrite.
    if (
        rewrite := equation.primitive.to_lojax
        if name == "call_hi_primitive"
        else rewrites.get(name)
    ):
        try:
            shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types[: len(operands)])
            return simplify(
                jax.make_jaxpr(functools.partial(rewrite, **params))(*shapes), *operands
            )
        except NotImplementedError:
            pass
    if is_complex:
        return [_apply_complex(equation, *operands)]
    return _bind(equation.primitive, *operands, **params)


def _bind(primitive: Any, *operands: Any, **params: Any) -> Sequence[Any]:
    results = primitive.bind(*operands, **params)
    return results if primitive.multiple_results else [results]


def _apply_complex(equation: Any, *operands: Any) -> Any:
    name, params, dtype = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype
    first = operands[0]
    if name in ("real", "imag", "complex"):
        parts = (jnp.broadcast_to(x, equation.outvars[0].aval.shape) for x in operands)
        return Pair(*parts) if name == "complex" else getattr(first, name)
    if name == "convert_element_type":
        pair = first if isinstance(first, Pair) else Pair(first, np.zeros(first.shape))
        if dtype.kind == "b":
            return (pair.real != 0) | (pair.imag != 0)
        if dtype.kind != "c":
            return pair.real.astype(dtype)
        return Pair(*(part.astype(np.finfo(dtype).dtype) for part in pair))
    if name in _LINEAR:

        def apply(part: str) -> Any:
            fill = (
                {"fill_value": getattr(params["fill_value"], part)}
                if name == "gather" and params["fill_value"] is not None
                else {}
            )
            parts = (getattr(x, part) if isinstance(x, Pair) else x for x in operands)
            return equation.primitive.bind(*parts, **params | fill)

        return Pair(apply("real"), apply("imag"))
    if name in ("mul", "dot_general"):
        times = lax.mul
        if name == "dot_general":
            times = functools.partial(
                lax.dot_general, dimension_numbers=params["dimension_numbers"]
            )
        (a, b), (c, d) = operands
        return Pair(times(a, c) - times(b, d), times(a, d) + times(b, c))
    raise UnwritableError(f"`{name}` on complex numbers")


def _for_cpu(platforms: Sequence[Any]) -> list[int]:
    """The branches of a `platform_dependent` that suit a CPU: its own, and then the default."""
    if found := [index for index, each in enumerate(platforms) if each is None or "cpu" in each]:
        return found
    raise UnwritableError("`platform_dependent` without a branch for the CPU")


def _cond(equation: Any, index: Any, *operands: Any) -> Sequence[Any]:
    branches = [
        functools.partial(simplify, each, *operands) for each in equation.params["branches"]
    ]
    if platforms := equation.params.get("branches_platforms"):
        *firsts, last = _for_cpu(platforms)
        for number in firsts:  # The default stands in for a branch that cannot be written.
            with contextlib.suppress(UnwritableError):
                return branches[number]()
        return branches[last]()
    if not isinstance(index, jax.core.Tracer):
        return branches[int(index)]()
    return lax.switch(index, branches)


def _while(equation: Any, *operands: Any) -> Sequence[Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def unfinished(carry: Any) -> Any:
        return simplify(params["cond_jaxpr"], *operands[:first], *carry)[0]

    def advance(carry: Any) -> Any:
        new = simplify(params["body_jaxpr"], *operands[first:second], *carry)
        if not (shape := params["cond_jaxpr"].out_avals[0].shape):
            return new
        going = unfinished(carry)  # Under `vmap`, each row stops in its own time.
        spread = functools.partial(
            lax.broadcast_in_dim, going, broadcast_dimensions=range(len(shape))
        )
        return jax.tree.map(lambda a, b: lax.select(spread(a.shape), a, b), new, carry)

    return lax.while_loop(lambda c: unfinished(c).any(), advance, list(operands[second:]))


def _scan(equation: Any, *operands: Any) -> Sequence[Any]:
    body, length = equation.params["jaxpr"], equation.params["length"]

    def count_unscanned(outer: Any, inner: Any) -> int:
        return sum(atom.aval.ndim == each.ndim for atom, each in zip(outer, inner, strict=True))

    carried = count_unscanned(equation.outvars, body.out_avals)
    end = count_unscanned(equation.invars, body.in_avals)
    consts, start, xs = operands[: end - carried], operands[end - carried : end], operands[end:]
    if length == 1:
        new = simplify(body, *consts, *start, *jax.tree.map(lambda x: x[0], xs))
        return [*new[:carried], *jax.tree.map(lambda y: y[None], new[carried:])]

    def advance(carry: Any) -> Any:
        count, state, ys = carry
        index = length - 1 - count if equation.params["reverse"] else count
        place: Any = {"index": index, "axis": 0, "allow_negative_indices": False}
        rows = jax.tree.map(
            functools.partial(lax.dynamic_index_in_dim, keepdims=False, **place), xs
        )
        new = simplify(body, *consts, *state, *rows)
        write = functools.partial(lax.dynamic_update_index_in_dim, **place)
        return count + 1, new[:carried], jax.tree.map(write, ys, new[carried:])

    ys = [split(np.zeros(y.aval.shape, y.aval.dtype)) for y in equation.outvars[carried:]]
    carry = np.int32(0), list(start), ys
    if length:
        carry = lax.while_loop(lambda carry: carry[0] < length, advance, carry)
    return [*carry[1], *carry[2]]


def _linear_solve(equation: Any, *operands: Any) -> Sequence[Any]:
    """The solver's constants come third of four groups, and the right side last."""
    ends = np.cumsum(equation.params["const_lengths"])
    solve = equation.params["jaxprs"].solve
    return simplify(solve, *operands[ends[1] : ends[2]], *operands[ends[3] :])


_CONTROL: dict[str, Callable[..., Sequence[Any]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}
_KNOWN = {*_CONTROL, *REWRITES, *COMPLEX_REWRITES, *lowering.PRIMITIVES}
_KNOWN |= {"real", "imag", "complex", "call_hi_primitive"}
