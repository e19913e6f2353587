"""The derivative that a gradient outside `jit` takes. JAX's own rules are the oracle."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
