"""The helpers that steer XLA must give the values and derivatives of the plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from harmonium_jax._internal.fusion import materialize, materialize_gradient, multiply
from harmonium_jax._internal.numerics import sum_before, sum_first, sum_through

CASES = {
    "materialize": (materialize, lambda x: x, [(3, 5)]),
    "materialize_gradient": (materialize_gradient, lambda x: x, [(3, 5)]),
    "outer product": (multiply, jnp.multiply, [(3, 1, 5), (1, 4, 5)]),
    "two short axes": (multiply, jnp.multiply, [(1, 1, 5), (2, 3, 5)]),
    "a long axis": (multiply, jnp.multiply, [(9, 5), (1, 5)]),
    "sum_first": (sum_first, lambda x: x.sum(axis=0), [(3, 5)]),
    "sum_before": (sum_before, lambda x, s: x.cumsum(axis=0) - x + s[None], [(28, 2, 5), (2, 5)]),
    "sum_through": (sum_through, lambda x: x.cumsum(axis=0), [(7, 5)]),
    "a long sum": (sum_through, lambda x: x.cumsum(axis=0), [(131, 5)]),
}


@pytest.mark.parametrize(("ours", "plain", "shapes"), CASES.values(), ids=list(CASES))
def test_values_and_derivatives_are_those_of_the_plain_formula(ours, plain, shapes):
    random = np.random.default_rng(0)
    batch = [random.standard_normal((2, *shape), np.float32) for shape in shapes]

    def derivatives(function):
        def one(*arguments):
            gradient = jax.grad(lambda given: jnp.sin(function(*given)).sum())
            curvature = jax.jvp(gradient, (arguments,), (arguments,))
            return jax.jvp(function, arguments, arguments), curvature

        return jax.tree.leaves(jax.jit(jax.vmap(one))(*batch))

    for found, expected in zip(derivatives(ours), derivatives(plain), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_materialize_passes_infinities():
    values = np.array([np.inf, -np.inf, 1e-30], np.float32)
    np.testing.assert_array_equal(jax.jit(materialize)(values), values)
