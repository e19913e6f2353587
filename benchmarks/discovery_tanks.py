"""`hj.discover` on the cascaded tanks, with their physical equations as a structure.

python -m benchmarks.discovery_tanks --data DIR [--draws N]

The first run starts from round numbers, and each other from values up to twice or half of those.
"""

import argparse
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import harmonium_jax as hj
from benchmarks.common import data_folder, print_table
from benchmarks.discovery import simulator
from benchmarks.measured_sets import score, tanks

FULL = 10.0  # Volts of the level sensor.


class Tanks(eqx.Module):
    """A pump fills the upper tank, which drains into the lower one. Both can overflow.

    Levels are in the sensor's volts, and a share of the upper tank's overflow reaches the lower.
    """

    pump: float = eqx.field(metadata=hj.features.POSITIVE)
    upper_outlet: float = eqx.field(metadata=hj.features.POSITIVE)
    lower_inlet: float = eqx.field(metadata=hj.features.POSITIVE)
    lower_outlet: float = eqx.field(metadata=hj.features.POSITIVE)
    spill: float = eqx.field(metadata=hj.features.POSITIVE)
    upper_drag: float  # Corrections to Bernoulli's law, in proportion to the level.
    lower_drag: float
    empty: float  # The sensor's reading of an empty tank.

    def init(self, num_channels):
        return jnp.array([5.0, 5.0])

    def step(self, state, x):
        def advance(levels, pump_volts):
            upper, lower = levels
            roots = jnp.sqrt(jnp.maximum(jnp.array([upper, lower - self.empty]), 0))
            between = roots[0] + self.upper_drag * upper
            out = roots[1] + self.lower_drag * (lower - self.empty)
            upper += self.pump * pump_volts[0] - self.upper_outlet * between
            lower += self.lower_inlet * between - self.lower_outlet * out
            lower += self.spill * jnp.maximum(upper - FULL, 0)
            return jnp.minimum(jnp.array([upper, lower]), FULL), levels[1:]

        return jax.lax.scan(advance, state, x)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data")
    parser.add_argument("--draws", type=int, default=4)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    split, rows = tanks(data_folder(options.data) / "systems"), []
    for seed in range(options.draws):
        factors = 2 ** np.random.default_rng(seed).uniform(-1, 1, 8) if seed else np.ones(8)
        start = Tanks(*(factors * [0.1, 0.1, 0.1, 0.1, 0.5, 0.1, 0.1, 1.0]).tolist())
        found = hj.discover(split.x, split.y, sample_rate=0.25, structures=[start], progress=False)
        print(found, end="\n\n", flush=True)
        rows.append((seed, found.chosen.description, score(split, simulator(found))))
    print_table(["draw", "chosen", "test error"], rows)


if __name__ == "__main__":
    main()
