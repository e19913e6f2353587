"""Gradients, tracing, batching and lowering of the whole model."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import harmonium_jax as hj

LENGTH = 300  # The detector runs twice.


def whole_model(forgetting=0.98, beta=0.8):
    lattice = hj.filters.LeastSquaresLattice(forgetting)
    hysteresis = hj.features.BoucWen(beta=beta)
    return hj.Harmonium(8, 4, 2, max_sources=2, filter=lattice, features=hysteresis)


def signals(seed=0):
    x, noise = np.random.default_rng(seed).normal(scale=0.3, size=(2, LENGTH))
    return jnp.asarray(x), jnp.asarray(np.convolve(np.tanh(3 * x), [1, 0.5], "same") + 0.1 * noise)


def score(model, x, y):
    """Depends on the online error and on the frozen model."""
    result = hj.identify(model, x, y)
    return jnp.sum(result.error**2) + jnp.sum((hj.simulate(model, result.state, x) - y) ** 2)


def check_against_finite_differences(function, point, name_of=jax.tree_util.keystr, unused=()):
    """Along one random direction for each name, in both modes. Only `unused` may have no slope."""
    paths, structure = jax.tree.flatten_with_path(point)
    leaves = [np.asarray(leaf, np.float64) for _, leaf in paths]
    names = [name_of(path) for path, _ in paths]

    def flat(leaves):
        return function(jax.tree.unflatten(structure, leaves))

    forward = jax.jit(lambda leaves, direction: jax.jvp(flat, (leaves,), (direction,)))
    gradient = jax.jit(jax.grad(flat))(leaves)
    generator, step, faults = np.random.default_rng(0), 1e-7, {}
    for chosen in dict.fromkeys(names):
        direction = [
            np.asarray((name == chosen) * generator.normal(size=leaf.shape))
            for name, leaf in zip(names, leaves, strict=True)
        ]
        above, below = (
            forward(
                [np.asarray(a + size * d) for a, d in zip(leaves, direction, strict=True)],
                direction,
            )[0]
            for size in (step, -step)
        )
        expected = (above - below) / (2 * step)
        reverse = sum(np.vdot(g, d) for g, d in zip(gradient, direction, strict=True))
        found = [forward(leaves, direction)[1], reverse]
        reached = abs(expected) > 1e-5 or chosen.endswith(unused)
        if not (reached and np.allclose(found, expected, rtol=1e-3, atol=1e-6)):
            faults[chosen] = [float(slope) for slope in (expected, *found)]
    assert not faults, f"finite difference, forward and reverse: {faults}"


def test_the_whole_model_agrees_with_finite_differences():
    def name_of(path):
        name = jax.tree_util.keystr(path)
        return "detector" if "detector" in name else name

    point = whole_model(), *signals()
    with jax.enable_x64():
        # The filter undoes the scale that alpha sets, and mu is only a convention.
        check_against_finite_differences(lambda p: score(*p), point, name_of, ("alpha", "mu"))


def test_the_frozen_taps_agree_with_finite_differences():
    def size(point):
        filter, x, y = point
        frames = (x[::2] + 1j * x[1::2]).reshape(-1, 3, 1), (y[::6] + 1j * y[1::6])[:, None]
        state = jax.lax.scan(lambda old, new: filter.step(old, *new), filter.init(2, 3, 1), frames)
        return jnp.sum(jnp.sin(filter.frozen_taps(state[0]).real))

    point = hj.filters.LeastSquaresLattice(0.98), *signals()
    with jax.enable_x64():
        check_against_finite_differences(size, point)


FILTERS = {
    "kalman_lattice": lambda: hj.filters.KalmanLattice(0.98, 0.99, 1e-3),
    "kalman": lambda: hj.filters.Kalman(0.99, 1e-3, measurement_noise=0.1, prior_variance=1.0),
    "diagonal": lambda: hj.filters.DiagonalKalman(0.99, 1e-3),
}


def filter_error(filter, x, y):
    def step(state, frame):
        state, output = filter.step(state, frame[0][None], frame[1])
        return state, frame[1] - output.estimate

    frames = [(signal[::2] + 1j * signal[1::2]).reshape(-1, 2) for signal in (x, y)]
    errors = jax.lax.scan(step, filter.init(2, 1, 2), frames)[1]
    return jnp.sum(errors.real**2 + errors.imag**2)


@pytest.mark.parametrize("name", FILTERS)
def test_every_setting_of_a_filter_agrees_with_finite_differences(name):
    point = FILTERS[name](), *signals()
    with jax.enable_x64():
        check_against_finite_differences(lambda p: filter_error(*p), point)


def test_the_front_ends_agree_with_finite_differences():
    features, x = hj.features, signals()[0][:70, None]
    front_end = features.Stack(
        features.Play(scale=1.0),
        features.Polynomial(scale=1.0),
        features.Wiener(3, 6, scale=0.5),
        features.Recurrent(2, scale=1.0),
    )
    with jax.enable_x64():
        check_against_finite_differences(
            lambda p: jnp.sum(jnp.sin(p[0].step(p[0].init(1), p[1])[1])), (front_end, x)
        )


@pytest.mark.parametrize("name", FILTERS)
def test_a_filters_gradient_is_finite_on_silence(name):
    gradient = jax.jit(jax.grad(filter_error, (0, 1, 2)))
    x, y = signals()
    pause = jnp.arange(LENGTH) // 100 % 2
    for pair in ((0 * x, 0 * y), (0 * x, y), (x, 0 * y), (pause * x, pause * y)):
        chex.assert_tree_all_finite(gradient(FILTERS[name](), *pair))


@jax.jit
@chex.assert_max_traces(n=1)
def value_and_gradient(model, x, y):
    return jax.value_and_grad(score, (0, 1, 2))(model, x, y)


@pytest.mark.parametrize("level", [1e-5, 1.0])
def test_gradients_are_finite_on_silence(level):
    x, y = (level * signal for signal in signals())
    pause = jnp.arange(LENGTH) // 100 % 2
    for pair in ((0 * x, 0 * y), (0 * x, y), (x, 0 * y), (pause * x, pause * y), (x, y)):
        chex.assert_tree_all_finite(value_and_gradient(whole_model(), *pair))


def test_a_sweep_of_settings_and_signals_agrees_with_a_loop_that_never_retraces():
    settings = np.array([[0.9, 0.5], [0.95, 1.0], [1.0, 2.0]], np.float32)
    x, y = (jnp.stack(part) for part in zip(*map(signals, range(3)), strict=True))
    sweep = jax.jit(jax.vmap(lambda pair, x, y: score(whole_model(*pair), x, y)))(settings, x, y)
    loop = [value_and_gradient(whole_model(*settings[i]), x[i], y[i])[0] for i in range(3)]
    np.testing.assert_allclose(sweep, loop, rtol=1e-2)


def test_identify_and_its_gradient_lower_for_gpu_and_tpu():
    leaves, structure = jax.tree.flatten((whole_model(), *signals()))
    others = hj.features.Stack(hj.features.Wiener(), hj.features.Recurrent(), hj.features.Play())

    def everything(leaves):
        model, x, y = jax.tree.unflatten(structure, leaves)
        extra = others.step(others.init(1), x[:, None])[1].sum()
        return score(model, x, y) + extra + sum(filter_error(f(), x, y) for f in FILTERS.values())

    function = jax.jit(jax.value_and_grad(everything))
    text = jax.export.export(function, platforms=("cuda", "tpu"))(leaves).mlir_module()
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|recv|infeed|outfeed)\b", text)
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution)\b.*", text)
    assert products
    assert [line for line in products if line.count("HIGHEST") != 2] == []
