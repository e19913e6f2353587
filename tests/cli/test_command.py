import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile

import harmonium_jax as hj
from harmonium_jax.training import filter as filter_training
from harmonium_jax.training import suppressor as training
from harmonium_jax.training.detector import TrainingCurves


@pytest.fixture
def files(run):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 800)
    soundfile.write("good.wav", noise, 8000)
    soundfile.write("slow.wav", noise, 1234)
    soundfile.write("nan.wav", np.r_[noise, np.nan], 8000, "FLOAT")
    Path("cut.wav").write_bytes(Path("good.wav").read_bytes()[:900])
    Path("empty.wav").touch()
    Path("text.wav").write_text("Dear diary,\nnothing today.\n")
    Path("out.wav").write_bytes(b"earlier")


def assert_refused(outcome, *words):
    assert (outcome.status, outcome.out) == (1, "")
    assert outcome.err.startswith("error: ") and outcome.err.count("\n") == 1
    assert all(word in outcome.err for word in words), outcome.err
    assert Path("out.wav").read_bytes() == b"earlier"
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("command", [["identify"], ["cancel", "-o", "out.wav"]])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("empty.wav", "empty"),
        ("cut.wav", "truncated"),
        ("absent.wav", "No such file"),
        ("text.wav", "not audio"),
        ("nan.wav", "NaN"),
    ],
)
def test_a_bad_file_gets_one_line_that_names_it_and_the_cause(run, files, command, name, cause):
    assert_refused(run(*command, name, "good.wav"), name, cause)
    assert_refused(run(*command, "good.wav", name, "--json"), name, cause)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cancel good.wav out.wav -o out.wav", "also an input"),
        ("cancel good.wav good.wav -o new.txt", "no audio format"),
        ("cancel good.wav good.wav -o absent/new.wav", "folder does not exist"),
        ("cancel good.wav slow.wav -o out.wav", "slow.wav has a sample rate of 1234"),
        ("cancel good.wav good.wav -o out.wav --weights text.wav", "text.wav"),
        ("identify good.wav", "only one signal"),
        ("identify good.wav good.wav --save good.wav", "also an input"),
        ("identify good.wav good.wav -o figure.doc", "no figure format"),
        ("identify good.wav good.wav --input-column 2", "no channel '2'"),
        ("identify good.wav good.wav --window-size 32 --hop-size 5", "does not divide"),
        ("identify good.wav good.wav --num-stages 1000000", "out of range"),
        ("identify good.wav good.wav --model text.wav", "text.wav is damaged"),
        ("identify good.wav good.wav --model text.wav --hop-size 4", "its own settings"),
        ("train suppressor --speech absent", "absent is not a folder"),
        ("train filter --speech absent", "absent is not a folder"),
        ("train suppressor --speech . -o out.wav", "also an input"),
    ],
)
def test_impossible_requests_are_refused(run, files, line, cause):
    assert_refused(run(*line.split()), cause)


def test_control_characters_in_a_name_do_not_reach_the_terminal(run, files):
    assert_refused(run("identify", "a\n\x1b[2J[red].wav"), r"a\n\x1b[2J[red].wav")


def python(code, **environment):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=kept | environment, capture_output=True, text=True).stdout


def test_help_and_errors_about_files_do_not_wait_for_jax(files):
    code = """
import sys
from harmonium_jax.cli import main
for line in ("--help", "train detector -h", "identify cut.wav", "cancel good.wav nan.wav -o a.wav"):
    try:
        main(line.split())
    except SystemExit as exit:
        print("status", exit.code)
print("loaded", [name for name in ("jax", "matplotlib", "scipy") if name in sys.modules])
"""
    assert python(code).endswith("status 0\nstatus 1\nstatus 1\nloaded []\n")


@pytest.mark.skipif(sys.platform != "linux", reason="The variable is Linux's.")
def test_compiled_code_is_kept_in_the_users_cache_folder(tmp_path):
    code = "import jax, harmonium_jax.cli.cache as c; c.enable_compilation_cache(); jax.jit(abs)(1)"
    python(code, XDG_CACHE_HOME=str(tmp_path))
    assert list((tmp_path / "harmonium-jax").iterdir())


def test_training_options_reach_the_trainers(run, monkeypatch):
    curves = TrainingCurves(np.array([5]), np.array([0.5]), np.array([0.25]))
    detector = mock.create_autospec(hj.detectors.train, return_value=curves)
    suppressor = mock.create_autospec(training.train_suppressor, return_value=[2.0, float("nan")])
    monkeypatch.setattr(hj.detectors, "train", detector)
    monkeypatch.setattr(training, "train_suppressor", suppressor)

    options = ["--network", "paper", "--learning-rate", 1e-5, "--seed", 3, "--resume", "--json"]
    assert run("train", "detector", *options).json["validation_loss"] == [0.25]
    detector.assert_called_once_with(
        Path("detector.npz"),
        network="paper",
        learning_rate=1e-5,
        seed=3,
        resume=True,
        progress=False,
    )
    options = ["--speech", ".", "--rooms", ".", "--steps", 9, "-o", "mine.npz", "--json"]
    assert run("train", "suppressor", *options).json["validation_loss"] == [2.0, None]
    suppressor.assert_called_once_with(
        Path("mine.npz"), speech=Path(), rooms=Path(), steps=9, seed=0, resume=False, progress=False
    )
    controller = mock.create_autospec(filter_training.train_filter, return_value=[-9.0])
    monkeypatch.setattr(filter_training, "train_filter", controller)
    assert run("train", "filter", "--canceller", *options).json["validation_loss"] == [-9.0]
    assert controller.call_args.kwargs == suppressor.call_args.kwargs | {"canceller": True}
