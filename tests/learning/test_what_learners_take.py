"""The cells of the table in docs/learning.md. Those of `discover` are read before its search."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import harmonium_jax as hj
from harmonium_jax.discovery.data.intake import as_numbers

X = np.random.default_rng(0).normal(size=600)
Y, LOST = np.tanh(2 * X), np.arange(600) % 37 == 30
QUICK = {"optimizer": optax.adam(0.1), "steps": 30, "progress": False}


class Saturation(eqx.Module):
    drive: float
    power: int = 1

    def init(self, num_channels):
        return ()

    def step(self, state, x):
        return state, jnp.tanh(self.drive * x) ** self.power


def small(features=None, **options):
    return hj.Harmonium(4, 4, 1, features=features, detector=hj.detectors.Fixed(), **options)


def with_gaps(form):
    if form == "pandas":
        frame = pytest.importorskip("pandas").DataFrame({"y": np.where(LOST, np.nan, Y)})
        return frame.astype("Float64").astype(object)
    if form == "masked":
        return np.ma.masked_array(Y, LOST)
    return [form if lost else value for lost, value in zip(LOST, Y, strict=True)]


@pytest.mark.parametrize("form", [np.nan, np.inf, None, "masked", "pandas"])
def test_every_learner_knows_a_missing_sample(form):
    y = with_gaps(form)
    assert hj.identify(small(), X, y).invalid_samples == LOST.sum()
    np.testing.assert_array_equal(np.isnan(as_numbers(y, "y")).ravel(), LOST)
    if form != "pandas":  # To `fit`, a column is a batch.
        with pytest.raises(ValueError, match="method='identify'"):
            hj.fit(small(), X, y, method="adaptive")


def test_fit_trains_a_named_python_float_through_gaps():
    x, y = np.where(np.roll(LOST, 9), np.nan, X), with_gaps(np.nan)
    model, losses = hj.fit(small(Saturation(1.0)), x, y, train="features.drive", **QUICK)
    assert model.features.drive == pytest.approx(2, abs=0.1)
    assert model.features.power == 1
    assert losses.min() < losses[0] - 6


def test_a_python_float_that_is_not_named_is_a_constant():
    with pytest.raises(ValueError, match="float arrays of features, and there are none"):
        small(Saturation(1.0), adapt=True)
    warned = pytest.warns(UserWarning, match=r"train=\('features.drive',\)")
    with warned, pytest.raises(ValueError, match="selects no float array"):
        hj.fit(small(Saturation(1.0)), X, Y, train="features")


def test_a_front_end_that_gives_nan():
    broken = Saturation(jnp.array(np.nan))
    result = hj.identify(small(broken), X, X)
    assert result.invalid_samples == len(X)
    assert hj.metrics.modeling_error(X[300:], result.error[300:]) < -30


@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.int8, 2**7), (np.int16, 2**15), (np.int32, 2**31), (np.int64, 1)]
)
def test_narrow_integers_are_pcm_except_to_discover(dtype, unit):
    counts = (20 * X).astype(dtype)
    result = hj.identify(small(), X, counts)
    np.testing.assert_allclose((result.estimate + result.error) * float(unit), counts, atol=1e-3)
    np.testing.assert_array_equal(as_numbers(counts, "y"), counts)


ENTRIES = {
    "analyze": hj.Filterbank(8, 4).analyze,
    "step": lambda x: small().step(small().init(), x[:4], X[:4]),
    "metrics": lambda x: hj.metrics.modeling_error(x, X),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_integers_that_jax_may_have_narrowed_get_a_warning(name):
    with pytest.warns(UserWarning, match="scaled as PCM.*pass floats"):
        jax.eval_shape(ENTRIES[name], np.sign(X).astype(int))


def test_only_doubtful_integers_get_the_warning():
    analyze, signs = ENTRIES["analyze"], np.sign(X).astype(int)
    with pytest.warns(UserWarning, match="pass floats"):
        analyze(jnp.asarray(signs))
    with warnings.catch_warnings(action="error"):
        analyze(signs)
        analyze(jnp.asarray(signs * 2**30))
        jax.eval_shape(analyze, signs.astype(np.int16))
