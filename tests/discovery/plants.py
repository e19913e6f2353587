"""Signals and plants that the tests of `discover` share."""

import warnings

import numpy as np
import scipy.signal

import harmonium_jax as hj


def discover(x, y, **options):
    with warnings.catch_warnings():  # They are kept in the result.
        warnings.simplefilter("ignore", UserWarning)
        return hj.discover(x, y, progress=False, **options)


def error(y, estimate):
    return 10 * np.log10(np.mean(np.abs(y - np.asarray(estimate)) ** 2) / np.var(y))


def steps(random, length, hold=40):
    holds = random.integers(hold // 2, 2 * hold, length)
    return np.repeat(random.uniform(-1, 1, length), holds)[:length]


def lag(x, time_constant=12, delay=2):
    pole = np.exp(-1 / time_constant)
    return scipy.signal.lfilter([0] * delay + [1 - pole], [1, -pole], x)


def walk(random, length):
    path = np.cumsum(random.normal(size=length))
    return (path - path.mean()) / path.std()


def said(found, words):
    return [text for text in found.warnings if words in text]
