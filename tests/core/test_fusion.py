"""The helpers that steer XLA must give the values and derivatives of the plain formulas,
and must still steer it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import harmonium_jax as hj
from harmonium_jax._internal import scan
from harmonium_jax._internal.fusion import materialize, materialize_gradient, multiply
from harmonium_jax._internal.numerics import sum_before, sum_first, sum_through
from harmonium_jax._internal.stacked import Stacked, dot


def stacked_dot(left, right):
    return dot(Stacked(left), Stacked(right).conj(), 0).power()


def complex_dot(left, right):
    terms = Stacked(left).join() * Stacked(right).join().conj()
    return jnp.abs(terms.sum(axis=0)) ** 2


CASES = {
    "stacked": (stacked_dot, complex_dot, [(2, 1, 2, 5), (2, 3, 2, 5)]),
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


def compiled_step(filter, sources=3):
    """Also returns how many times over it does the arithmetic that was written."""
    state = jax.eval_shape(lambda: filter.init(20, sources, 32))
    frame = np.ones((sources, 32), np.complex64)
    lowered = jax.jit(lambda *given: type(filter).step(*given)).lower(
        filter, state, frame, frame[0]
    )
    compiled = lowered.compile()
    return compiled, compiled.cost_analysis()["flops"] / lowered.cost_analysis()["flops"]


def count_kernels(compiled):
    return compiled.as_text().count(" fusion(")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the hints are for the CPU")
@pytest.mark.parametrize("name", ["LeastSquaresLattice", "DiagonalKalman"])
def test_the_hints_keep_xla_from_repeating_work(name, monkeypatch):
    filter = getattr(hj.filters, name)()
    assert compiled_step(filter)[1] < 1.25
    # This is an XLA that sees through the hints. If it passes the bar, they are no longer needed.
    monkeypatch.setattr(jax.lax, "optimization_barrier", lambda value: value)
    assert compiled_step(filter)[1] > 1.4


def test_the_lattice_has_few_kernels_however_many_its_sources():
    few, many = (compiled_step(hj.filters.LeastSquaresLattice(), size)[0] for size in (3, 32))
    assert count_kernels(few) < 65
    assert count_kernels(many) < 100


def test_a_gradient_stores_all_states_only_within_the_budget(monkeypatch):
    hops, state = np.linspace(0, 1, 400, dtype=np.float32), np.ones(1000, np.float32)

    def step(state, hop):
        return jnp.sin(state + hop), state.mean()

    def gradient(budget):
        monkeypatch.setattr(scan, "STATE_BUDGET", budget)
        function = jax.grad(lambda hops: scan.scan_hops(step, state, hops, 390)[1].sum())
        compiled = jax.jit(function).lower(hops).compile()
        return compiled(hops), compiled.memory_analysis().temp_size_in_bytes / state.nbytes

    (within, all_states), (beyond, few_states) = map(gradient, 390 * state.nbytes - np.arange(2))
    np.testing.assert_allclose(within, beyond, rtol=1e-4)
    assert not within[389:].any()
    assert all_states >= 390
    assert few_states < 80


@pytest.mark.parametrize(("length", "budget"), [(1, 0), (3, 0), (50, 10**6), (50, 0), (700, 0)])
def test_a_periodic_update_runs_as_if_each_step_checked_for_it(length, budget, monkeypatch):
    monkeypatch.setattr(scan, "STATE_BUDGET", budget)
    hops = np.linspace(0, 1, length, dtype=np.float32)

    def step(state, hop):
        return (jnp.sin(state[0] + hop), state[1] - 1), state[0]

    def update(state):
        return -state[0], jnp.int32(6)

    def checking_step(state, hop):
        state, output = step(state, hop)
        return scan.run_if(state[1] == 0, update, state), output

    def outcomes(step, *periodic):
        def score(hops, countdown, count):
            state, outputs = scan.scan_hops(step, (hops[0], countdown), hops, count, *periodic)
            return outputs.sum() + state[0], (state, outputs)

        each = jax.vmap(jax.grad(score, has_aux=True), (None, 0, 0))
        return jax.tree.leaves(
            jax.jit(each)(hops, np.int32([1, 4, 6]), length - np.int32([0, 1, 0]))
        )

    found = outcomes(step, scan.Periodic(update, lambda state: state[1], 6))
    for ours, expected in zip(found, outcomes(checking_step), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5)
