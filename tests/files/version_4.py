"""What tests/files/version_4.hj holds: each type that format version 4 added or changed.

`python -m tests.files.version_4` wrote the file. It stands for what users have saved, and is never
written again: a new version gets a new file.
"""

from pathlib import Path

import equinox as eqx
import numpy as np
import scipy.signal

import harmonium_jax as hj
from tests.files import version_1

PATH = Path(__file__).with_suffix(".hj")
X = np.sin(np.arange(200, dtype=np.float32) ** 2)
Y = 0.5 * np.roll(X, 1)


def _discovery():
    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = scipy.signal.lfilter([0, 0.3], [1, -0.7], x) + 0.05 * noise
    found = hj.discover(x, y, structures=[], progress=False)
    return found, found.simulate(X), np.array(found.paths[0].gain_interval)


def _layer():
    lattice = hj.filters.ParallelLattice([0.9, 0.95, 0.99, 1.0])
    layer = hj.Layer(8, 4, 2, filter=lattice, dependency_map=np.eye(4, 8) + np.eye(4, 8, 1))
    state = layer.step(layer.init(), X, Y)[0]
    return layer, state, layer.step(state, X, Y)[1]


def contents():
    fixed, filters = hj.detectors.Fixed(), (hj.filters.BlockLeastSquares(), hj.filters.NLMS())
    warped = hj.Harmonium(8, 4, 2, detector=fixed, features=hj.features.Warp(8), adapt=True)
    canceller = hj.EchoCanceller(8000, comfort_noise=True)
    canceller = eqx.tree_at(lambda c: c.suppressor, canceller, replace_fn=version_1.ramps)
    models = [(warped, (1,)), (canceller, (1, 2))]
    models += [(hj.Layer(8, 4, 2, filter=each), (2, (3,))) for each in filters]
    return {
        "pairs": [(model, model.init(*sizes), sizes) for model, sizes in models],
        "layer": _layer(),
        "discovery": _discovery(),
    }


if __name__ == "__main__":
    hj.save(PATH, contents())
