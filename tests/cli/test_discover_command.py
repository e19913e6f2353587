from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

import harmonium_jax as hj
from harmonium_jax import cli

X, X_NEW, NOISE = 0.2 * np.random.default_rng(0).normal(size=(3, 1000))


@pytest.fixture(autouse=True)
def _no_cache(monkeypatch):
    for module in (cli.discover, cli.simulate):
        monkeypatch.setattr(module, "enable_compilation_cache", lambda: None)


def system(x):
    return scipy.signal.lfilter([0.1, 0.1], [1, -0.7], np.tanh(5 * x))


def write(path, **columns):
    np.savetxt(
        path,
        np.transpose([*columns.values()]),
        delimiter=",",
        header=",".join(columns),
        comments="",
    )


def test_a_table_is_discovered_tested_saved_and_applied(run):
    write("data.csv", u=X, y=np.where(np.arange(1000) == 400, np.nan, system(X) + 0.003 * NOISE))
    write("test.csv", u=X_NEW, y=system(X_NEW))
    found = run("discover", "data.csv", "--test", "test.csv", "--save", "m.hj", "--json").json
    assert found["structure"] == ["input curve"]
    assert found["test"]["error_db"] < -40
    assert Path(found["figure"]).read_bytes().startswith(b"\x89PNG")

    applied = run("simulate", "m.hj", "test.csv", "-o", "out.csv", "--json").json
    written = np.loadtxt("out.csv", skiprows=1)
    assert applied["rms_error"] == pytest.approx(
        np.sqrt(np.mean((written - system(X_NEW)) ** 2)), rel=0.01
    )
    assert applied["error_db"] == found["test"]["error_db"]

    soundfile.write("in.wav", np.c_[X_NEW, X_NEW], 8000, "FLOAT")
    assert run("simulate", "m.hj", "in.wav", "-o", "out.wav").status == 0
    np.testing.assert_allclose(soundfile.read("out.wav")[0], written, atol=1e-5)
    assert "-o" in run("simulate", "m.hj", "in.wav").err
    assert "never overwritten" in run("simulate", "m.hj", "in.wav", "-o", "in.wav").err


def test_pairs_of_audio_files_are_records(run):
    for name, x in (("a", X), ("b", X_NEW)):
        soundfile.write(f"{name}_in.wav", np.c_[x, x], 8000, "FLOAT")
        soundfile.write(f"{name}_out.wav", np.roll(x, 3) / 2, 8000, "FLOAT")
    outcome = run("discover", "a_in.wav", "a_out.wav", "b_in.wav", "b_out.wav", "--no-figure")
    assert not list(Path().glob("*.png"))
    assert "Found a linear system" in outcome.out
    assert "delay in samples is 3" in outcome.out
    assert "2000 samples at 8000 Hz" in outcome.out


def test_it_is_overruled_and_a_figure_that_fails_loses_nothing(run, monkeypatch):
    monkeypatch.setattr(hj.plot, "discovery", lambda *_, **__: 1 / 0)
    y = np.roll(system(X / 10), 3) + 0.003 * NOISE
    write("data.csv", u=X, y=np.where(np.arange(1000) == 400, 0.5, y))
    declared = "--no-screen", "--closed-loop", "--no-integrator", "--delay", "2", "--choose", "2"
    found = run("discover", "data.csv", "--structure", "linear", *declared, "--json").json
    assert (found["chosen"], found["delays"], found["figure"]) == (2, [2], None)
    assert "could not be drawn" in found["warnings"][-1]
    assert "Left out" not in str(found["warnings"])
    low, high = found["paths"][0]["gain_interval"]
    assert low < found["paths"][0]["gain"] < high


def test_a_saved_harmonium_is_applied_too(run):
    model = hj.Harmonium(16, 2, 12, window="blackman", detector=hj.detectors.Fixed(), max_sources=1)
    hj.save("m.hj", {"model": model, "state": hj.identify(model, X, 2 * X).state})
    np.save("x.npy", X_NEW)
    np.save("y.npy", 2 * X_NEW)
    assert run("simulate", "m.hj", "x.npy", "y.npy", "--json").json["error_db"] < -30
    hj.save("bare.hj", model)
    assert "its state" in run("simulate", "bare.hj", "x.npy", "y.npy").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--time-budget", "0"], "above 0"),
        (["--paired"], "has none"),
        (
            ["--test", "wide.csv", "--test-input-column", "a", "--test-input-column", "b"],
            "gives 2 input channel(s)",
        ),
        (["--save", "data.csv"], "never overwritten"),
    ],
)
def test_mistakes_are_refused_before_the_search(run, arguments, message):
    write("data.csv", u=X, y=X)
    write("wide.csv", a=X, b=X, y=X)
    outcome = run("discover", "data.csv", *arguments)
    assert outcome.status == 1
    assert message in outcome.err


def test_a_model_keeps_its_rate_and_names_across_a_log_with_holes(run):
    time = np.arange(1000) / 100 + 60 * np.searchsorted([500, 997], np.arange(1000))
    write("log.csv", time=time, u1=X, u2=X_NEW, y=2 * X - X_NEW + 0.001 * NOISE)
    found = run(
        "discover", "log.csv", "--structure", "linear", "--no-figure", "--save", "m.hj", "--json"
    ).json
    assert (len(found["records"]), found["sample_rate"]) == (2, 100)
    assert "1 record(s) of under" in " ".join(found["warnings"])

    write("new.csv", time=time, u2=X, u1=X_NEW)
    assert run("simulate", "m.hj", "new.csv", "-o", "out.npy").status == 0
    np.testing.assert_allclose(np.load("out.npy"), 2 * X_NEW - X, atol=0.01)
    write("fast.csv", time=time / 10, u1=X, u2=X)
    assert "1000 Hz, and the model is at 100 Hz" in run("simulate", "m.hj", "fast.csv").err
