"""Gradients outside `jit`, which take a way of their own. JAX's own rules are the oracle."""

import gc

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import harmonium_jax as hj
from harmonium_jax._internal.derivative import call_differentiated, is_only_differentiated

X = np.random.default_rng(0).standard_normal(300, np.float32)


def parts(settings, x):
    spectrum = jnp.fft.rfft(jnp.sin(settings["gain"] * x))
    return {"spectrum": spectrum, "count": (x > 0).sum() + settings["count"], "unused": x**2}


def scored(call):
    def score(gain, x):
        found = call({"gain": gain, "count": np.int32(1)}, x)
        return jnp.abs(found["spectrum"]) ** 2 * found["count"]

    return score


def total(score):
    return lambda *point: score(*point).sum()


def linearized(score, *point):
    return jax.linearize(score, *point)[1]


TRANSFORMATIONS = {
    "grad": lambda f, *p: jax.grad(total(f), (0, 1))(*p),
    "jvp": lambda f, *p: jax.jvp(f, p, p),
    "jacrev": lambda f, *p: jax.jacrev(f, 1)(*p),
    "jacfwd": lambda f, *p: jax.jacfwd(f, 1)(*p),
    "grad of grad": lambda f, *p: jax.grad(jax.grad(total(f)))(*p),
    "hessian": lambda f, *p: jax.hessian(total(f), 1)(*p),
    "linearize": lambda f, *p: linearized(f, *p)(*p),
    "linearize, then jit": lambda f, *p: jax.jit(linearized(f, *p))(*p),
    "linearize, then grad": lambda f, *p: jax.grad(total(linearized(f, *p)), 1)(*p),
    "vjp, then jit": lambda f, *p: jax.jit(jax.vjp(f, *p)[1])(f(*p)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_every_derivative_is_what_jax_makes_of_the_function(name):
    point = jnp.float32(0.7), jnp.asarray(X[:6])
    calls = (lambda *given: call_differentiated(parts, "least", *given)), parts
    found, expected = (TRANSFORMATIONS[name](scored(call), *point) for call in calls)
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_gradient_keeps_no_arrays_alive():
    gradient = jax.grad(total(scored(lambda *given: call_differentiated(parts, "least", *given))))
    counts = []
    for _ in range(3):
        gradient(jnp.float32(0.7), X)
        gc.collect()
        counts.append(len(jax.live_arrays()))
    assert counts[1] == counts[2]


def test_a_function_may_close_over_what_is_differentiated():
    def score(gain):
        return call_differentiated(lambda x: jnp.sin(gain * x), "least", gain * X).sum()

    expected = np.sum(2 * 0.7 * X * np.cos(0.7**2 * X))
    assert jax.grad(score)(0.7) == pytest.approx(expected, rel=1e-4)


def test_only_bare_derivatives_take_this_way():
    seen = []

    def look(x):
        seen.append(is_only_differentiated(x, X, jnp.sin))
        return x.sum()

    jax.grad(look)(X)
    jax.jit(jax.grad(look))(X)
    jax.vmap(jax.grad(look))(X)
    jax.grad(jax.checkpoint(look))(X)
    assert seen == [True, False, False, False]


@eqx.filter_value_and_grad
def loss(point):
    result = hj.identify(*point)
    return jnp.sum(result.error[100:] ** 2) + result.dependency_map.mean()


def point_at(x, y):
    options = {"features": hj.features.BoucWen()}
    if np.isnan(y).any():  # Gaps are another program, which need not be so large.
        options = {"detector": hj.detectors.Fixed()}
    model = hj.Harmonium(8, 4, 2, max_sources=1, **options)
    return model, jnp.asarray(x, float), jnp.asarray(y, float)


@pytest.mark.parametrize("gap", [slice(0), slice(150, 160)], ids=["whole", "with a gap"])
def test_identify_has_the_same_gradient_with_jit_and_without(gap):
    y = np.convolve(np.tanh(X), [1, 0.5], "same") + 0.1 * X[::-1]
    y[gap] = np.nan
    found, expected = (ravel_pytree(f(point_at(X, y)))[0] for f in (loss, eqx.filter_jit(loss)))
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-3 * abs(expected[1:]).max())


@pytest.mark.parametrize("level", [1e-5, 1.0])
def test_the_gradient_is_finite_on_silence(level):
    x, pause = level * X, np.arange(len(X)) // 100 % 2
    for pair in ((0 * x, 0 * x), (0 * x, x), (x, 0 * x), (pause * x, pause * x)):
        chex.assert_tree_all_finite(loss(point_at(*pair)))
