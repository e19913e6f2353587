"""`hj.filters.run` and `hj.filters.detect`, on what the filterbank gives."""

import jax
import numpy as np
import pytest

import harmonium_jax as hj

BANK, KALMAN = hj.Filterbank(8, 4), hj.filters.DiagonalKalman()
X = np.random.default_rng(0).standard_normal((800, 2), np.float32)
Y = np.pad(0.5 * X[:, 1], (8, 0))[:800]  # The second channel, two frames late.


@pytest.fixture(scope="module")
def spectra():
    return np.asarray(BANK.analyze(X)), np.asarray(BANK.analyze(Y))


def test_it_is_a_loop_of_steps_and_can_go_on(spectra):
    x, y = (each[:20] for each in spectra)
    state, expected, step = KALMAN.init(3, 2, 4), [], jax.jit(type(KALMAN).step)
    for frame in zip(x, y, strict=True):
        state, output = step(KALMAN, state, *frame)
        expected.append(output.estimate)
    middle, first = hj.filters.run(KALMAN, x[:10], y[:10], 3)
    end, second = hj.filters.run(KALMAN, x[10:], y[10:], 3, middle)
    np.testing.assert_allclose(np.r_[first.estimate, second.estimate], expected, atol=1e-4)
    np.testing.assert_allclose(KALMAN.taps(end), KALMAN.taps(state), atol=1e-4)


def test_the_detector_scores_the_taps_that_the_filter_finds(spectra):
    taps = KALMAN.taps(hj.filters.run(KALMAN, *spectra, 3)[0])
    scores = hj.filters.detect(hj.detectors.Correlation(0.6), *spectra, 3)
    np.testing.assert_array_equal(scores > 0.5, np.abs(taps) > 0.25)
    assert np.all(scores[2, 1] > 0.5)


def test_its_gradient_agrees_with_a_finite_difference(spectra):
    x, y = spectra[0][:40, 1], spectra[1][:40]

    @jax.jit
    @jax.value_and_grad
    def loss(relaxation):
        kalman = hj.filters.DiagonalKalman(relaxation=relaxation)
        error = y - hj.filters.run(kalman, x, y, 3)[1].estimate
        return (error.real**2 + error.imag**2).sum()

    (below, _), (_, gradient), (above, _) = np.array([loss(each) for each in (0.59, 0.6, 0.61)])
    assert gradient == pytest.approx((above - below) / 0.02, rel=0.03)


def test_bad_arguments_are_named(spectra):
    x, y = spectra
    with pytest.raises(ValueError, match=r"pass \(frames, sources, bands\)"):
        hj.filters.run(KALMAN, x.T, y, 3)
    with pytest.raises(ValueError, match="num_stages=0"):
        hj.filters.run(KALMAN, x, y, 0)
    with pytest.raises(ValueError, match="state"):
        hj.filters.run(KALMAN, x, y, 3, KALMAN.init(4, 2, 4))
    with pytest.raises(TypeError, match="pass an instance"):
        hj.filters.run(hj.filters.Kalman, x, y, 3)
    with pytest.raises(ValueError, match="at least num_stages=3"):
        hj.filters.detect(hj.detectors.Correlation(), x[:2], y[:2], 3)
