"""Gradients outside `jit`, through the whole of `identify`."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import harmonium_jax as hj

X = np.random.default_rng(0).standard_normal(300, np.float32)


@eqx.filter_value_and_grad
def loss(point):
    result = hj.identify(*point)
    return jnp.sum(result.error[100:] ** 2) + result.dependency_map.mean()


def point_at(x, y):
    model = hj.Harmonium(8, 4, 2, max_sources=1, features=hj.features.BoucWen())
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


@pytest.mark.parametrize("detector", [hj.detectors.Fixed, hj.detectors.Network])
def test_a_gradient_of_the_error_holds_no_frozen_model(detector):
    model = hj.Harmonium(8, 4, 2, max_sources=1, detector=detector())

    def program(field):
        gradient = jax.grad(lambda x: jnp.sum(field(hj.identify(model, x, X), x) ** 2))
        return jax.jit(gradient).lower(X).as_text()

    # Only the record and its solver use real transforms.
    assert "IRFFT" in program(lambda result, x: hj.simulate(model, result.state, x))
    assert "IRFFT" not in program(lambda result, x: result.error)
