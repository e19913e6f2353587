import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import harmonium_jax as hj

MODEL = hj.Harmonium(32, 16, 15)
X = np.zeros(200)


def fixed(map, **settings):
    return hj.Harmonium(32, 16, 2, detector=hj.detectors.Fixed(map), **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Harmonium(32, 16, 0), "num_stages=0 is out of range: choose 1 to"),
        (lambda: hj.Harmonium(32.0, 16, 1), "window_size must be a whole number"),
        (lambda: hj.Harmonium(32, 16, 1, max_sources=999), "max_sources=999"),
        (lambda: hj.Harmonium(32, 16, 1, trial_bands=17), "trial_bands=17"),
        (lambda: hj.Harmonium(32, 16, 1, filter="kalman"), "filter='kalman' is not a filter"),
        (lambda: hj.Harmonium(32, 16, 1, detector=hj.detectors.Network), "pass an instance"),
        (lambda: hj.Harmonium(32, 16, 1, features=np.tanh), "features must be a module"),
        (lambda: hj.Harmonium(16384, 8192, 4096).init(), "GiB: lower window_size"),
        (lambda: hj.identify(hj.Harmonium(16384, 8192, 60), X, X), "30 GiB.*halve window_size"),
        (lambda: hj.metrics.modeling_error(X, X, over="mean"), "choose 'power' or"),
        (lambda: MODEL.init(65), "num_channels=65"),
        (lambda: hj.identify(X, X, X), "pass an hj.Harmonium first"),
        (lambda: hj.identify(MODEL, X, X[1:]), "x has 200 samples and y has 199: trim or pad"),
        (lambda: hj.identify(MODEL, [X, X], X), r"pass x\.T"),
        (lambda: hj.identify(MODEL, [X[:9], X[:9]], X[:9]), r"pass x\.T"),
        (lambda: hj.identify(MODEL, X, np.zeros((200, 2))), r"y must have shape \(samples,\)"),
        (lambda: hj.identify(MODEL, [], []), "x is empty"),
        (lambda: hj.identify(MODEL, X + 0j, X), "x must hold real numbers"),
        (lambda: hj.identify(MODEL, "x.wav", X), "x must hold real numbers"),
        (lambda: hj.identify(MODEL, [[1], [1, 2]], X), "x has rows of unequal length"),
        (lambda: hj.identify(MODEL, X, X, state=()), "pass result.state"),
        (lambda: hj.simulate(MODEL, MODEL.init(), np.zeros((9, 2))), "x has 2 channels"),
        (lambda: hj.simulate(hj.Harmonium(32, 16, 3), MODEL.init(), X), "another size or kind"),
        (lambda: MODEL.step(MODEL.init(), X, X), "pass hop_size=16"),
        (lambda: fixed(np.eye(16)), r"pass \(16, 32 × channels\)"),
        (lambda: fixed(2 * np.eye(16, 32)), r"outside \[0, 1\]"),
        (lambda: fixed(np.ones((16, 32)), max_sources=2), "gives a band 32 sources"),
        (lambda: fixed(np.eye(16, 32)).init(2), "give the map 64"),
        (lambda: hj.systems.modulate(X, 4000), "cycles per sample"),
        (lambda: hj.metrics.erle(X, X[1:]), "microphone has 200 samples"),
    ],
)
def test_the_error_names_the_argument_and_the_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_importing_changes_no_setting_and_loads_no_plotting_or_file_library():
    script = """
import sys, jax
before = dict(jax.config.values)
import harmonium_jax as hj
hj.Harmonium, hj.identify, hj.fit, hj.cancel_echo, hj.systems
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "soundfile", "soxr", "scipy.io", "typer"} & set(sys.modules)
for name in hj.__all__:
    getattr(hj, name)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_shapes_in_annotations_are_true():
    subprocess.run([sys.executable, Path(__file__).with_name("traced_with_types.py")], check=True)
