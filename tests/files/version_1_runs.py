"""What tests/files/version_1_runs.hj holds: runs cut in two, and how their release went on.

The release of format version 1 wrote the file, by running this script. It is never written again.
"""

from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import harmonium_jax as hj

PATH = Path(__file__).with_suffix(".hj")
CUT = 6002  # Within a hop.
ECHO_CUT = 24_030


class Memory(NamedTuple):
    last: jax.Array


class Product(eqx.Module):
    """A user's front end, with a state of the user's own class."""

    gain: jax.Array

    def init(self, num_channels):
        return Memory(jnp.zeros(num_channels))

    def step(self, state, x):
        return Memory(x[-1]), self.gain * x * jnp.concatenate([state.last[None], x[:-1]])


def own_model(gain, window_size=16):
    features = Product(jnp.array(gain))
    return hj.Harmonium(window_size, 8, 3, features=features, detector=hj.detectors.Fixed())


def models():
    filters, fixed = hj.filters, hj.detectors.Fixed()
    return {
        "default": hj.Harmonium(16, 8, 3),
        "kalman": hj.Harmonium(16, 8, 3, filter=filters.Kalman(), detector=fixed),
        "kalman_lattice": hj.Harmonium(16, 8, 3, filter=filters.KalmanLattice(), detector=fixed),
        "diagonal": hj.Harmonium(16, 8, 3, filter=filters.DiagonalKalman(), detector=fixed),
        "own": own_model(2.0),
    }


def signals(name):
    """An input, and the noisy output of a system that the model of this name can learn."""
    x, noise = np.random.RandomState(0).standard_normal((2, CUT + 256))
    y = np.convolve(x, [0.8, 0.1])[: len(x)]
    if name == "default":
        y = x * np.resize([0, 1, 0, -1], len(x))
    if name == "own":
        y += 0.5 * x * np.r_[0, x[:-1]]
    return np.float32(x), np.float32(y + 0.01 * noise)


def echo_signals():
    x, noise = 0.1 * np.random.RandomState(1).standard_normal((2, ECHO_CUT + 2000))
    y = np.convolve(x, np.r_[np.zeros(900), 0.5, -0.2, 0.1])[: len(x)]
    return np.float32(x), np.float32(y + 0.01 * noise)


def _canceller():
    pattern = np.float32(0.02 * np.random.RandomState(2).standard_normal(97))  # It compresses.
    return eqx.tree_at(
        lambda canceller: canceller.suppressor,
        hj.EchoCanceller(8000, max_attenuation=6.0),
        replace_fn=lambda net: jax.tree.map(lambda x: jnp.array(np.resize(pattern, x.shape)), net),
    )


def _contents():
    runs = {}
    for name, model in models().items():
        x, y = signals(name)
        state = hj.identify(model, x[:CUT], y[:CUT]).state
        runs[name] = {
            "model": model,
            "state": state,
            "batch": jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state),
            "simulated": hj.simulate(model, state, x[:256]),
            "error": hj.identify(model, x[CUT:], y[CUT:], state).error,
        }
    (x, y), canceller = echo_signals(), _canceller()
    stream = hj.EchoStream(canceller)
    stream.process(x[:ECHO_CUT], y[:ECHO_CUT])
    echo = {"canceller": canceller, "state": stream.state, "stereo": canceller.init(2, 2)}
    echo |= {"output": stream.process(x[ECHO_CUT:], y[ECHO_CUT:]), "delay": stream.delay}
    return {"own": runs.pop("own"), "runs": runs, "stream": echo}


if __name__ == "__main__":
    hj.save(PATH, _contents())
