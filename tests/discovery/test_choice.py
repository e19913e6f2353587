"""The score, the choice, the loop, and what an engineer can overrule."""

import equinox as eqx
import jax
import numpy as np
import pytest

from harmonium_jax.discovery import driver
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.results import packing
from harmonium_jax.discovery.structures.feedback import FeedbackBlock
from tests.discovery.plants import discover, error, lag, said, steps

RANDOM = np.random.default_rng(0)
X, NOISE = np.r_[np.zeros(10), steps(RANDOM, 590, 20)], 0.01 * RANDOM.normal(size=600)
Y = lag(X, 10, 4) + NOISE


@pytest.fixture(scope="module")
def found():
    return discover(X, Y, structures=["input curve"])


def test_the_simplest_that_is_about_as_good_wins(found):
    assert found.chosen.description.startswith("one lag")
    assert found.chosen != found.candidates[0]
    assert found.validation_error < found.candidates[0].validation_error + 1
    assert ("input curve",) in {each.structure for each in found.candidates}


def test_any_row_can_be_kept_and_the_table_stays(found):
    rows = [each.description for each in found.candidates]
    row = next(index for index, text in enumerate(rows) if text.startswith("FIR"))
    other = discover(X, Y, structures=["input curve"], choose=row)
    assert (other.candidates, other.chosen) == (found.candidates, found.candidates[row])
    assert other.front_end.parts[1].taps.shape[2] > 20


def test_a_model_that_fails_on_its_own_log_does_not_win(monkeypatch):
    def export(fit, *others):
        chain = real(fit, *others)
        is_spoilt = fit.describe().startswith("one lag")
        return eqx.tree_at(lambda c: c.parts[-1].bias, chain, chain.parts[-1].bias + is_spoilt)

    real = packing.export
    monkeypatch.setattr(packing, "export", export)
    other = discover(X, Y, structures=())
    assert error(Y, other.simulate(X)) < -25
    assert "one lag and a dead time, as on its own log" in str(other)
    assert "own log" not in other.chosen.description


@pytest.mark.parametrize("delay", [-2, 0, 7])
def test_a_declared_delay_is_every_models(delay):
    other = discover(X, Y, structures=(), delay=delay)
    assert other.delays == (delay,)
    assert other.validation_error < -15


def test_an_integrator_and_a_closed_loop_can_be_declared_or_denied():
    assert discover(X, Y, structures=(), integrator=True).paths[0].integrators == 1
    level = np.cumsum(X - X.mean()) / 20 + NOISE
    assert discover(X, level, structures=(), integrator=False).paths[0].integrators == 0
    assert discover(X, X + NOISE, structures=(), closed_loop=True).delays[0] >= 1


def test_the_screening_can_be_turned_off():
    y = np.where(np.arange(600) == 100, 2, Y)
    assert said(discover(X, y, structures=()), "Left out 1 ")
    assert not said(discover(X, y, structures=(), screen=False), "Left out")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choose": 99, "structures": ()}, "a row of the candidates"),
        ({"choose": -1}, "choose"),
        ({"delay": 1.5}, "delay"),
        ({"delay": 400}, "delay"),
        ({"delay": [1, 2]}, "one for each input"),
        ({"closed_loop": "yes"}, "True or False"),
    ],
)
def test_a_wrong_override_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        discover(X, Y, **options)


def test_it_runs_on_the_cpu_whatever_the_default_device(monkeypatch):
    def clean(*_):
        raise RuntimeError(jax.config.jax_default_device)

    monkeypatch.setattr(driver, "clean", clean)
    with pytest.raises(RuntimeError) as raised:
        discover(X, Y)
    assert raised.value.args == (jax.devices("cpu")[0],)


def test_a_network_that_diverges_beyond_its_record_is_seen_to():
    def runs_away(change):
        linear, empty = np.array([[change, 1e-3, 0], [1, 0, 0]]), np.zeros((0, 3))
        loop = FeedbackBlock(
            linear=linear, hidden=empty, readout=empty.T[:2], pace=np.ones(2), order=1
        )
        x = X[None] + 1
        return Fit(Cascade((loop,)), [Segment((0, 0), x, x, x > 0, x < 0)]).runs_away

    assert not runs_away(-0.01)
    assert runs_away(0.008)  # Within the record it stays under 20.
