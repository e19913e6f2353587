"""One of each type that version 3 of the format added."""

import harmonium_jax as hj
from harmonium_jax.discovery.structures.knob import Schedule
from harmonium_jax.model.memory import outliers


def examples():
    kalman, canceller = hj.filters.NeuralKalman(), hj.EchoCanceller(8000)
    learned = kalman, kalman.init(1, 1, 1), canceller.filter, canceller.init()
    return [Schedule([1], 2), outliers.init(1), *learned]
