"""Files of earlier releases open whole, and go on as they did under the release that wrote them."""

import equinox as eqx
import jax
import numpy as np
import pytest

import harmonium_jax as hj
from harmonium_jax.files.saved import catalog
from harmonium_jax.model.bands import combining
from tests.files import version_1
from tests.files import version_1_runs as released
from tests.files.saved_files import assert_fits, assert_same, manifest_of, rewrite

RUNS = ["default", "kalman", "kalman_lattice", "diagonal", "own"]


def template(model):
    state = model.init()
    own = {"model": model, "state": state, "simulated": None, "error": None}
    own["batch"] = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)
    return {"own": own, "runs": None, "stream": None}


@pytest.fixture(scope="module")
def saved():
    loaded = hj.load(released.PATH, like=template(released.own_model(0.0)))
    loaded["runs"]["own"] = loaded["own"]
    return loaded


@pytest.fixture(scope="module")
def every_type():
    return hj.load(version_1.PATH)


def level(signal):
    return 10 * np.log10(np.mean(np.square(signal)))


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_model_simulates_as_it_did(saved, name):
    run, (x, _) = saved["runs"][name], released.signals(name)
    simulated = hj.simulate(run["model"], run["state"], x[:256])
    np.testing.assert_allclose(simulated, run["simulated"], atol=1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_run_goes_on_from_what_it_had_learned(saved, name):
    run, (x, y) = saved["runs"][name], (each[released.CUT :] for each in released.signals(name))
    error = hj.identify(run["model"], x, y, run["state"]).error
    for part in (slice(32), slice(224)):  # Before anything could be learned again, and after.
        assert level(run["error"][part]) < level(y[part]) - 15
        assert level(error[part]) < level(run["error"][part]) + 1.5


@pytest.mark.parametrize("name", RUNS)
def test_a_batch_of_version_1_states_is_converted_like_one(saved, name):
    run = saved["runs"][name]
    second = jax.tree.map(lambda leaf: np.asarray(leaf)[1], run["batch"])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), second, run["state"])


def test_a_version_1_stream_goes_on_from_what_it_had_learned(saved):
    run, (x, y) = saved["stream"], (s[released.ECHO_CUT :] for s in released.echo_signals())
    stream = hj.EchoStream(run["canceller"], state=run["state"])
    output = stream.process(x, y)
    for part in (slice(600), slice(None)):
        assert level(run["output"][part]) < level(y[part]) - 15
        assert level(output[part]) < level(run["output"][part]) + 1.5
    assert stream.delay == pytest.approx(run["delay"], abs=0.008)
    assert_fits(run["stereo"], jax.eval_shape(lambda: run["canceller"].init(2, 2)))


def test_the_version_1_file_opens_whole(every_type, tmp_path):
    # Saved again, it has every setting and weight that it had, beside any that were added.
    hj.save(tmp_path / "again.hj", every_type)
    assert_same(hj.load(tmp_path / "again.hj"), every_type)
    before, after = (manifest_of(path, True) for path in (version_1.PATH, tmp_path / "again.hj"))
    for name in ("modules", "plain"):
        assert_contains(after["value"]["items"][name], before["value"]["items"][name])

    canceller, stream = every_type["stream"]
    pairs = [(every_type["modules"][name], state) for name, state in every_type["states"].items()]
    for model, state in [*pairs, every_type["paper"], (canceller, stream.canceller)]:
        assert_fits(state, jax.eval_shape(model.init))

    model, result = every_type["run"]
    x, y = (signal[2:] for signal in version_1.signals(1, 202))  # The run ended in mid-period.
    assert hj.metrics.modeling_error(y, hj.identify(model, x, y, result.state).error) < -25


def assert_contains(found, expected, where="value"):
    if isinstance(expected, list):
        found, expected = dict(enumerate(found)), dict(enumerate(expected))
    if not isinstance(expected, dict):
        assert found == expected, where
        return
    for name, item in expected.items():
        assert_contains(found[name], item, f"{where}/{name}")


def test_a_template_built_with_todays_defaults_serves_an_older_file(every_type):
    like = dict.fromkeys(every_type) | {"stream": (hj.EchoCanceller(8000), None)}
    assert_same(hj.load(version_1.PATH, like=like), every_type)


def test_an_older_file_is_still_held_to_what_the_template_chose():
    for model, cause in [
        (released.own_model(0.0, window_size=32), "window_size is 16, where `like` has 32"),
        (released.own_model(0), "gain is float32.*int32"),
    ]:
        with pytest.raises(ValueError, match=cause):
            hj.load(released.PATH, like=template(model))


@pytest.mark.parametrize("like", [None, hj.Filterbank(8, 4)], ids=["alone", "with a template"])
def test_converters_run_in_order_and_then_missing_settings_are_added(tmp_path, monkeypatch, like):
    path, area = tmp_path / "old.hj", catalog.model.AREA
    hj.save(path, hj.Filterbank(8, 4))

    def age(manifest, _):
        manifest["version"], manifest["value"]["settings"] = 1, {"hops": 2, "hop_size": 4}

    def from_1(parts):
        return {"size": parts["hops"] * parts["hop_size"], "hop_size": parts["hop_size"]}

    def from_2(parts):
        return {"window_size": parts["size"], "hop_size": parts["hop_size"]}

    rewrite(path, age)
    monkeypatch.setattr(catalog, "VERSION", 3)
    monkeypatch.setitem(area.converters, 1, {"Filterbank": from_1})
    monkeypatch.setitem(area.converters, 2, {"Filterbank": from_2})
    added = catalog.parts_of(hj.Filterbank(2, 1, "hann"), "Filterbank")
    monkeypatch.setitem(area.added, "Filterbank", added)
    assert eqx.tree_equal(hj.load(path, like=like), hj.Filterbank(8, 4, "hann"))


def test_a_combination_of_version_2_keeps_each_sum_in_a_batch():
    names = "prior", "errors", "peak", "energy", "missed", "heard", "real", "imag"
    old = {name: np.full((2, 3), value, np.float32) for value, name in enumerate(names)}
    parts = {name: old[name] for name in names[:-2]} | {"correlation": (old["real"], old["imag"])}
    sums = combining.Sums(*catalog.migrate("State.Blend", parts, 2)["sums"].swapaxes(0, 1))
    for name in names[3:]:
        np.testing.assert_array_equal(getattr(sums, name), old[name])
