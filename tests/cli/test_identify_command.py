from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.signal
import soundfile
from matplotlib import image

import harmonium_jax as hj
from benchmarks.truth import warped
from harmonium_jax.cli.diagnosis import check_inputs
from harmonium_jax.cli.records import Signal

SIZES = ["--window-size", 32, "--num-stages", 15]  # So that all share a compilation.
LEARNING = [
    "--window-size",
    "32",
    "--hop-size",
    "4",
    "--num-stages",
    "8",
    "--window",
    "blackman",
    "--detector",
    "fixed",
]
X = np.random.default_rng(0).uniform(-0.4, 0.4, 40_003).astype(np.float32)
Y = X * np.resize(np.float32([0, 1, 0, -1]), len(X))
SMOOTH = scipy.signal.resample_poly(X[:6000], 2, 1)


def test_the_demo_identifies_its_system_and_draws_it(run):
    results = run("demo", "--json").json
    assert results["error_db"] < -60
    assert results["frozen_error_db"] < -50
    assert results["carriers"] == pytest.approx([1234.5], abs=0.01)
    assert image.imread(results["figure"]).std() > 0.1


def test_a_curve_between_two_filters_is_learned_with_no_settings(run):
    y = np.convolve(np.tanh(np.convolve(X, [0.3, 1, -0.5]) / X.std()), [1, 0.5])
    np.save("data.npy", np.c_[X, y[: len(X)]][:16_000])
    assert run("identify", "data.npy", "--features", "wiener", "--save", "run.hj").status == 0
    error = y[: len(X)] - hj.simulate(*map(hj.load("run.hj").get, ("model", "state")), X)
    assert error.std() < 10 ** (-45 / 20) * y.std()


def test_a_curve_is_learned_drawn_and_saved(run):
    np.save("data.npy", np.c_[X, np.tanh(5 * X)][:12_000])
    options = "--features", "curve", "--forgetting", 0.998, "--save", "run.hj", "-o", "figure.svg"
    assert run("identify", "data.npy", *LEARNING, *options, "--json").json["error_db"] < -50
    assert all(
        title in Path("figure.svg").read_text() for title in ("Learned nonlinearity", "Paths")
    )
    model, state = (hj.load("run.hj")[name] for name in ("model", "state"))
    assert (model.window, model.filter.forgetting) == ("blackman", np.float32(0.998))
    assert np.corrcoef(model.front_end(state)(X), np.tanh(5 * X))[0, 1] > 0.9999


def test_carriers_are_reported_in_hertz_or_said_to_need_more_samples(run):
    both = np.c_[X, hj.systems.modulate(X, 440 / 16_000)]
    for length, expected in ((12_000, [440]), (1_000, [])):
        soundfile.write("both.wav", both[:length], 16_000, "FLOAT")
        results = run("identify", "both.wav", *LEARNING, "--features", "carriers", "--json").json
        assert results["carriers"] == pytest.approx(expected, abs=0.01)
        assert ("needs 2048 samples" in " ".join(results["warnings"])) == (not expected)


def test_a_file_of_several_blocks_gives_the_librarys_numbers(run):
    soundfile.write("both.wav", np.c_[X, Y], 16_000, "FLOAT")
    results = run("identify", "both.wav", *SIZES, "--save", "run.hj", "--json").json
    expected = hj.identify(hj.Harmonium(32, 16, 15), X, Y)
    for name, start in (("error_db", len(X) // 2), ("whole_error_db", 0)):
        error = hj.metrics.modeling_error(Y[start:], expected.error[start:])
        assert results[name] == pytest.approx(float(error), abs=0.01)
    saved = hj.load("run.hj")
    np.testing.assert_array_equal(
        saved["model"].dependency_map(saved["state"]), expected.dependency_map
    )

    soundfile.write("more.wav", np.c_[X, Y][3:4000], 16_000, "FLOAT")  # In step with the carrier.
    hj.save("result.hj", (saved["model"], expected))
    soundfile.write("slow.wav", np.c_[X, Y][:4000], 8_000, "FLOAT")
    for command in ("identify slow.wav --model run.hj", "simulate run.hj slow.wav"):
        assert "the model is at 16000 Hz" in run(*command.split()).err
    for name in ("run.hj", "result.hj"):
        assert run("identify", "more.wav", "--model", name, "--json").json["whole_error_db"] < -40


def test_other_rates_and_lengths_are_matched_with_notices(run):
    x = scipy.signal.resample_poly(X[:4000], 2, 1)
    soundfile.write("x.flac", scipy.signal.resample_poly(x, 3, 1), 48_000)
    soundfile.write("y.wav", np.c_[0.5 * x, X[:8000]][:7000], 16_000)
    outcome = run("identify", "x.flac", "y.wav", *SIZES, "--json")
    assert outcome.json["error_db"] < -30
    assert (outcome.json["sample_rate"], outcome.json["num_samples"]) == (16_000, 7000)
    for notice in ("first channel of y.wav", "from 48000 Hz to 16000 Hz", "trimmed to 7000"):
        assert notice in outcome.err
        assert notice in " ".join(outcome.json["warnings"])


def test_a_tables_names_stay_text_in_the_report_and_the_figure(run):
    name = r"$\oops{$ <b>&[red] 入力"
    rows = "".join(f"{y};0;{x}\n".replace(".", ",") for x, y in zip(X[:6000], Y, strict=False))
    Path("data.csv").write_text(f"Messung;Null;{name}\n{rows}", "utf-16")
    columns = ["--input-column", 3, "--output-column", "MESSUNG"]
    outcome = run("identify", "data.csv", *columns, *SIZES, "-o", "figure.svg")
    assert outcome.status == 0
    assert f"data.csv [{name}]" in outcome.out
    assert float(outcome.out.split("Error")[1].split()[0]) < -50
    assert "100%" in outcome.err
    assert not any(node.tag.endswith("}b") for node in ElementTree.parse("figure.svg").iter())


def test_a_silent_output_has_no_error_to_report(run):
    np.save("data.npy", np.c_[X, 0 * X][:500])
    results = run("identify", "data.npy", *SIZES, "--json").json
    assert results["error_db"] is None
    assert "500 samples are few" in results["warnings"][0]


def test_an_offset_does_not_flatter_the_error(run):
    x, y = np.random.default_rng(1).standard_normal((2, 8000)) + np.array([[50], [300]])
    np.save("data.npy", np.c_[x, y])
    results = run("identify", "data.npy", *SIZES, "--json").json
    assert results["error_db"] < -45
    assert -0.2 < results["error_over_variance_db"] < 1
    assert f"{results['error_over_variance_db']:.1f} dB" in run("identify", "data.npy", *SIZES).out


def test_the_explanation_is_printed_and_its_remedies_are_options(run):
    np.save("data.npy", np.c_[X, np.roll(X, 20) + np.roll(Y, 80)][:8000])
    results = run("identify", "data.npy", *SIZES, "--json").json
    paths = [(p["shift"], p["delay"], round(p["level"])) for p in results["explanation"]["paths"]]
    assert (paths, results["warnings"]) == ([(0, 20, -2), (0.25, 80, -5)], [])
    np.save("data.npy", np.c_[SMOOTH, warped(SMOOTH, 1e-3, 40)])
    outcome = run("identify", "data.npy", *SIZES)
    assert "Unexplained" in outcome.out
    assert "try --features warp" in outcome.err


def test_a_warp_is_reported_with_its_bound(run):
    np.save("data.npy", np.c_[SMOOTH, warped(SMOOTH, 1e-3, 20)])
    outcome = run(
        "identify", "data.npy", *LEARNING, "--features", "warp", "--max-delay", 19, "--json"
    )
    assert outcome.json["warp"]["rate"] == pytest.approx(1e-3, rel=0.1)
    assert "raise --max-delay" in outcome.err
    assert "add --features warp" in run("identify", "data.npy", "--delay", 5).err


def test_copied_channels_are_reported():
    (warning,) = check_inputs(Signal.of("x", list("abc"), None, np.c_[X, X[::-1], 1 - 2 * X]))
    assert "c is a copy of a" in warning
