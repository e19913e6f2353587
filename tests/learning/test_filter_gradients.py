"""Every filter's gradient, in float32: after a silent start, and beside finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import harmonium_jax as hj

BANK = hj.Filterbank(16, 4, "hann")
NAMES = [name for name in hj.filters.__all__ if hasattr(getattr(hj.filters, name), "frozen_taps")]
X, NOISE, DIRECTION = np.random.default_rng(0).normal(size=(3, 1200))


@jax.jit
@jax.value_and_grad
def loss(step, filter, x, y, direction, first):
    target = BANK.analyze(y)
    output = hj.filters.run(filter, BANK.analyze(x + step * direction), target, 3)[1]
    error = (target - output.estimate)[:-4]
    return jnp.where(
        jnp.arange(len(error)) < first, 0, (error.real**2 + error.imag**2).T.mean(0)
    ).mean()


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"AbstractFilter"}))
def test_the_gradient_can_be_trusted(name):
    filter = getattr(hj.filters, name)()
    for start, length in (0, 201), (0, 303), (1e-8, 202), (1e-6, 200), (1e-5, 250):
        x = np.where(np.arange(len(X)) < length, start * X, X)
        y = lfilter([0, 1, 0.5], 1, x) + 0.01 * NOISE
        assert abs(loss(0.0, filter, x, y, np.ones_like(x), 200)[1]) < 1, start

    y = lfilter([0, 1, 0.5], 1, X + 0.1 * DIRECTION) + 0.01 * NOISE
    for first in 0, 200:
        steps = -2e-4, 0.0, 2e-4
        below, here, above = np.array(
            [loss(each, filter, X, y, DIRECTION, first) for each in steps]
        )
        assert here[1] == pytest.approx((above[0] - below[0]) / 4e-4, rel=0.01)
