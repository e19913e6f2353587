"""Runs batches in each of JAX's ways to shard them, and prints how far each is from plain `vmap`.

It needs four devices, so `test_meshes.py` gives it a process of its own.
"""

import contextlib
import json

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import harmonium_jax as hj

X = np.random.default_rng(0).normal(scale=0.3, size=(4, 96)).astype(np.float32)
SETTING = np.float32(0.9)


def hysteresis(setting, x):
    return hj.systems.bouc_wen(x, beta=setting)


def identification(setting, x):
    lattice = hj.filters.LeastSquaresLattice(setting)
    model = hj.Harmonium(8, 4, 2, max_sources=1, filter=lattice, detector=hj.detectors.Fixed())
    return hj.identify(model, x, x + x**2).error


def everything(setting, x):
    model = hj.Harmonium(8, 4, 2, features=hj.features.BoucWen(beta=setting))
    state = hj.identify(model, x, x**2).state
    state, _ = model.step(state, x[:4], x[:4])
    maps = model.taps(state).real.sum() + model.dependency_map(state).sum()
    return hj.simulate(model, state, x) + maps


def echo(setting, x):
    canceller = hj.EchoCanceller(8000)
    hop = x[: canceller.hop_size]
    stepped = canceller.step(canceller.init(), hop, hop)[1].sum()
    return canceller.run(x, setting * x).output + stepped


def ways(function, mesh):
    batched, batch = jax.vmap(function, (None, 0)), PartitionSpec("data")
    specs = {"in_specs": (PartitionSpec(), batch), "out_specs": batch}
    return {
        "vmap": batched,
        "shard_map": jax.shard_map(batched, mesh=mesh, **specs),
        "sharded_vmap": hj.sharded_vmap(function, (None, 0)),
    }


def with_gradient(batched):
    return jax.jit(jax.value_and_grad(lambda *both: (batched(*both) ** 2).sum(), (0, 1)))


def report(name, function, arguments, expected=None):
    """Without `expected`, the function is only traced, which checks its types."""
    try:
        if expected is None:
            outcome = float(jax.eval_shape(function, *arguments).shape != X.shape)
        else:
            pairs = zip(*map(jax.tree.leaves, (function(*arguments), expected)), strict=True)
            outcome = max(
                float(np.abs(np.asarray(a) - b).max() / np.abs(b).max()) for a, b in pairs
            )
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"[:400]
    print(json.dumps([name, outcome]), flush=True)


def check_values(label, mesh):
    plain = jax.vmap(hysteresis, (None, 0))
    values, gradients = jax.device_get((plain(SETTING, X), with_gradient(plain)(SETTING, X)))
    x = jax.device_put(X, NamedSharding(mesh, PartitionSpec("data")))
    for where, context in {"": contextlib.nullcontext, ", set_mesh": jax.set_mesh}.items():
        with context(mesh):
            for way, batched in ways(hysteresis, mesh).items():
                report(f"{label}, {way}{where}", batched, (SETTING, x), values)
                name = f"{label}, {way}{where}, gradient"
                report(name, with_gradient(batched), (SETTING, x), gradients)
    with jax.set_mesh(mesh):
        uneven = ways(hysteresis, mesh)["sharded_vmap"]
        report(f"{label}, an uneven batch", uneven, (SETTING, X[:3]), values[:3])


def check_drivers(mesh):
    x = jax.device_put(X, NamedSharding(mesh, PartitionSpec("data")))
    expected = jax.device_get(jax.jit(jax.vmap(identification, (None, 0)))(SETTING, X))
    for way in ("vmap", "shard_map"):
        report(f"identify, {way}", jax.jit(ways(identification, mesh)[way]), (SETTING, x), expected)
        for function in (everything, echo):
            report(f"{function.__name__}, {way}", ways(function, mesh)[way], (SETTING, x))


def check_layer(label, mesh):
    """It takes the batch itself, and its result is sharded as that is."""
    x, layer = jax.device_put(X, NamedSharding(mesh, PartitionSpec("data"))), hj.Layer(8, 4, 2)
    error = with_gradient(lambda layer, x: (x + x**2 - layer(x, x + x**2))[:, 48:])
    expected = jax.tree.leaves(jax.device_get(error(layer, X)))
    with jax.set_mesh(mesh):
        report(f"layer, {label}", error, (layer, x), expected)
        assert layer(x, x).sharding.is_equivalent_to(x.sharding, 2)


if __name__ == "__main__":
    line = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Explicit,))
    check_values("explicit", line)
    check_values("automatic", jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto,)))
    check_values("2 × 2", jax.make_mesh((2, 2), ("data", "model"), (AxisType.Explicit,) * 2))
    check_drivers(line)
    check_layer("explicit", line)
    check_layer("automatic", jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto,)))
