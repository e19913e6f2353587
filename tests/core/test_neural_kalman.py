"""What `NeuralKalman` does beyond the contract in test_filters.py."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import harmonium_jax as hj
from harmonium_jax._internal.weights import shipped, write_weights
from tests.core.test_filters import complex_noise, decibels, delay_lines, system
from tests.files.saved_files import assert_same

KALMAN = hj.filters.NeuralKalman()


def error_of(filter, x, y, stages=5):
    return y - np.asarray(hj.filters.run(filter, x, y, stages)[1].estimate)


class Steady(nnx.Module):
    """A user's controller, with no memory and the same controls for every band and frame."""

    def __init__(self, count=7):
        self.controls = nnx.Param(jnp.zeros((count, 1)))

    def init(self, num_bands):
        return None

    def step(self, memory, cues, loudness):
        return memory, self.controls[...] + 0 * cues[:1]


def test_neutral_controls_give_the_documented_equations():
    x, y, _ = system(0.1, stages=3, sources=1)
    x, y = x[:30, :, :1], y[:30, :1]
    found = y - error_of(hj.filters.NeuralKalman(Steady(), taper=0.25, process_noise=0), x, y, 3)

    relaxation, shrinking, reopening, drift = 1 / (1 + np.exp([-0.7, 9, 9, 6]))
    prior = np.array([4, 2, 1]) / 7
    taps, variance, expected = np.zeros(3, complex), prior, []
    source = usual_source = usual_target = noise = 0
    for line, target in zip(delay_lines(x, 3)[..., 0, 0], y[:, 0], strict=True):
        expected.append(taps @ line)
        source += 0.1 * (abs(line[0]) ** 2 - source)
        activity = source / (source + usual_source)
        usual_source += 0.01 * activity * (source - usual_source)
        usual_target += 0.01 * activity * (abs(target) ** 2 - usual_target)
        coupling = usual_target / usual_source
        noise += 0.4 * (abs(target - taps @ line) ** 2 - noise)
        gain = coupling * variance / (coupling * variance @ abs(line) ** 2 + noise)
        taps = taps * (1 - activity * shrinking)
        taps = taps + 2 * relaxation * gain * line.conj() * (target - taps @ line)
        variance = variance * np.maximum(1 - gain * abs(line) ** 2, 0.05)
        variance = variance + activity * drift * abs(taps) ** 2 / coupling
        variance = np.minimum(variance + activity * reopening * (prior - variance), 1)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-3)


def test_it_follows_a_change_sooner_than_the_hand_tuned_filter():
    (x, first, _), taps = system(0.01), system(0, seed=1)[2]
    second = np.einsum("lmsb,msb->lb", delay_lines(x), taps)
    y = np.r_[first[:1000], second[1000:]]
    learned, tuned = (error_of(each, x, y) for each in (KALMAN, hj.filters.DiagonalKalman()))
    after = slice(1040, 1100)
    assert decibels(learned[after], y[after]) < decibels(tuned[after], y[after]) - 5


def test_a_loud_disturbance_does_not_undo_it():
    x, y, taps = system(0.01)
    y[-200:] += 10 * complex_noise(np.random.default_rng(1), 200, 3)
    assert decibels(KALMAN.taps(hj.filters.run(KALMAN, x, y, 5)[0]) - taps, taps) < -12


@pytest.mark.parametrize("scales", [(1e-4, 1e-4), (3e4, 3e4), (1e-4, 3e4), (100, 0.01)])
def test_levels_do_not_matter(scales):
    x, y, _ = system(0.1)
    usual, scaled = error_of(KALMAN, x, y), error_of(KALMAN, scales[0] * x, scales[1] * y)
    assert decibels(scaled / scales[1] - usual, usual) < -40


@pytest.mark.parametrize(("stages", "sources", "most"), [(1, 1, -35), (40, 1, -28), (3, 8, -35)])
def test_sizes_that_it_never_trained_on(stages, sources, most):
    x, y, _ = system(0.01, stages=stages, sources=sources)
    assert decibels(error_of(KALMAN, x, y, stages)[-200:], y[-200:]) < most


def test_taps_outlast_a_silence():
    x, y, taps = system(0.01)
    state = hj.filters.run(KALMAN, x, y, 5)[0]
    noise = 0.01 * complex_noise(np.random.default_rng(1), *y.shape)
    noise[:5] = np.einsum("lmsb,msb->lb", delay_lines(np.r_[x, 0 * x[:5]])[-5:], taps)
    for target in (noise, noise[::-1] * (np.arange(1500) < 1000)[:, None]):
        state = hj.filters.run(KALMAN, 0 * x, target, 5, state)[0]
    np.testing.assert_allclose(KALMAN.taps(state), taps, atol=0.05)


def test_the_gradient_to_a_controller_is_right_and_finite_on_silence():
    x, y, _ = system(0.1, stages=2, sources=1)

    @jax.jit
    @jax.value_and_grad
    def loss(controller, x, y):
        error = y - hj.filters.run(hj.filters.NeuralKalman(controller), x, y, 2)[1].estimate
        return (error.real**2 + error.imag**2).mean()

    def moved(step):
        return jax.tree.map(lambda leaf, slope: leaf + step * slope, KALMAN.controller, gradient)

    gradient = loss(KALMAN.controller, x[:12], y[:12])[1]
    length = np.sqrt(sum(np.sum(np.square(leaf)) for leaf in jax.tree.leaves(gradient)))
    above, below = (loss(moved(step / length), x[:12], y[:12])[0] for step in (1e-3, -1e-3))
    assert (above - below) / 2e-3 == pytest.approx(length, rel=0.05)
    for pair in ((0 * x, y), (x, 0 * y), (0 * x, 0 * y)):
        slopes = loss(KALMAN.controller, *(each[:12] for each in pair))[1]
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_it_is_saved_with_its_state_and_with_a_users_controller(tmp_path):
    pooled = hj.filters.NeuralKalman(hj.filters.Controller(3, 2, True, key=jax.random.key(1)))
    shipped_ones = KALMAN, KALMAN.init(2, 1, 3), pooled
    hj.save(tmp_path / "shipped.hj", shipped_ones)
    assert_same(hj.load(tmp_path / "shipped.hj"), shipped_ones)

    fresh = hj.filters.NeuralKalman(Steady())
    own = jax.tree.map(lambda leaf: leaf + 0.5, fresh)
    hj.save(tmp_path / "own.hj", own)
    assert eqx.tree_equal(hj.load(tmp_path / "own.hj", like=fresh), own)

    write_weights(tmp_path / "pooled.npz", pooled.controller)
    assert_same(hj.filters.NeuralKalman(weights=tmp_path / "pooled.npz"), pooled)


def test_the_weights_are_small():
    assert shipped("harmonium_jax.filters", "controller.npz").stat().st_size < 100_000


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="weights="):
        hj.filters.NeuralKalman("controller.npz")
    with pytest.raises(ValueError, match="pass one of them"):
        hj.filters.NeuralKalman(Steady(), weights="controller.npz")
    with pytest.raises(ValueError, match="for another network"):
        hj.filters.NeuralKalman(weights=shipped("harmonium_jax.echo", "suppressor.npz"))
    with pytest.raises(ValueError, match=r"must return \(memory, \(7, bands\)\)"):
        error_of(hj.filters.NeuralKalman(Steady(4)), *system(0)[:2])
