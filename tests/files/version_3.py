"""What tests/files/version_3.hj holds: each type that format version 3 added or changed.

`python -m tests.files.version_3` wrote the file. It stands for what users have saved, and is never
written again: a new version gets a new file.
"""

from pathlib import Path

import equinox as eqx
import numpy as np
import scipy.signal

import harmonium_jax as hj
from harmonium_jax.discovery.structures.knob import Schedule
from tests.files import version_1

PATH = Path(__file__).with_suffix(".hj")
X = np.sin(np.arange(64, dtype=np.float32))


def _discovery():
    import pandas

    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = scipy.signal.lfilter([0, 0.3], [1, -0.7], np.tanh(x) + 0.05 * noise)
    y[200] = -9999
    series = pandas.Series(x, name="valve"), pandas.Series(y, name="flow")
    return hj.discover(*series, sample_rate=50, structures=["input curve"], progress=False)


def contents():
    found, fixed = _discovery(), hj.detectors.Fixed()
    learned = {"features": hj.features.Wiener(4), "adapt": True}
    adaptive = hj.Harmonium(8, 4, 2, filter=hj.filters.NeuralKalman(), detector=fixed, **learned)
    canceller = hj.EchoCanceller(8000)
    canceller = eqx.tree_at(lambda c: c.suppressor, canceller, replace_fn=version_1.ramps)
    return {
        "pairs": [(model, model.init()) for model in (adaptive, canceller)],
        "discovery": (found, found.simulate(X), found.predict(X, X)),
        "stages": [Schedule([1], 2)],
    }


if __name__ == "__main__":
    hj.save(PATH, contents())
