"""Lets a function that knows nothing of devices take arrays whose types say how they are sharded.

Under explicit mesh axes, and inside `jax.shard_map`, JAX refuses a loop or a branch that mixes such
arrays with constants. So a driver leaves those types at its entry, and takes them up at its exit.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def on_any_mesh(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorates a traced function from pytrees to arrays, which must not close over tracers."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        leaves = jax.tree.leaves((args, kwargs))
        types = [jax.typeof(leaf) for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
        varying = frozenset().union(*map(_varying_axes, types))
        meshes = *(each.sharding.mesh for each in types), jax.sharding.get_abstract_mesh()
        mesh = next((each for each in meshes if each.explicit_axes), None)
        if not varying and mesh is None:
            return function(*args, **kwargs)

        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)

        def call(arrays: PyTree) -> _Result:
            args, kwargs = eqx.combine(arrays, rest)
            return function(*args, **kwargs)

        run = _locally(call, varying) if varying else call
        if mesh is None:
            return run(arrays)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(run, axes=mesh.explicit_axes)
            return automatic(arrays, out_sharding=PartitionSpec())

    return wrapped


def _locally(function: Callable[[PyTree], PyTree], axes: frozenset[str]) -> Callable[..., PyTree]:
    """Runs `function` on one device's values, typed as if all devices had the same.

    No value of that type may leave, since JAX could then take any device's copy. The `jit` sees to
    that, and the checkpoint does for what a gradient stores, at the cost of one more forward pass.
    """

    def enter(value: Array) -> Array:
        missing = tuple(axes - _varying_axes(jax.typeof(value)))
        return _retype.bind(_vary(value, missing), axes=frozenset())

    def run(arrays: PyTree) -> PyTree:
        results = function(jax.tree.map(enter, arrays))
        return jax.tree.map(functools.partial(_retype.bind, axes=axes), results)

    return jax.jit(jax.checkpoint(run))


# JAX renamed these three between the releases that are supported.
def _varying_axes(kind: Any) -> frozenset[str]:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _with_varying_axes(kind: Any, axes: frozenset[str]) -> Any:
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


def _vary(value: Array, axes: tuple[str, ...]) -> Array:
    """Its transpose sums over the devices, as the gradient to a shared argument must."""
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(value, axes, to="varying")
    return jax.lax.pvary(value, axes)  # type: ignore[attr-defined]


def _retype_back(cotangent: Array, value: Any, axes: frozenset[str]) -> list[Array]:
    return [_retype.bind(cotangent, axes=_varying_axes(value.aval))]


_retype = Primitive("retype")
_retype.def_abstract_eval(_with_varying_axes)
ad.deflinear2(_retype, _retype_back)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, value, axes: [value])
