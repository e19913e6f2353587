"""What tests/files/version_2.hj holds: every type of format version 2.

`python -m tests.files.version_2` writes the file. Once a release has the format, the file stands
for what users have saved, and is never written again: a new version gets a new file.
"""

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import harmonium_jax as hj
from harmonium_jax.discovery.data.intake import Layout
from harmonium_jax.discovery.results.discovery import Candidate
from harmonium_jax.discovery.structures import carrier, envelope, hysteresis
from tests.files import version_1

PATH = Path(__file__).with_suffix(".hj")
X = np.sin(np.arange(64, dtype=np.float32))


def _discovery():
    features = hj.features
    front_end = features.Chain(
        features.Linear([1.0]),
        features.Spline([[0.0, 1.0]], [[0.0, 1.0]], [[0.5, 2.0]]),
        hysteresis.Operators([[0.25, 1.0, 0.5]], [[0.5, 0.25]]),
        features.Feedback([[0, 1, 0], [1, 0, 0]], [[1, 0, 0]], [[-1], [0]], [0.5]),
        features.Linear([0.5, 0.25], dynamics=[[-0.5]], gains=[[[1.0]]], readout=[1.0]),
    )
    chosen = Candidate(("input curve", "hysteresis", "feedback"), -20.0, 9, "five stages")
    layouts = (Layout(1, True, False),) * 2
    typical, noise = jnp.asarray(X[:, None]), jnp.full(1, 0.125)
    return hj.Discovery(front_end, (chosen,), chosen, (0,), False, None, layouts, typical, noise)


def contents():
    found = _discovery()
    learned = hj.features.Stack(hj.features.Curve(), hj.features.Carriers(2))
    adaptive = hj.Harmonium(8, 4, 2, detector=hj.detectors.Fixed(), features=learned, adapt=True)
    canceller = hj.EchoCanceller(8000)
    canceller = eqx.tree_at(lambda c: c.suppressor, canceller, replace_fn=version_1.ramps)
    return {
        "converted": hj.load(version_1.PATH),
        "pairs": [(model, model.init()) for model in (adaptive, canceller)],
        "discovery": (found, found.simulate(X)),
        "stages": [
            carrier.Modulator([2**30], [0.5]),
            envelope.Envelope([(0, 1)], np.ones((2, 1, 2)), 2.0, 1),
        ],
        "scalar": np.float32(0.5),
    }


if __name__ == "__main__":
    hj.save(PATH, contents())
