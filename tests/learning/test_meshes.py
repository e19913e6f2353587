"""JAX's own ways of sharding, and its strict promotion of types."""

import jax
import numpy as np
import pytest

import harmonium_jax as hj
from tests.learning import mesh_process
from tests.learning.test_sharding import run_together


def test_every_way_of_sharding_agrees_with_plain_vmap():
    [reports] = run_together([["tests.learning.mesh_process"]], num_devices=4)
    assert len(reports) == 47
    assert [(name, off) for name, off in reports if isinstance(off, str) or not off < 1e-4] == []


def test_devices_that_differ_from_the_mesh_are_refused():
    mapped = hj.sharded_vmap(abs, devices=[jax.devices()[0]] * 2)
    mesh = jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="leave devices out"):
        mapped(np.ones(2))


FRONT_END = hj.features.Stack(
    hj.features.Play(), hj.features.Polynomial(), hj.features.Wiener(), hj.features.Recurrent()
)


def other_parts(setting, x):
    filters = hj.filters
    model = hj.Harmonium(8, 4, 2, features=FRONT_END, detector=hj.detectors.Correlation(setting))
    frame = x[:2].astype(complex)
    for filter in (filters.KalmanLattice(), filters.Kalman(), filters.DiagonalKalman()):
        filter.frozen_taps(filter.step(filter.init(2, 1, 2), frame[None], frame)[0])
    room = hj.systems.room_response(jax.random.key(0), 0.01)
    y = hj.systems.convolve(hj.systems.speech_like(jax.random.key(0), len(x)), room)
    return hj.identify(model, hj.systems.modulate(x), y).error


def layers(setting, x):
    block = hj.Layer(8, 4, 2, filter=hj.filters.BlockLeastSquares(setting))
    nlms, lattice = hj.Layer(8, 4, 2, filter=hj.filters.NLMS()), hj.filters.ParallelLattice(setting)
    lattice.frozen_taps(lattice.init(2, 2, 4))
    return hj.Layer(8, 4, 2)(x, x) + nlms(x, x) + block(x, x, np.ones((25, 4)))


@pytest.mark.parametrize(
    "function", [mesh_process.everything, mesh_process.echo, other_parts, layers]
)
def test_strict_promotion_is_obeyed(function):
    with jax.numpy_dtype_promotion("strict"):
        output = jax.eval_shape(function, mesh_process.SETTING, mesh_process.X[0])
    assert output.dtype == np.float32


def test_plain_calls_work_under_a_mesh():
    x = np.random.default_rng(0).standard_normal(2100)
    with jax.set_mesh(jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Explicit,))):
        model = hj.Harmonium(8, 4, 2, features=hj.features.BoucWen(beta=0.1, zeta=0.0), adapt=True)
        result = hj.identify(model, x, 2 * x)
        np.testing.assert_allclose(hj.simulate(model, result.state, x), 2 * x, atol=0.02)
