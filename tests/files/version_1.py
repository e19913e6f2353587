"""What tests/files/version_1.hj holds: every type of format version 1.

`python -m tests.files.version_1` writes the file. Once a release has the format, the file stands
for what users have saved, and is never written again: a new version gets a new file.
"""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import harmonium_jax as hj
from harmonium_jax.filters.base import FilterOutput
from harmonium_jax.training.detector import TrainingCurves

PATH = Path(__file__).with_suffix(".hj")


def small_model():
    return hj.Harmonium(8, 4, 3, max_sources=2, features=hj.features.Play([0.5]))


def signals(seed, length):
    x = np.random.default_rng(seed).standard_normal(length, np.float32)
    return x, x * np.resize(np.float32([0, 1, 0, -1]), length)


def ramps(module):
    """Replaces the weights of a network by a pattern that compresses."""
    return jax.tree.map(lambda x: jnp.asarray(np.resize(np.float32([0, 1, 2]), x.shape)), module)


def modules():
    """Every module, with no setting at its default."""
    features, filters, detectors = hj.features, hj.filters, hj.detectors
    return {
        "filterbank": hj.Filterbank(12, 3, "hann", analytic=True),
        "front_end": features.Stack(
            features.BoucWen(0.25, 0.5, 0.125, 2.0),
            features.Chain(features.Polynomial(2, constant=True), features.Play([0.5], scale=3.0)),
            ramps(features.Recurrent(2, 2)),
            ramps(features.Wiener(3, 5, num_branches=2)),
        ),
        "networks": [ramps(detectors.Network()), ramps(detectors.PaperNetwork())],
        "kalman": hj.Harmonium(
            4, 2, 2, filter=filters.Kalman(0.5, 0.25), detector=detectors.Fixed(np.eye(2, 4))
        ),
        "kalman_lattice": hj.Harmonium(
            4, 1, 2, filter=filters.KalmanLattice(0.99), detector=detectors.Correlation(0.5)
        ),
    }


def contents():
    model, (x, y) = small_model(), signals(0, 4002)
    result = hj.identify(model, x, y)
    parts = modules()
    canceller = hj.EchoCanceller(8000, max_attenuation=20.0)
    canceller = eqx.tree_at(lambda c: c.suppressor, canceller, replace_fn=ramps)
    paper = hj.EchoCanceller(8000, preset="paper")
    stream, silence = hj.EchoStream(canceller), np.zeros(70, np.float32)
    stream.process(silence, silence)
    zero = jnp.zeros(2)
    return {
        "modules": parts,
        "run": (model, result._replace(estimate=result.estimate[:4], error=result.error[:4])),
        "states": {name: parts[name].init() for name in ("kalman", "kalman_lattice")},
        "stream": (canceller, stream.state),
        "paper": (paper, paper.init()),
        "outputs": [
            canceller.run(silence, silence),
            hj.Output(zero, zero, jnp.int32(1)),
            FilterOutput(zero + 1j, zero + 1j, zero),
            TrainingCurves(*np.ones((3, 2))),
        ],
        "plain": [None, True, 1, 0.5, float("inf"), "é", np.arange(3), jax.random.key(7)],
    }


if __name__ == "__main__":
    hj.save(PATH, contents())
