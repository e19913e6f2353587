"""Gradients that are taken outside `jit`, compiled with a chosen effort.

JAX would run the two passes as programs of their own, but refuses XLA's options for them. So the
derivative is a linear primitive, whose transpose calls the backward pass from the host. For a small
model that saves about a third of the wait.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from harmonium_jax._internal.effort import Effort
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.pieces import compile_step, is_traced


def is_only_differentiated(*trees: PyTree) -> bool:
    """Whether the host can see the values under these arrays, as in a bare `jax.grad`."""
    return not is_traced(_values(trees))


def call_differentiated(function: Callable[..., Any], effort: Effort, *arguments: PyTree) -> Any:
    """`function(*arguments)`, where `is_only_differentiated` holds."""
    moving, still = eqx.partition(arguments, _is_moving)
    inputs, structure = jax.tree.flatten(moving)
    still = _values(still)

    def plain(*inputs: Array) -> Any:
        return _call(function, jax.tree.unflatten(structure, inputs), still)

    def derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        if is_traced(primals) or not is_traced(tangents):  # A higher order, or forward mode.
            return jax.jvp(plain, primals, tangents)
        floats, backward, others = compile_step(_forward, effort)(
            function, jax.tree.unflatten(structure, primals), still
        )
        outputs, layout = jax.tree.flatten(floats)

        def push(*tangents: Array) -> list[Array]:
            results = jax.jvp(plain, primals, tangents)[1]
            return jax.tree.leaves(eqx.filter(results, eqx.is_inexact_array))

        def pull(cotangents: Sequence[Any]) -> list[Array]:
            given = [None if isinstance(each, ad.Zero) else each for each in cotangents]
            run = _backward if is_traced(given) else compile_step(_backward, effort)
            return jax.tree.leaves(run(backward, floats, given))

        flat = _linear.bind(*tangents, push=push, pull=pull, types=tuple(map(jax.typeof, outputs)))
        moved = jax.tree.unflatten(layout, flat)
        unmoved = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), others)
        return eqx.combine(floats, others), eqx.combine(moved, unmoved)

    if is_traced(jax.make_jaxpr(plain)(*inputs).consts):  # A user's code closes over a tracer.
        return plain(*inputs)
    run = jax.custom_jvp(plain)
    run.defjvp(derivative)
    return run(*inputs)


def _values(tree: PyTree) -> PyTree:
    """Takes the derivatives off. NumPy's arrays stay on the host."""
    traced, others = eqx.partition(tree, lambda leaf: isinstance(leaf, jax.core.Tracer))
    return eqx.combine(jax.lax.stop_gradient(traced), others)


def _is_moving(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)


@eqx.filter_jit
def _call(function: Callable[..., Any], moving: PyTree, still: PyTree) -> Any:
    return on_any_mesh(function)(*eqx.combine(moving, still))


def _forward(function: Callable[..., Any], moving: PyTree, still: PyTree) -> tuple[Any, ...]:
    """The float results, the backward pass as a pytree, and the other results."""

    def split(moving: PyTree) -> tuple[PyTree, PyTree]:
        return eqx.partition(_call(function, moving, still), eqx.is_inexact_array)

    return jax.vjp(split, moving, has_aux=True)


def _backward(backward: Any, floats: PyTree, cotangents: list[Array | None]) -> PyTree:
    outputs, layout = jax.tree.flatten(floats)
    filled = [
        jnp.zeros_like(y) if c is None else c for y, c in zip(outputs, cotangents, strict=True)
    ]
    return backward(jax.tree.unflatten(layout, filled))


def _push(*tangents: Array, push: Any, **_: Any) -> list[Array]:
    return push(*tangents)


def _push_batch(tangents: Any, axes: Any, *, push: Any, pull: Any, types: Any) -> tuple[Any, Any]:
    return jax.vmap(push, tuple(axes))(*tangents), [0] * len(types)


# The two functions hold arrays. As parameters of their own, they are not kept by JAX's caches.
_linear = Primitive("derivative")
_linear.multiple_results = True
_linear.def_impl(_push)
_linear.def_abstract_eval(lambda *_, push, pull, types: types)
ad.deflinear2(_linear, lambda cotangents, *_, push, pull, types: pull(cotangents))
batching.primitive_batchers[_linear] = _push_batch
mlir.register_lowering(_linear, mlir.lower_fun(_push))
