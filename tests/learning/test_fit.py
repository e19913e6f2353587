import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.signal
from flax import nnx

import harmonium_jax as hj
from harmonium_jax.fitting.least_squares import residual_energy
from harmonium_jax.fitting.losses import _admit, _systematic_sample
from harmonium_jax.fitting.parameters import apply, select

X = scipy.signal.lfilter([0.1], [1, -0.9], np.random.default_rng(0).normal(size=(2, 2000)))
Y = scipy.signal.lfilter([1, 0.5], 1, np.tanh(6 * X))
QUICK = {"method": "least_squares", "progress": False}
ADAM = optax.adam(0.2)


class Saturation(nnx.Module):
    def __init__(self, drive=2.0):
        self.drive = nnx.Param(jnp.array(drive, float))

    def init(self, num_channels):
        return ()

    def step(self, state, x):
        return state, jnp.tanh(self.drive[...] * x) + 0 * jnp.sqrt(self.drive[...])


def small(features=None, **options):
    options = {"max_sources": 2, "detector": hj.detectors.Fixed(), "window": "hann"} | options
    return hj.Harmonium(8, 1, 2, features=features, **options)


def test_the_defaults_recover_a_hysteresis_through_the_adaptive_filter(capsys):
    y, y_new = (hj.systems.convolve(hj.systems.bouc_wen(x), [1.0, 0.5]) for x in X)
    start = small(hj.features.BoucWen(alpha=0.1, beta=0.4, zeta=0.1))
    model, losses = hj.fit(start, X[0], y)
    found = model.features
    np.testing.assert_allclose([found.alpha, found.beta, found.zeta], [0.3, 1, 0.5], rtol=0.1)
    assert losses[-1] < losses[0] - 10
    assert start.features.beta == np.float32(0.4)
    assert 0 < model.filter.forgetting <= 1
    assert "Fitting" in capsys.readouterr().err
    frozen = hj.simulate(model, hj.identify(model, X[0], y).state, X[1])
    assert hj.metrics.modeling_error(y_new, y_new - frozen) < -30


def test_a_flax_front_end_learns_from_a_batch_with_any_optimizer():
    start = small(Saturation())
    model, losses = hj.fit(start, X, Y, optimizer=ADAM, steps=60, **QUICK)
    assert losses.shape == (60,)
    assert model.features.drive[...] == pytest.approx(6, rel=0.05)
    assert start.features.drive[...] == 2
    _, sharded = hj.fit(start, X, Y, optimizer=ADAM, steps=3, devices=jax.devices(), **QUICK)
    np.testing.assert_allclose(sharded, losses[:3], atol=0.01)


def test_divergence_is_reported():
    downhill = optax.stateless(lambda gradient, _: jax.tree.map(lambda g: 0 * g - 0.3, gradient))
    with pytest.raises(ValueError, match="unstable"):
        hj.fit(small(Saturation(-1.0)), X, Y, optimizer=downhill, **QUICK)
    with pytest.warns(RuntimeWarning, match="learning rate"):
        model, losses = hj.fit(small(Saturation(1.0)), X, Y, optimizer=downhill, **QUICK)
    assert np.isfinite(losses).all()
    assert model.features.drive[...] == 1


def test_a_front_end_trains_at_any_level():
    for level in (1e-5, 3e4):
        start = small(hj.features.Wiener(1, 17))
        model, losses = hj.fit(start, level * X[0], level * Y[0], steps=30, **QUICK)
        assert model.features.scale == pytest.approx(level * abs(X[0]).max())
        assert losses[-1] < -35 < losses[0] - 10


def test_the_detector_trains_only_if_asked():
    start = hj.Harmonium(8, 4, 4, max_sources=1, detector=hj.detectors.Correlation(0.3))
    model, _ = hj.fit(start, X[0], Y[0], train="detector", optimizer=optax.adam(0.002), steps=2)
    assert model.detector.threshold != start.detector.threshold
    assert model.filter.forgetting == start.filter.forgetting
    assert select(start, ("features", "filter")).detector.threshold is None


@pytest.mark.parametrize("coordinate", [-1e3, -2.0, 2.0, 1e3])
@pytest.mark.parametrize(
    "kind", ["LeastSquaresLattice", "KalmanLattice", "Kalman", "DiagonalKalman"]
)
def test_settings_stay_valid_wherever_an_optimizer_goes(kind, coordinate):
    kind = getattr(hj.filters, kind)
    start = small(hj.features.Stack(hj.features.Play(), hj.features.BoucWen()), filter=kind())
    parameters = select(start, ("features", "filter"))
    assert eqx.tree_equal(apply(parameters, start), start)
    model = apply(jax.tree.map(lambda p: p + coordinate, parameters), start)
    kind(**vars(model.filter))  # The constructor checks every range.
    assert model.features.parts[0].widths.min() > 0
    assert model.features.parts[1].beta > 0


def test_least_squares_agrees_with_numpy():
    generator = np.random.default_rng(1)
    *sources, target = generator.normal(size=(3, 60)) + 1j * generator.normal(size=(3, 60))
    rows = np.stack([np.roll(s, lag) for s in sources for lag in range(4)], axis=1)[5:]
    expected = np.linalg.lstsq(rows, target[5:])[1][0]
    energy = jax.jit(residual_energy, static_argnums=(2, 3))(np.stack(sources), target, 4, 5)
    assert energy == pytest.approx(expected, rel=1e-4)


def test_a_sample_of_bands_stands_for_them_all():
    sizes = 1 / np.arange(1, 257) ** 1.5
    bands, weights = _systematic_sample(sizes, 32)
    assert len(set(bands)) == 32
    assert weights @ sizes[bands] == pytest.approx(sizes.sum(), rel=0.02)


def test_a_front_end_that_the_detector_dropped_gets_the_weakest_slot():
    sources, gates = np.array([3, 2, 4]), np.array([[1.0, 0.1, 0.5]])
    _admit(sources, gates, band=3, channels=range(1, 2), bins=8)
    assert sources.tolist() == [3, 11, 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": None}, "Harmonium"),
        ({"y": Y[0, 1:]}, "same length"),
        ({"y": Y}, "batch"),
        ({"y": Y[0, :, None]}, "batch"),
        ({"x": [X[0], X[1, 1:]], "y": [Y[0], Y[1, 1:]]}, "common length"),
        ({"x": X[0] * np.nan}, "x holds NaN"),
        ({"x": X[0, :5], "y": Y[0, :5]}, "longer"),
        ({"train": "features.gamma"}, "features.widths"),
        ({"train": ()}, "selects no"),
        ({"train": "detector", "method": "adaptive"}, "detector"),
        ({"train": "filter", "method": "least_squares"}, "filter"),
        ({"method": "newton"}, "method"),
        ({"steps": 0}, "steps"),
        ({"optimizer": optax.adam}, "optimizer"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.fit(**({"model": small(hj.features.Play()), "x": X[0], "y": Y[0]} | changes))
