"""`hj.Layer` in C."""

import numpy as np
import pytest

import harmonium_jax as hj
from benchmarks.compiled import difference_db


@pytest.mark.parametrize("filter", [None, hj.filters.BlockLeastSquares()], ids=["default", "block"])
def test_it_goes_on_learning_as_in_jax(in_c, filter):
    x = np.random.default_rng(0).standard_normal((800, 2), np.float32)
    y = np.float32(np.convolve(x[:, 0], [0, 1, 0.5], "same") - x[:, 1])
    layer = hj.Layer(8, 4, 2, filter=filter)
    found = in_c(layer, num_inputs=2)(np.c_[x, y])
    assert difference_db(layer(x, y)[200:700], found[200:700, 0]) < -60
