"""The combination's guard against bursts."""

import jax
import numpy as np

from harmonium_jax.filters import FilterOutput
from harmonium_jax.model.bands import combining

TARGET, UNRELATED = np.exp(1j * np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 500)))


def last_estimate(estimates, targets):
    """Of a one-stage filter that is quite sure of itself."""

    def step(combination, frame):
        estimate, target = frame
        output = FilterOutput(estimate, estimate[None], np.zeros(1, np.float32))
        mixture = combining.mix(combination, output)
        return combining.learn(combination, mixture, target), mixture.estimate

    frames = [signal[:, None].astype(np.complex64) for signal in (estimates, targets)]
    return jax.lax.scan(step, combining.init(np.ones((1, 1, 1), np.float32)), frames)[1][-1, 0]


def test_a_burst_from_a_filter_that_never_explained_anything_is_turned_down():
    assert abs(last_estimate(np.append(0.3 * UNRELATED, 100), np.append(TARGET, 1))) < 1


def test_an_onset_that_a_good_filter_predicts_is_left_alone():
    onset = np.append(TARGET, 100)
    assert abs(last_estimate(onset, onset) - 100) < 0.01
