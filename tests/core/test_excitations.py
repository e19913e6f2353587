"""The frozen model on dull inputs, offsets and gaps, against the plant itself."""

import jax
import numpy as np
import pytest
from scipy import signal

import harmonium_jax as hj
from benchmarks import excitations
from harmonium_jax.model.frozen import invariant

MODEL = hj.Harmonium(32, 16, 15)
LENGTH = 8000
X, X_NEW, NOISE = np.random.default_rng(0).standard_normal((3, LENGTH))
SMOOTH = signal.sosfilt(signal.butter(6, 0.1, output="sos"), X)
DISTANCE = np.abs((np.arange(32) - np.arange(16)[:, None] + 16) % 32 - 16)


def plant(x):
    return signal.lfilter([0, 0.1, 0.08], [1, -1.5, 0.7], x)


def modulate(x):
    return x * np.resize([0, 1, 0, -1], len(x))


def decibels(y, estimate):
    return 10 * np.log10(np.mean((y - np.asarray(estimate, float)) ** 2) / y.var())


def frozen(x, y, x_new, y_new, model=MODEL):
    return decibels(y_new[300:], hj.simulate(model, hj.identify(model, x, y).state, x_new)[300:])


@pytest.mark.parametrize("excitation", excitations.EXCITATIONS)
@pytest.mark.parametrize("channels", [1, 2])
def test_a_random_plant_is_found(excitation, channels):
    cases = [excitations.draw_case(8 * channels + n, excitation, MODEL, channels) for n in range(8)]
    errors = [excitations.frozen_error(MODEL, case) for case in cases]
    # A logarithmic sweep barely excites a resonance at its very end.
    assert np.median(errors) < -30
    assert max(errors) < (0 if excitation == "logarithmic sweep" else -30)


@pytest.mark.parametrize("name", ["KalmanLattice", "Kalman", "DiagonalKalman", "NeuralKalman"])
def test_every_filter_is_safe(name):
    filter = getattr(hj.filters, name)()
    model = hj.Harmonium(16, 8, 8, filter=filter, detector=hj.detectors.Fixed())
    for excitation in ("held binary", "linear sweep", "multisine"):
        assert excitations.frozen_error(model, excitations.draw_case(1, excitation, model)) < -30


@pytest.mark.parametrize("x", [np.eye(1, LENGTH)[0], np.ones(LENGTH)], ids=["impulse", "step"])
def test_a_response_from_rest_is_enough(x):
    assert frozen(x, plant(x), X_NEW, plant(X_NEW)) < -30


def test_little_is_predicted_where_nothing_was_excited():
    high = signal.sosfilt(signal.butter(12, 0.6, "high", output="sos"), X_NEW)
    state = hj.identify(MODEL, SMOOTH, np.pad(SMOOTH, (60, 0))[:LENGTH] + 0.03 * NOISE).state
    assert np.std(hj.simulate(MODEL, state, high)) < 0.3 * high.std()


@pytest.mark.parametrize("system", [plant, modulate])
def test_taps_are_what_simulate_runs(system):
    state, bank = hj.identify(MODEL, X, system(X)).state, MODEL.filterbank
    spectra, taps = np.asarray(bank.analyze(np.pad(X_NEW, (0, 64)))), np.asarray(MODEL.taps(state))
    bins = np.pad(np.concatenate([spectra, spectra[:, ::-1].conj()], axis=1), [(14, 0), (0, 0)])
    output = sum(bins[14 - lag : len(bins) - lag] @ taps[..., lag].T for lag in range(15))
    expected = bank.synthesize(output.astype(np.complex64), LENGTH)
    np.testing.assert_allclose(hj.simulate(MODEL, state, X_NEW), expected, atol=1e-3)


@pytest.mark.parametrize(
    "x",
    [SMOOTH, signal.chirp(np.arange(LENGTH), 0, LENGTH, 0.5), np.resize(X[:64], LENGTH)],
    ids=["oversampled", "swept", "periodic"],
)
def test_a_linear_system_has_a_diagonal_map_and_no_spike_at_the_end(x):
    result = hj.identify(MODEL, x, plant(x))
    assert np.asarray(result.dependency_map)[:, DISTANCE > 1].max() == 0
    assert np.asarray(result.dependency_map)[:, DISTANCE == 0].max() > 0.5
    assert np.abs(result.error[-32:]).max() < 0.1 * plant(x).std()


@pytest.mark.parametrize("system", [plant, modulate])
@pytest.mark.parametrize(("before", "after"), [(0, 0.2), (0, 20), (50, 300)])
def test_the_operating_point_is_learned_online(system, before, after):
    y, y_new = system(X) + after, system(X_NEW) + after
    result = hj.identify(MODEL, X + before, y)
    assert decibels(y[4000:], result.estimate[4000:]) < -30
    assert decibels(y_new[300:], hj.simulate(MODEL, result.state, X_NEW + before)[300:]) < -30


def test_a_simulation_rests_at_the_operating_point():
    state = hj.identify(MODEL, X + 50, plant(X) + 300).state
    np.testing.assert_allclose(hj.simulate(MODEL, state, np.full(100, 50.0)), 300, atol=0.05)


@pytest.mark.parametrize("system", [plant, modulate])
@pytest.mark.parametrize(
    "lost",
    [NOISE > 1.64, np.arange(LENGTH) < 2000, np.abs(np.arange(LENGTH) - 6000) < 700],
    ids=["scattered", "first", "gap"],
)
def test_missing_samples_are_not_learned_from(system, lost):
    y = system(X) + 3
    result = hj.identify(MODEL, X, np.where(lost, np.nan, y))
    masked = hj.identify(MODEL, X, np.ma.masked_array(np.where(lost, -999, y), lost)[:, None])
    np.testing.assert_array_equal(result.estimate, masked.estimate)
    assert result.invalid_samples == lost.sum()
    assert not np.asarray(result.error)[lost].any()
    error = decibels(system(X_NEW)[300:] + 3, hj.simulate(MODEL, result.state, X_NEW)[300:])
    assert error < (-30 if system is plant else -25)  # Gaps slow the search for a map.


def test_copies_of_a_channel_change_nothing():
    for system in (lambda x: plant(np.tanh(10 * x)), lambda x: modulate(x) + 0.01 * NOISE):
        y, y_new = system(X), system(X_NEW)
        two = frozen(np.c_[X, X], y, np.c_[X_NEW, X_NEW], y_new)
        assert two < frozen(X, y, X_NEW, y_new) + 1


@pytest.mark.parametrize("seed", range(12))
def test_copies_without_noise_are_solved(seed):
    random = np.random.default_rng(seed)
    response, (x, x_new) = random.standard_normal(20), random.standard_normal((2, LENGTH))
    y, y_new = (np.convolve(each, response)[:LENGTH] for each in (x, x_new))
    assert frozen(np.c_[x, 0.3 * x], y, np.c_[x_new, 0.3 * x_new], y_new) < -90


@pytest.mark.parametrize("length", [3000, LENGTH])
def test_a_modulation_is_not_taken_for_a_linear_system(length):
    x, silence = X[:length], np.zeros(20_000)
    assert frozen(x, modulate(x), X_NEW, modulate(X_NEW)) < -30
    x = np.append(X, silence)
    assert frozen(x, modulate(x), X_NEW, modulate(X_NEW)) < -30
    assert frozen(X, modulate(X) + 0.7 * NOISE, X_NEW, modulate(X_NEW)) < -3


def test_a_new_system_at_a_far_lower_level_replaces_the_old():
    faint = 1e-3 * np.tile(np.append(X_NEW, NOISE), 6)
    x, y = np.append(X, faint), np.append(-X, plant(faint))
    assert frozen(x, y, X, plant(X)) < -25


@pytest.mark.parametrize(("gain", "delay"), [(1, 80), (1, 0), (0.3, 48)])
def test_a_shift_of_two_bins_beside_a_linear_path(gain, delay):
    x = np.random.default_rng(1).standard_normal(48_000)
    y = x + gain * np.pad(x * np.sin(np.pi / 8 * np.arange(len(x))), (delay, 0))[: len(x)]
    assert decibels(y[24_000:], hj.identify(MODEL, x, y).estimate[24_000:]) < -50


def test_a_run_with_offsets_and_gaps_can_be_continued():
    x, y = X + 50, np.where(NOISE > 1.64, np.nan, plant(X) + 300)
    whole, state = hj.identify(MODEL, x, y).state, None
    for part in np.split(np.arange(LENGTH), [7, 2051, 4100]):
        state = hj.identify(MODEL, x[part], y[part], state).state
    jax.tree.map(np.testing.assert_allclose, state.monitor, whole.monitor)
    outputs = [hj.simulate(MODEL, each, X_NEW + 50) for each in (state, whole)]
    np.testing.assert_allclose(*outputs, atol=1e-3)


def test_the_error_over_the_variance_ignores_an_offset_and_missing_samples():
    y, error = np.where(NOISE > 2, np.nan, X + 300), 0.1 * X_NEW
    expected = 10 * np.log10(np.mean(error[NOISE <= 2] ** 2) / np.nanvar(y))
    assert hj.metrics.modeling_error(y, error, over="variance") == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("system", [plant, modulate])
@pytest.mark.parametrize(("place", "size"), [(700, 30), (2015, -9999), (4000, 12), (7700, 1e9)])
def test_a_wild_sample_is_counted_and_not_learned_from(system, place, size):
    y, y_new = system(X) + 0.01 * NOISE, system(X_NEW)
    spoiled = y + size * y.std() * (np.arange(LENGTH) == place)
    result = hj.identify(MODEL, X, spoiled)
    assert (result.invalid_samples, result.error[place]) == (1, 0)
    assert frozen(X, spoiled, X_NEW, y_new) < frozen(X, y, X_NEW, y_new) + 3


@pytest.mark.parametrize("seed", range(4))
def test_a_real_peak_is_not_wild(seed):
    random = np.random.default_rng(seed)
    x, time = random.standard_normal(LENGTH), np.arange(LENGTH)
    clicks = 1e-3 * x + (random.uniform(size=LENGTH) < 1e-3) * np.exp(2 * x)
    heavy = random.standard_t(2, LENGTH)
    pairs = (x, x**3), (clicks, np.pad(clicks, (100, 0))[:LENGTH]), (heavy, heavy)
    for pair in (*pairs, (x, np.where(time < 4003 + seed, 1, 100) * plant(x))):
        assert hj.identify(MODEL, *pair).invalid_samples == 0


def test_a_system_that_grows_a_hundredfold_is_followed():
    x = np.random.default_rng(2).standard_normal(4 * LENGTH)
    y = np.where(np.arange(len(x)) < LENGTH - 1, 1, 100) * modulate(x)
    result = hj.identify(MODEL, x, y)
    assert result.invalid_samples <= 1
    assert decibels(y[-LENGTH:], result.estimate[-LENGTH:]) < -40


@pytest.mark.parametrize("offset", [0, 5])
@pytest.mark.parametrize("length", [1600, 4800])
def test_the_frozen_response_is_float64_least_squares(length, offset):
    """Without the prior, which has little to say at this noise."""
    model = hj.Harmonium(8, 8, 3, detector=hj.detectors.Fixed())
    x = np.c_[plant(X), 30 * X_NEW][:length] + offset
    response = np.random.default_rng(3).standard_normal((2, 17)) / [[1], [30]]
    y = sum(map(signal.lfilter, response, (1, 1), x.T)) + 0.03 * NOISE[:length] + offset
    lagged = [np.roll(channel, lag) for channel in x.T for lag in range(17)]
    rows = np.stack([*lagged, np.ones(length)], axis=1)[17:]
    exact = np.linalg.lstsq(rows, y[17:])[0]

    state = hj.identify(model, x, y).state
    found = jax.jit(invariant.solve)(state.record, state.monitor.has_offset)
    difference = rows @ (np.append(found.taps, found.offset) - exact)
    # The noise alone moves the exact solution by this much.
    assert difference.std() < 0.5 * 0.03 * np.sqrt(len(exact) / length)
    assert abs(difference.mean()) < 3 * 0.03 / np.sqrt(length)
