"""Gradients outside `jit`, through the whole of `identify`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import harmonium_jax as hj

X = np.random.default_rng(0).standard_normal(300, np.float32)


def test_a_bare_gradient_agrees_with_finite_differences_and_is_finite_on_silence():
    y = np.convolve(X, [1, 0.5], "same").astype(np.float32) + 0.3 * X[::-1]
    model = hj.Harmonium(8, 4, 2, max_sources=1, detector=hj.detectors.Fixed())
    loss = jax.value_and_grad(lambda x, y: jnp.sum(hj.identify(model, x, y).error[100:] ** 2))
    direction = 0.01 * X[::-1]
    above, below = (loss(X + step, y)[0] for step in (direction, -direction))
    np.testing.assert_allclose(loss(X, y)[1] @ direction, (above - below) / 2, rtol=0.01)
    pause, gap = np.float32(np.arange(len(X)) // 100 % 2), np.where(abs(X) > 2, np.nan, y)
    for pair in ((0 * X, 0 * y), (0 * X, y), (X, 0 * y), (pause * X, pause * y), (X, gap)):
        chex.assert_tree_all_finite(loss(*pair))


@pytest.mark.parametrize("detector", [hj.detectors.Fixed, hj.detectors.Network])
def test_with_one_channel_a_gradient_of_the_error_holds_no_frozen_model(detector):
    model = hj.Harmonium(8, 4, 2, max_sources=1, detector=detector())

    def program(field):
        gradient = jax.grad(lambda x: jnp.sum(field(hj.identify(model, x, X), x) ** 2))
        return jax.jit(gradient).lower(X).as_text()

    # Only the frozen model and its statistics use real transforms.
    assert "IRFFT" in program(lambda result, x: hj.simulate(model, result.state, x))
    assert "IRFFT" not in program(lambda result, x: result.error)
