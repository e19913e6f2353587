"""Discoveries, front ends and `Harmonium`s in C, and what `export_c` refuses."""

import dataclasses
import json
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import harmonium_jax as hj
from benchmarks.compiled import STRICT, call, difference_db
from harmonium_jax import cli, features
from tests.files import version_2
from tests.learning.test_features import FRONT_ENDS

X = np.random.default_rng(0).normal(scale=0.3, size=(4000, 2)).astype(np.float32)


class Tank(eqx.Module):
    outlet: jax.Array

    def init(self, num_channels):
        return {"level": 0, "nothing": jnp.zeros((0, 2))}

    def step(self, state, x):
        def advance(level, inflow):
            level = jnp.clip(level + 0.1 * inflow - self.outlet * jnp.tanh(level), 0, 0.3)
            return level, level

        level, levels = jax.lax.scan(advance, state["level"], x[:, 0])
        return state | {"level": level}, levels[:, None]


class Spectral(Tank):
    def step(self, state, x):
        return state, spectrum(x)[None]


def spectrum(x):
    return jnp.linalg.eigvalsh(x.T @ x)


@pytest.fixture(scope="module")
def saved():
    return hj.load(version_2.PATH)


def test_every_front_end_agrees_with_jax(in_c, saved):
    fir = features.Linear(X[:600].reshape(3, 2, 200), delays=(3, 0))
    parts = [*(make() for make in FRONT_ENDS.values()), fir, Tank(jnp.array(0.01))]
    modulator, envelope = saved["stages"]
    parts += [features.Chain(features.Linear([[[1.0], [0.5]]]), modulator), envelope]
    found = in_c(features.Stack(*parts), "clang sanitized", num_inputs=2)(X)
    for part in parts:
        wanted = eqx.filter_jit(lambda part: part.step(part.init(2), X)[1])(part)
        own, found = np.hsplit(found, [wanted.shape[1]])
        assert difference_db(wanted, own) < -90, part


def test_a_discovery_repeats_missing_input_and_may_look_ahead(in_c, saved):
    x = np.where(np.isin(np.arange(500), [0, 1, 70, 71, 300]), np.nan, X[:500, 0])
    found = saved["discovery"][0]
    chain = features.Chain(features.Linear([1.0, 0.5], rest=[0.7]), *found.front_end.parts)
    found = dataclasses.replace(found, front_end=chain, delays=(-2,))
    model = in_c(found)
    assert (model.block, model.latency) == (1, 2)
    assert difference_db(found.simulate(x), model(x)) < -100


def test_a_harmonium_goes_on_learning(in_c):
    model, x = hj.Harmonium(16, 4, 3, detector=hj.detectors.Fixed(), max_sources=2), X[:, 0]
    y = np.convolve(x, [0.5, -0.3, 0.2])[: len(x)] + 0.01 * X[:, 1]
    y[1001:] *= -1
    y[2000:2005] = np.nan
    state = hj.identify(model, x[:1001], y[:1001]).state
    wanted = hj.identify(model, x[1001:], y[1001:], state).estimate[:-32]
    assert difference_db(wanted, in_c(model, state=state)(x[1001:], y[1001:])[:-32]) < -80


def test_an_operation_without_c_is_named_with_its_place(tmp_path):
    jax.make_jaxpr(jnp.linalg.eigvalsh)(np.ones((1, 1), np.float32))  # JAX remembers this caller.
    with pytest.raises(
        ValueError, match=r"test_models.py:\d+.*Spectral.step.*spectrum.* uses `eigh`"
    ):
        hj.export_c(features.Chain(features.Linear([1.0]), Spectral(jnp.zeros(()))), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "thing, options, message",
    [
        (hj.Harmonium(8, 4, 2, detector=hj.detectors.Correlation()), {}, "Correlation.*Fixed"),
        (features.Play, {}, "cannot be exported"),
        (features.Play(), {"num_microphones": 2}, "is for an EchoCanceller"),
        (features.Play(), {"num_inputs": 0}, "num_inputs"),
        *(
            (features.Play(), {"name": n}, "no name in C")
            for n in ("a b", "1a", "../a", "é", "a\n")
        ),
        (features.Play(), {"name": "Math"}, "system header"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, thing, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hj.export_c(thing, tmp_path, **options)


def test_models_with_awkward_names_link_together(tmp_path, need):
    need("gcc")
    awkward = type("*/ é ??/\n#error /*", (Tank,), {})(jnp.array(0.1))
    names = "int", "advance", "k0"
    sources = [hj.export_c(awkward, tmp_path / "new" / "folder", name)[1] for name in names]
    call("gcc", *STRICT, "-shared", "-fPIC", *sources, "-lm", "-o", tmp_path / "all.so")


def test_the_command_exports_what_was_saved(tmp_path, capsys, saved, build):
    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            cli.main(["export", *map(str, arguments)])
        return exit.value.code, *capsys.readouterr()

    found, expected = saved["discovery"]
    hj.save(path := tmp_path / "found.hj", found)
    assert json.loads(run(path, "-o", tmp_path, "--json")[1])["model"] == "Discovery"
    assert difference_db(expected, build(tmp_path, "clang")(version_2.X)) < -100
    assert "is a file" in run(path, "-o", path)[2]
    hj.save(path, [1, 2])
    assert re.match("error: .* must hold one", run(path, "-o", tmp_path)[2])
