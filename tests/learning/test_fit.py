import json
import os
import subprocess
import sys
from pathlib import Path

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
    with jax.numpy_dtype_promotion("strict"):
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


SHARDED = """
import json, jax, harmonium_jax as hj
from harmonium_jax.fitting import losses
from tests.learning.test_fit import ADAM, QUICK, X, Y, Saturation, small

shares, plain = [], losses.METHODS["least_squares"]
def spy(model, x, *rest, **options):
    mesh = jax.sharding.get_abstract_mesh()
    shares.append(mesh.size if mesh.manual_axes else 1)
    return plain(model, x, *rest, **options)
losses.METHODS["least_squares"] = spy
options = {"optimizer": ADAM, "steps": 3, "devices": jax.devices()}
_, curve = hj.fit(small(Saturation()), X, Y, **options, **QUICK)
print(json.dumps([max(shares), curve.tolist()]))
"""


def test_a_batch_divided_among_devices_trains_as_on_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, "-c", SHARDED], cwd=Path(__file__).parents[2], env=environment
    )
    devices, sharded = json.loads(output)
    assert devices == 2
    _, losses = hj.fit(small(Saturation()), X, Y, optimizer=ADAM, steps=3, **QUICK)
    np.testing.assert_allclose(sharded, losses, atol=0.01)


class Normalized(Saturation):
    def __init__(self):
        super().__init__()
        self.level = nnx.BatchStat(jnp.array(1.0))

    def step(self, state, x):
        return super().step(state, x / self.level[...])


def test_accumulated_steps_train_parameters_and_no_statistic_under_strict_promotion():
    optimizer = optax.MultiSteps(ADAM, every_k_schedule=2)
    with jax.numpy_dtype_promotion("strict"):
        model, losses = hj.fit(
            small(Normalized()), X[0], Y[0], optimizer=optimizer, steps=6, **QUICK
        )
    assert losses[0] == losses[1] > losses[2] == losses[3] > losses[4]
    assert model.features.drive[...] > 2.5
    assert model.features.level[...] == 1


def test_marquardt_needs_few_steps_and_validation_stops_it_before_it_learns_noise():
    start = small(hj.features.Wiener(12, 33))
    options = {
        "optimizer": "levenberg_marquardt",
        "validation": 0.6,
        "patience": 3,
        "progress": False,
    }
    x, y = X[0, :500], Y[0, :500]
    _, clean = hj.fit(start, x, y, steps=8, **options)
    assert clean["training"][-1] < clean["training"][0] - 20

    noisy = y + 0.3 * np.random.default_rng(1).normal(size=500)
    model, curves = hj.fit(start, x, noisy, **options)
    best = int(curves["validation"].argmin())
    assert len(curves["validation"]) == best + 4
    assert curves["training"][-1] < curves["training"][best]
    _, again = hj.fit(model, x, noisy, steps=1, **options)
    np.testing.assert_allclose(again["validation"][0], curves["validation"][best], atol=0.01)

    _, spoilt = hj.fit(start, x, np.r_[noisy[:200], -noisy[200:]], steps=2, **options)
    np.testing.assert_allclose(spoilt["training"], curves["training"][:2], atol=0.01)
    assert spoilt["validation"][0] > 3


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
        ({"validation": 0.001}, "raise it"),
        ({"optimizer": "levenberg_marquardt", "method": "adaptive"}, "least_squares"),
        ({"steps": 0}, "steps"),
        ({"optimizer": optax.adam}, "optimizer"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.fit(**({"model": small(hj.features.Play()), "x": X[0], "y": Y[0]} | changes))
