"""`explain` fits the responses anew, so a fresh state serves, and no filter needs to compile."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal
from matplotlib.figure import Figure

import harmonium_jax as hj
from benchmarks.truth import warped
from harmonium_jax.explanation.regression import Branch, Fit, standardize

N = 16_000
WHITE, OTHER, NOISE = np.random.default_rng(0).standard_normal((3, N))
X = scipy.signal.sosfilt(scipy.signal.butter(8, 0.7, output="sos"), WHITE)
X /= X.std()
TIME = np.arange(N)
TAIL = np.r_[3, NOISE[:399]] * np.exp(-np.arange(400) / 60)


def explain(x, y, features=None, noise=0.01):
    model = hj.Harmonium(32, 16, 4, detector=hj.detectors.Fixed(), features=features)
    state = model.init(1 if np.ndim(x) == 1 else x.shape[1])
    return hj.explain(model, state, x, y + noise * np.nanstd(y) * NOISE)


def late(signal, lag):
    return np.pad(signal, (lag, 0))[:N]


def level(part, whole):
    return 10 * np.log10(part.var() / whole.var())


def moving(rate, max_delay=100, delay=20):
    return eqx.tree_at(lambda w: w.rate, hj.features.Warp(max_delay, delay), np.float32(rate))


def test_each_folds_filters_are_numpys_least_squares():
    signals, counted = standardize(np.stack([WHITE, WHITE + OTHER])[:, :900]), TIME[:900] >= 5
    branch = Branch(signals, 5)
    fit = Fit.start(late(WHITE, 2)[:900] + 1e-2 * NOISE[:900], counted).refit([branch], 1e-9)
    rows = np.stack([*(np.roll(s, lag) for s in signals for lag in range(5)), np.ones(900)], 1)
    for fold, taps in zip(fit.folds, fit.taps[branch], strict=True):
        expected = np.linalg.lstsq(rows[fold], fit.target[fold])[0][:-1]
        np.testing.assert_allclose(taps.ravel(), expected, atol=3e-4)


def test_a_weak_harmonic_is_listed_and_an_absent_one_is_not():
    square = 0.02 * late(X**2, 31)
    y = late(X, 7) + square + 5
    shown = explain(X, y, hj.features.Polynomial(3))
    assert [(p.channel, p.shift, p.delay) for p in shown.paths] == [(0, 0, 7), (1, 0, 31)]
    np.testing.assert_allclose(shown.channels, [0, level(square, y), -np.inf], atol=0.5)
    assert shown.paths[1].level == pytest.approx(level(square, y), abs=0.5)
    assert shown.unexplained == pytest.approx(-40, abs=0.3)
    assert not shown.notes
    assert "input^2, delay 31 samples" in str(shown)


def test_a_channel_counts_beyond_those_before_it_and_a_stand_in_is_no_path():
    x = np.c_[WHITE, WHITE + OTHER]
    shown = explain(x, late(x[:, 1], 3), noise=0.2)
    np.testing.assert_allclose(shown.channels, [-3.2, -3.2], atol=0.3)
    assert [(p.channel, p.delay, round(p.level)) for p in shown.paths] == [(1, 3, 0)]


def test_a_shift_in_the_map_is_a_path():
    map = np.eye(16, 32) + sum(np.roll(np.eye(16, 32), shift, 1) for shift in (-8, 8, 4))
    model = hj.Harmonium(32, 16, 4, detector=hj.detectors.Fixed(map))
    y = X + 0.05 * late(X * np.sin(np.pi / 2 * TIME), 40) + 0.01 * NOISE
    _, shifted = hj.explain(model, model.init(), X, y).paths
    assert (shifted.channel, shifted.shift, shifted.delay) == (0, 0.25, 40)
    assert shifted.level == pytest.approx(-29, abs=0.5)


def test_a_carrier_shifts_its_input():
    y = late(X * np.sin(2 * np.pi * 0.0123 * TIME), 9)
    (path,) = explain(X, y, hj.features.Carriers(2, frequencies=[0.3, 0.0123])).paths
    assert (path.channel, path.shift, path.delay) == (0, pytest.approx(0.0123), 9)


def test_a_long_response_is_reported_and_is_not_taken_for_a_curve():
    x = np.asarray(hj.systems.speech_like(jax.random.key(0), N), float)
    shown = explain(x, np.convolve(x, TAIL)[:N], hj.features.Polynomial(3))
    assert [path.channel for path in shown.paths] == [0]
    assert np.isneginf(shown.channels[1:]).all()
    assert shown.unexplained > -25
    (note,) = shown.notes
    assert 16 <= int(note.split("raise num_stages to ")[1].rstrip(".")) <= 40


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (np.roll(X, -40), "leads the input by about 40 samples"),
        (X + late(X, 300), "num_stages to 32"),
        (late(np.tanh(X), 5), "Curve()"),
        (np.tanh(scipy.signal.lfilter([1], [1, -0.9], X)), "Wiener"),
        (X * (1 + 0.2 * np.sin(0.1 * TIME)), "shifted by 0.01591"),
        (X * (1 + TIME / N), "slow change"),
        (warped(X, 20e-6, 30), "Warp"),
        (warped(X, -1e-3, 40), "Warp"),
        (np.asarray(hj.systems.bouc_wen(X, beta=0.3, zeta=0.1)), "BoucWen"),
        (late(X, 60) + 300, None),
        (OTHER, None),
        (np.cumsum(OTHER), None),
    ],
)
def test_what_the_model_lacks_is_named(y, words):
    notes = explain(X, y).notes
    assert any(words in note for note in notes) if words else not notes


def test_noise_has_no_paths():
    shown = explain(X, OTHER, hj.features.Polynomial(4))
    assert (shown.paths, round(shown.unexplained)) == ((), 0)
    assert "nothing" in str(shown)
    assert hj.plot.explanation(shown, ax=Figure().subplots()).has_data()


def test_a_periodic_input_is_not_taken_for_a_lead():
    x = np.resize(WHITE[:50], N)
    assert not explain(x, np.tanh(9 * x)).notes


def test_a_moving_path_is_not_also_a_still_one():
    shown = explain(X, warped(X, 50e-6, 30), moving(50e-6))
    assert [(path.channel, path.delay) for path in shown.paths] == [(1, 30)]
    assert not shown.notes


@pytest.mark.parametrize("learned", [0, 130e-6])
def test_a_wrong_rate_is_put_right_and_reported(learned):
    y = np.convolve(moved := warped(X, 80e-6, 30), 0.2 * TAIL)[:N] + moved
    shown = explain(X, y, moving(learned))
    assert [(path.channel, path.delay, round(path.level)) for path in shown.paths] == [(1, 30, 0)]
    assert any("delay changes by 80 ppm" in note for note in shown.notes)


@pytest.mark.parametrize("rate", [-2e-4, 2e-4])
def test_a_moving_path_is_found_beside_a_still_one(rate):
    weak = 0.3 * warped(X, rate, 50)
    shown = explain(X, y := late(X, 5) + weak, moving(0))
    assert [(path.channel, path.delay) for path in shown.paths] == [(0, 5), (1, 50)]
    assert shown.paths[1].level == pytest.approx(level(weak, y), abs=0.5)


def test_a_still_path_before_a_warps_delay_is_no_moving_one():
    shown = explain(X, late(X, 5), moving(0))
    assert ([path.channel for path in shown.paths], shown.notes) == ([0], ())


def test_a_shift_that_the_model_lacks_is_still_a_path():
    shifted = 0.1 * X * np.sin(0.1 * TIME)
    _, path = explain(X, X + shifted).paths
    assert (path.channel, path.shift) == (0, pytest.approx(0.05 / np.pi, abs=1e-5))
    assert path.level == pytest.approx(level(shifted, X), abs=0.5)


def test_a_distortion_of_one_loud_moment_is_listed():
    x = X * np.where((TIME > 4200) & (TIME < 5600), 1, 0.03)
    y = np.convolve(x + 0.05 * x**3, TAIL[:50])[:N]
    assert [p.channel for p in explain(x, y, hj.features.Polynomial(3), 0.1).paths] == [0, 2]


@pytest.mark.parametrize(
    ("rate", "words"),
    [(1e-3, "of 25 at sample 15000"), (-1e-3, "of 0 at sample 10000")],
)
def test_a_warp_at_its_bound_is_reported(rate, words):
    notes = explain(X, warped(X, rate, 30), moving(rate, 25, 10)).notes
    assert any(words in note for note in notes)


def test_gaps_and_a_wild_sample_are_left_out():
    x, y = X.copy(), late(X, 7) + 0.01 * NOISE
    x[5000:5010], y[OTHER > 1.5], y[np.flatnonzero(OTHER < 0)[900]] = np.nan, np.nan, -9999
    assert explain(x, y, noise=0).unexplained == pytest.approx(-40, abs=0.5)


def test_what_cannot_be_explained_is_refused():
    with pytest.raises(ValueError, match="nothing to explain"):
        explain(X, np.ones(N))
    with pytest.raises(ValueError, match="same length"):
        explain(X[1:], X)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda x: explain(x, X), X)


def test_the_figure_puts_each_path_at_its_delay_and_level():
    shown = explain(X, late(X, 8) + 0.1 * late(X**2, 32), hj.features.Polynomial(2))
    ax = hj.plot.explanation(shown, sample_rate=16_000, ax=Figure().subplots())
    dots = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o"]
    np.testing.assert_allclose(dots, [[0.5, 0], [2, -17]], atol=0.3)
