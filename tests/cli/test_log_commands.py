"""What every command does with a log, a failure and Ctrl-C."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from harmonium_jax.cli import simulate
from harmonium_jax.cli.records import Expected
from harmonium_jax.cli.report import Report, show

K = np.arange(200)


@pytest.fixture
def doubled(run, monkeypatch):
    """Runs `simulate` with a model that doubles its input."""
    model = (lambda record: 2 * np.nan_to_num(record.x)), Expected(1, 1)
    monkeypatch.setattr(simulate, "_load", lambda *_: model)
    return lambda *arguments: run("simulate", "m.hj", *arguments)


def write(path, header, *columns):
    np.savetxt(path, np.transpose(columns), "%.4f", ",", header=header, comments="")


TIMES = {
    "lost rows and a hole": np.delete(K, [10, 11, 50, *range(100, 140)]),
    "backwards": K[::-1],
    "shuffled": np.random.default_rng(0).permutation(K),
    "copied rows": K.repeat(2),
    "uneven": np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200)),
    "two runs": np.r_[K, K],
}


@pytest.mark.parametrize("name", TIMES)
def test_simulate_writes_a_row_for_each_of_its_input(doubled, name):
    write("in.csv", "time,u", TIMES[name], u := np.sin(TIMES[name] / 30))
    assert doubled("in.csv", "-o", "out.csv").status == 0
    np.testing.assert_allclose(np.loadtxt("out.csv", skiprows=1), 2 * u, atol=0.05)


@pytest.mark.parametrize(("clock", "first"), [("time", 20), ("index", 0)])
def test_a_shorter_measurement_is_scored_and_cuts_no_rows(doubled, clock, first):
    write("in.csv", f"{clock},u", K, np.sin(K))
    write("y.csv", f"{clock},y", K[first:150], 2 * np.sin(K[first:150]))
    assert doubled("in.csv", "y.csv", "-o", "out.npy", "--json").json["error_db"] < -60
    np.testing.assert_allclose(np.load("out.npy"), 2 * np.sin(K), atol=1e-3)


def test_the_clock_and_the_columns_are_printed_safely(doubled):
    write("in.csv", "Time (ms),u \x1b[2J,y", 4 * K, np.sin(K), np.cos(K))
    outcome = doubled("in.csv")
    assert "250 Hz, from 'Time (ms)'" in outcome.out
    assert r"[u \x1b[2J]" in outcome.out and "\x1b" not in outcome.out + outcome.err
    results = doubled("in.csv", "--json").json
    assert [results[key] for key in ("clock", "input_columns", "output_columns")] == [
        "Time (ms)",
        [r"u \x1b[2J"],  # As a model keeps it, so that no description of one holds the character.
        ["y"],
    ]
    assert "--sample-rate gives" in doubled("in.csv", "--time-column", "none").out


def test_text_of_several_lines_is_shown_safely(capsys):
    show("a\x9b\nb")
    assert capsys.readouterr().out == "a\\x9b\nb\n"


def test_a_figure_that_fails_leaves_the_result(capsys):
    with (report := Report(True)).drawing(Path("a.png")):
        raise OverflowError("too wide")
    report.finish({"error_db": -3.0, "figure": "a.png"}, {})
    results = json.loads(capsys.readouterr().out)
    assert (results["error_db"], results["figure"]) == (-3, None)
    assert "too wide" in results["warnings"][0]


@pytest.mark.skipif(sys.platform == "win32", reason="It has other signals.")
@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_ctrl_c_lets_an_import_finish_and_then_ends_quietly(module):
    code = f"""
import signal, sys
signal.signal({signal.SIGINT}, signal.default_int_handler)
class Finder:
    def find_spec(name, *_):
        if name == {module!r}:
            signal.raise_signal({signal.SIGINT})
            print("went on", flush=True)
sys.meta_path.insert(0, Finder)
from harmonium_jax.cli import main
sys.argv[1:] = ["demo"]
main()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (130, "went on\n", "")
