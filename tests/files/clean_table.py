"""The small table that every way of writing it must give."""

import numpy as np

from harmonium_jax.files.tables.sampling import sample

X = [0.5, -1.25, 1234.5, 0.0, 2.0, 0.125]
Y = [1.5, 0.25, -3.0, 4.75, 1e-3, 6.5]


def signal(table, indices):
    return np.stack([table.signal(index) for index in indices], axis=1)


def pair(table, inputs=(), outputs=()):
    return [np.float32(signal(table, each)) for each in table.choose_both(inputs, outputs)]


def rate_of(table):
    return sample([(table, table.signals()[:1])])[0].rate


def assert_clean(table, *choices):
    x, y = pair(table, *choices)
    np.testing.assert_array_equal(x[:, 0], np.float32(X))
    np.testing.assert_array_equal(y[:, 0], np.float32(Y))
