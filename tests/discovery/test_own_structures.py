import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import harmonium_jax as hj
from tests.discovery.plants import discover, error, steps


class Tank(eqx.Module):
    inflow: float
    outlet: float = eqx.field(metadata=hj.features.POSITIVE)
    area: float = eqx.field(default=2.0, metadata=hj.features.HELD)

    def init(self, num_channels):
        return jnp.zeros(1)  # The root's slope is infinite here.

    def step(self, state, x):
        def advance(level, flow):
            change = self.inflow * flow - self.outlet * jnp.sqrt(jnp.maximum(level, 0))
            return level + change / self.area, level

        return jax.lax.scan(advance, state, x)


def tank(x, level=0.0):
    levels = []
    for flow in x:
        levels.append(level)
        level += (0.012 * flow - 0.3 * level**0.5) / 2
    return np.array(levels)


RANDOM = np.random.default_rng(0)
X, X_NEW = (50 + 40 * steps(RANDOM, 900, 60) for _ in range(2))
Y = tank(X, 3.0) + 0.03 * RANDOM.normal(size=900)


@pytest.fixture(scope="module")
def found():
    return discover(X, Y, structures=[Tank(inflow=0.03, outlet=0.15), "output curve"])


def test_its_parameters_come_back_in_their_units_with_standard_errors(found):
    assert found.structure == ("Tank",)
    assert {each.structure for each in found.candidates} == {(), ("Tank",), ("output curve",)}
    assert found.fitted.area == 2
    assert error(tank(X_NEW), found.simulate(X_NEW)) < -45
    for name, true in (("inflow", 0.012), ("outlet", 0.3)):
        (line,) = [line for line in str(found).splitlines() if line.startswith(f"Tank.{name} =")]
        value, doubt = map(float, line.split("=")[1].split("±"))
        assert value == pytest.approx(float(getattr(found.fitted, name)), rel=1e-4)
        assert abs(value - true) < 4 * doubt < 0.02 * true


def test_standard_errors_are_those_of_least_squares(found):
    scipy_optimize = pytest.importorskip("scipy.optimize")

    def model(x, inflow, outlet, level):
        levels = []
        for flow in x:
            levels.append(level)
            level += (inflow * flow - outlet * level**0.5) / 2
        return levels

    covariance = scipy_optimize.curve_fit(model, X, Y, [0.012, 0.3, 3.0])[1]
    doubts = [doubt for *_, doubt in found.estimates]
    np.testing.assert_allclose(doubts, np.sqrt(covariance.diagonal())[:2], rtol=0.2)


def test_it_linearizes_and_is_saved(found, tmp_path):
    system = found.linearize(at=50.0)  # The level is 4 there.
    assert system.A.item() == pytest.approx(1 - 0.3 / 8, abs=3e-4)
    hj.save(tmp_path / "tank.hj", found)
    loaded = hj.load(tmp_path / "tank.hj", like=found)
    np.testing.assert_array_equal(loaded.simulate(X_NEW), found.simulate(X_NEW))


def test_it_loses_where_it_is_wrong():
    found = discover(X, np.r_[0, 0, np.diff(X, 2)] + 0.01 * Y, structures=[Tank(0.03, 0.15)])
    assert (found.structure, found.fitted) == ((), None)
    assert "Tank.inflow" in str(found)


def test_a_wrong_structure_is_named():
    with pytest.raises(ValueError, match="choose from 'knob', 'input curve'"):
        discover(X, Y, structures=["curve"])
    with pytest.raises(TypeError, match="pass an instance"):
        discover(X, Y, structures=[Tank])
    with pytest.raises(ValueError, match="Tank gives NaN"):
        discover(X, Y, structures=[Tank(float("inf"), 1.0)])
