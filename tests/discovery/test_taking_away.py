"""The state space, the printed paths and the predictor, against python-control and SciPy."""

import dataclasses
from pathlib import Path

import control
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import harmonium_jax as hj
from benchmarks import random_plants
from harmonium_jax.discovery.results.linearization import System, reduce
from tests.discovery.plants import discover, lag, steps

X, X_NEW, NOISE, NEW_NOISE = np.random.default_rng(0).normal(size=(4, 2000))
PLANT = control.tf([0.2, 0.1], [1, -1.5, 0.7, 0, 0], 0.02)
FREQUENCIES = np.geomspace(0.1, 150, 40)


def plant(x):
    return scipy.signal.lfilter([0, 0, 0, 0.2, 0.1], [1, -1.5, 0.7], x)


def response(system):
    if isinstance(system, scipy.signal.StateSpace):
        system = control.ss(system.A, system.B, system.C, system.D, system.dt)
    return system(np.exp(1j * FREQUENCIES * system.dt))


@pytest.fixture(scope="module")
def found():
    y = 7 + 30 * plant(np.tanh(X)) + 0.02 * NOISE
    return discover(100 * X, y, sample_rate=50, structures=["input curve"])


@pytest.mark.parametrize("at", [0.0, 80.0])
def test_the_state_space_is_the_plant_times_the_curves_slope(found, at):
    system, expected = found.linearize(at=at), response(PLANT) * 0.3 / np.cosh(at / 100) ** 2
    assert system.dt == 0.02
    assert np.abs(response(system) - expected).max() < 0.02 * np.abs(expected).max()
    smaller = found.linearize(at=at, order=2)
    assert len(smaller.A) == 2
    gains = [control.ss(s.A, s.B, s.C, s.D, s.dt).dcgain() for s in (system, smaller)]
    assert gains[1] == pytest.approx(gains[0], rel=1e-4)


def test_a_resonance_is_read_in_hertz(found):
    (path,), ((frequency, *_), (damping, *_), _) = (
        found.paths,
        control.damp(control.tf(1, [1, -1.5, 0.7], 0.02), False),
    )
    assert path.dead_time == pytest.approx(0.06)
    assert path.gain == pytest.approx(0.45, rel=0.02)
    np.testing.assert_allclose(path.resonances, [(frequency / (2 * np.pi), damping)], rtol=0.01)
    assert "resonance at 3.9" in str(found)


def test_lags_and_integrators_are_read_in_seconds():
    random = np.random.default_rng(1)
    x = np.c_[steps(random, 2000), steps(random, 2000)]
    y = 3 * lag(x[:, 0], 20, 5) - lag(x[:, 1], 6, 1) + 0.005 * NOISE
    first, second = discover(x, y, sample_rate=0.5, structures=()).paths
    np.testing.assert_allclose(
        [first.gain, first.dead_time, *first.time_constants], [3, 10, 40], rtol=0.02
    )
    np.testing.assert_allclose(
        [second.gain, second.dead_time, *second.time_constants], [-1, 2, 12], rtol=0.02
    )
    found = discover(X, 0.1 * np.cumsum(lag(X, 5)) + 0.002 * NOISE, sample_rate=10, structures=())
    (path,) = found.paths
    np.testing.assert_allclose(
        [path.integrators, path.gain, *path.time_constants], [1, 1, 0.5], rtol=0.02
    )
    assert np.abs(np.linalg.eigvals(found.linearize(order=2).A) - 1).min() < 1e-6


def test_reduction_errs_within_the_bounds_of_the_hankel_singular_values():
    random = np.random.default_rng(2)
    a = np.diag([0.95, 0.8, 0.5, -0.3, 0.1]) + np.triu(0.1 * random.normal(size=(5, 5)), 1)
    full = control.ss(a, random.normal(size=(5, 1)), random.normal(size=(1, 5)), 0, 0.02)
    gramians = (
        scipy.linalg.solve_discrete_lyapunov(a, full.B @ full.B.T),
        scipy.linalg.solve_discrete_lyapunov(a.T, full.C.T @ full.C),
    )
    values = np.sort(np.sqrt(np.linalg.eigvals(gramians[0] @ gramians[1]).real))
    small = control.ss(*reduce(System(full.A, full.B, full.C, full.D), 2), 0.02)
    assert small.nstates == 2
    assert values[2] / 2 < np.abs(response(small) - response(full)).max() <= 2 * values[:3].sum()


def test_linearize_warns_just_outside_the_trained_range(found):
    with pytest.warns(UserWarning, match="beyond the trained range"):
        found.linearize(at=105 * X.max())


def test_a_resonance_that_the_error_hides_is_not_reported(found):
    (path,) = dataclasses.replace(found, noise=found.noise + 100).paths
    assert path.resonances == ()


def test_a_gains_interval_is_that_of_least_squares():
    x = steps(np.random.default_rng(3), 600)
    y = 3 * lag(x) + 0.1 * NOISE[:600]
    (path,) = (found := discover(x, y, structures=())).paths
    model = lambda x, gain, time, offset: gain * lag(x, time) + offset  # noqa: E731
    doubt = scipy.optimize.curve_fit(model, x, y, [3, 12, 0])[1][0, 0] ** 0.5
    low, high = path.gain_interval
    assert (low + high) / 2 == pytest.approx(path.gain)
    assert 1.5 * doubt < (high - low) / 2 < 3 * doubt
    assert f"(90%: {low:.4g} to {high:.4g})" in str(found)


def test_a_gains_interval_allows_for_a_structure_that_is_too_simple():
    case = random_plants.draw(9080)  # Three lags, under a slow load that hides one.
    (path,) = discover(case.x, case.y, structures=()).paths
    assert path.gain_interval[0] < case.gain < path.gain_interval[1]


def test_a_model_from_an_older_file_has_no_interval():
    (path,) = hj.load(Path(__file__).parents[1] / "files/version_3.hj")["discovery"][0].paths
    assert path.gain_interval is None
    assert path.gain == pytest.approx(1, abs=0.1)


def test_a_data_frame_is_matched_by_name_if_it_has_the_names():
    x = pytest.importorskip("pandas").DataFrame({"steam": X[:600], "feed": X_NEW[:600]})
    y = lag(x.steam) - 3 * lag(x.feed) + 0.01 * NOISE[:600]
    found, swapped = discover(x, y, structures=()), x[["feed", "steam"]]
    expected = found.simulate(x.to_numpy())
    np.testing.assert_array_equal(found.simulate(swapped.assign(other=1.0)), expected)
    np.testing.assert_array_equal(found.simulate(x.set_axis(["feed", "b"], axis=1)), expected)
    np.testing.assert_array_equal(found.predict(swapped, y), found.predict(x, y))


def test_a_carrier_has_no_operating_point():
    found = discover(X, X * np.sin(0.4 * np.arange(2000)) + 0.01 * NOISE, structures=["carrier"])
    with pytest.raises(ValueError, match="carrier changes with time"):
        found.linearize(at=1.0)
    assert "From input" not in str(found)


@pytest.mark.parametrize("ahead", [1, 4])
def test_prediction_leaves_only_what_the_noise_model_cannot_know(ahead):
    y, y_new = (
        plant(x) + 0.05 * scipy.signal.lfilter([1], [1, -0.9], e)
        for x, e in ((X, NOISE), (X_NEW, NEW_NOISE))
    )
    found = discover(X, y, structures=())
    predicted = found.predict(X_NEW, y_new, steps=ahead)
    unknowable = 0.05 * scipy.signal.lfilter(0.9 ** np.arange(ahead), 1, NEW_NOISE)
    assert np.std(y_new - predicted - unknowable) < 0.2 * unknowable.std()

    x, y = (np.float32(each[:60]) for each in (X_NEW, y_new))
    y[20] = np.nan
    batch = jax.jit(jax.vmap(lambda x, y: found.predict(x, y, ahead)))(
        np.stack([x, x]), np.stack([y, y])
    )
    np.testing.assert_allclose(batch[1], found.predict(x, y, ahead), atol=1e-5)
    slopes = jax.grad(lambda y: found.predict(x, y, ahead)[50])(y)
    assert not slopes[51 - ahead :].any()
    assert slopes.sum() == pytest.approx(0.9**ahead, abs=0.06)


def test_wrong_arguments_are_named(found):
    with pytest.raises(ValueError, match="equally many"):
        found.predict(X, X[1:])
    with pytest.raises(ValueError, match="steps"):
        found.predict(X, X, steps=0)
    with pytest.raises(ValueError, match="one finite number"):
        found.linearize(at=[1, 2])
    with pytest.raises(ValueError, match="sample_rate"):
        hj.discover(X, X, sample_rate=0)
