import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal

import harmonium_jax as hj
from benchmarks.truth import warped
from harmonium_jax.features import drift

N = 32_000
WHITE, NOISE = np.random.default_rng(0).standard_normal((2, N))
X = scipy.signal.sosfilt(scipy.signal.butter(8, 0.7, output="sos"), WHITE).astype(np.float32)
MODEL = hj.Harmonium(
    32,
    8,
    12,
    window="hann",
    detector=hj.detectors.Fixed(),
    features=hj.features.Warp(120, 60),
    adapt=True,
)


def decibels(y, error):
    return 10 * np.log10(np.var(error) / np.var(y))


@pytest.mark.parametrize("rate", [0.03, -0.02])
def test_a_sine_is_delayed_up_to_the_bounds_in_any_chunks(rate):
    warp = eqx.tree_at(lambda w: w.rate, hj.features.Warp(50, 30.5), np.float32(rate))
    time, state, pieces = np.arange(2000), warp.init(1), []
    for piece in np.sin(1.3 * time).reshape(8, -1, 1):
        state, output = jax.jit(hj.features.Warp.step)(warp, state, piece)
        pieces.append(output[:, 0])
    delay = np.clip(30.5 + rate * time, 0, 50)
    accurate = (time > 70) & ((delay >= 8) | (delay == 0))
    expected = np.sin(1.3 * (time - delay))
    np.testing.assert_allclose(np.concatenate(pieces)[accurate], expected[accurate], atol=1e-3)


@pytest.mark.parametrize("rate", [3e-3, -4.37e-4])
def test_the_search_finds_a_rate_between_its_steps(rate):
    y = warped(X, rate, 100).astype(np.float32)
    found, height = jax.jit(drift.find_rate, static_argnums=2)(X, y + NOISE, 128)
    assert found == pytest.approx(rate, abs=6e-6)
    assert jax.jit(drift.find_rate, static_argnums=2)(X, NOISE, 128)[1] < drift.CHANCE < height


@pytest.mark.parametrize("rate", [20e-6, 0.5 / 343, -0.5 / 343, 0])
def test_a_rate_is_learned_saved_and_simulated(rate, tmp_path):
    y = scipy.signal.lfilter([0.5, 0.3, -0.2], 1, warped(X, rate, 90))
    result = hj.identify(MODEL, X, y + 1e-3 * NOISE)
    warp = MODEL.front_end(result.state)
    assert decibels(y, result.error[N // 2 :]) < -30
    assert decibels(y, y - hj.simulate(MODEL, result.state, X)) < -30
    assert warp.rate == pytest.approx(rate, abs=1e-6 if rate else 0)
    hj.save(tmp_path / "warp.hj", warp)
    assert eqx.tree_equal(hj.load(tmp_path / "warp.hj"), warp)


def test_a_delay_beyond_the_bound_is_refused():
    with pytest.raises(ValueError, match="at most max_delay"):
        hj.features.Warp(10, delay=11)
