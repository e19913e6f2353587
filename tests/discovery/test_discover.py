import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import harmonium_jax as hj
from benchmarks.discovery_generated import KINDS, draw

X, X_NEW, NOISE, OTHER = np.random.default_rng(0).normal(size=(4, 2000))


def discover(x, y, **options):
    return hj.discover(x, y, progress=False, **options)


def noisy(y):
    return y + 0.003 * y.std() * np.random.default_rng(1).normal(size=y.shape)


def error(y, estimate):
    return 10 * np.log10(np.mean(np.abs(y - np.asarray(estimate)) ** 2) / np.var(y))


def resonance(x):
    return scipy.signal.lfilter([0, 0.2, 0.1], [1, -1.7, 0.9], x, axis=0)


def saturating(x):
    return 3 + resonance(np.tanh(2 * x))


@pytest.fixture(scope="module")
def found():
    return discover(X, noisy(saturating(X)))


@pytest.mark.parametrize("kind", KINDS)
def test_each_structure_is_named_and_simulated(kind):
    x, y, x_new, y_new = draw(kind, 1)
    found = discover(x, y)
    assert found.structure == KINDS[kind][1]
    assert found.warnings == ()
    assert error(y_new, found.simulate(x_new)) < (-35 if found.structure else -45)


def test_the_table_shows_every_candidate(found):
    assert found.validation_error == pytest.approx(-50.5, abs=1.5)
    assert found.linear.structure == ()
    assert error(saturating(X_NEW), found.linear.simulate(X_NEW)) > -15
    assert "* input curve" in str(found)
    assert len(str(found).splitlines()) == len(found.candidates) + 3 > 5
    for family in ("one lag", "two lags", "poles", "ARX", "FIR"):
        assert any(each.description.startswith(family) for each in found.candidates)
    assert found.warnings == ()


def test_simulate_works_under_jit_vmap_and_grad(found):
    x = jnp.asarray(X_NEW[:200])
    plain = found.simulate(x)
    with jax.numpy_dtype_promotion("strict"):
        batch = jax.jit(jax.vmap(found.simulate))(np.stack([x, x]))
    np.testing.assert_allclose(batch[1], plain, atol=1e-4)
    slope = jax.jit(jax.grad(lambda gain, found: found.simulate(gain * x)[50]))(1.0, found)
    expected = (saturating(1.001 * X_NEW) - saturating(0.999 * X_NEW))[50] / 0.002
    assert slope == pytest.approx(expected, abs=0.03)


def test_earlier_input_or_first_outputs_set_the_state(found):
    x, y = X_NEW[500:560], saturating(X_NEW)[500:560]
    assert error(y, found.simulate(x)) > -20
    assert error(y, found.simulate(x, earlier_input=X_NEW[:500])) < -40
    assert error(y, found.simulate(x, first_outputs=y[:5])) < -35


def test_a_saved_model_is_the_same(found, tmp_path):
    hj.save(tmp_path / "found.hj", found)
    loaded = hj.load(tmp_path / "found.hj")
    assert str(loaded) == str(found)
    np.testing.assert_array_equal(loaded.simulate(X_NEW), found.simulate(X_NEW))


def test_its_model_follows_a_change_online_and_can_be_fitted(found):
    y = scipy.signal.lfilter([0.7, 0.2], 1, saturating(X_NEW))
    assert error(y, found.simulate(X_NEW)) > -10
    assert error(y[1000:], hj.identify(found.model, X_NEW, y).estimate[1000:]) < -25
    options = {"train": "features.parts.1", "optimizer": "levenberg_marquardt", "max_bands": 4}
    _, losses = hj.fit(found.model, X, resonance(np.tanh(X)), steps=3, progress=False, **options)
    assert losses[-1] < losses[0] - 3


def test_frequency_responses_agree_with_scipy():
    frequencies, response = hj.frequency_response(discover(X, noisy(resonance(X))), sample_rate=8.0)
    expected = scipy.signal.freqz([0, 0.2, 0.1], [1, -1.7, 0.9], frequencies, fs=8.0)[1]
    np.testing.assert_allclose(response, expected, atol=0.01)

    model = hj.Harmonium(16, 2, 12, window="blackman", detector=hj.detectors.Fixed(), max_sources=1)
    state = hj.identify(model, X, scipy.signal.lfilter([0, 1, -0.5], 1, X)).state
    frequencies, response = hj.frequency_response(model, state)
    expected = scipy.signal.freqz([0, 1, -0.5], 1, frequencies, fs=1)[1]
    np.testing.assert_allclose(response, expected, atol=0.03)
    assert hj.plot.response(model, state).lines[0].get_ydata()[-1] == pytest.approx(3.5, abs=0.3)


def test_an_output_that_leads_is_simulated_in_its_place():
    found = discover(X[:-40], noisy(resonance(X)[40:]))
    assert (found.structure, found.lead) == ((), 39)
    assert error(resonance(X_NEW)[140:], found.simulate(X_NEW)[100:-40]) < -45


@pytest.mark.parametrize("y", [5 + NOISE[:600], np.cumsum(NOISE[:300]), np.full(600, 2.0)])
def test_an_unrelated_output_finds_nothing(y):
    with pytest.warns(UserWarning, match="does not explain"):
        found = discover(X[: len(y)], y)
    assert "Nothing was found" in str(found)
    assert found.structure == ()
    assert found.validation_error > -0.2
    np.testing.assert_allclose(found.simulate(X_NEW), y.mean(), rtol=1e-5)


def test_several_moving_records_of_tables_with_gaps():
    pandas = pytest.importorskip("pandas")

    def system(x):
        return np.column_stack([resonance(x[:, 0]) + x[:, 1], 1e-4 * resonance(x[:, 1]) + 1e-3])

    x = np.round(1000 * np.column_stack([X, OTHER])).astype(np.int16)
    y = system(x / 1000)
    y += 0.003 * y.std(axis=0) * np.column_stack([NOISE, NOISE[::-1]])
    y[np.random.default_rng(2).random(y.shape) < 0.05] = np.nan
    inputs = [pandas.DataFrame(x[a:b]).astype("Int16") for a, b in ((100, 700), (900, 2000))]
    inputs[1].iloc[300, 0] = pandas.NA
    found = discover(inputs, [pandas.DataFrame(y[100:700]), np.ma.masked_invalid(y[900:])])
    assert found.structure == ()
    x_new = np.column_stack([X_NEW, NOISE])
    for expected, simulated in zip(system(x_new).T, found.simulate(1000 * x_new).T, strict=True):
        assert error(expected, simulated) < -45


def test_a_complex_amplifier():
    def system(x):
        return scipy.signal.lfilter(
            [1j, 0.3 - 0.2j], 1, x * np.exp(0.2j * abs(x) ** 2) / (1 + 0.2 * abs(x) ** 2)
        )

    x, x_new = X + 1j * OTHER, 0.9 * (X_NEW + 1j * NOISE)
    found = discover(x, noisy(system(x)) + 0.003j * NOISE)
    assert found.structure == ("input curve",)
    assert error(system(x_new), found.simulate(x_new)) < -35


def test_copies_of_a_channel_count_once_and_the_search_repeats_itself(found):
    y = noisy(saturating(X))
    doubled = discover(np.c_[X, X], np.c_[y, y])
    assert doubled.candidates == found.candidates
    expected = np.tile(found.simulate(X_NEW), (2, 1)).T
    np.testing.assert_allclose(doubled.simulate(np.c_[X_NEW, X_NEW]), expected, atol=1e-4)


def test_a_short_record_that_begins_with_a_step():
    found = discover(5 + X[:300], noisy(resonance(5 + X[:300])))
    assert found.structure == ()
    assert error(resonance(5 + X_NEW), found.simulate(5 + X_NEW)) < -40


def test_a_spent_time_budget_still_gives_a_linear_model(capsys):
    found = hj.discover(X, saturating(X), time_budget=1e-6)
    assert {each.structure for each in found.candidates} == {()}
    assert found.validation_error < -5
    assert "Discovering" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, X[1:], "same length"),
        ([X, X], [X], "2 records"),
        (X[:50], X[:50], "at least 100"),
        (X, X * np.nan, "0 known"),
        (np.stack([X, X]), X, "2000 channels"),
        ([X, np.c_[X, X]], [X, X], "unequal numbers"),
        (X.astype(str), X, "numbers"),
    ],
)
def test_bad_data_is_named(x, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        discover(x, y)


def test_simulate_names_a_wrong_input(found):
    with pytest.raises(ValueError, match=r"shape \(samples,\)"):
        found.simulate(np.c_[X, X])
    with pytest.raises(TypeError, match="complex"):
        found.simulate(1j * X)
    with pytest.raises(ValueError, match="fewer"):
        found.simulate(X[:5], first_outputs=X)
