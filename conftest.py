import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import harmonium_jax as hj

jax.config.update("jax_numpy_rank_promotion", "raise")

# What these test depends on the code that XLA makes, and not only on the program that it is given.
_DEFAULT_FLAGS = {"test_filters", "test_fusion", "test_gradients", "test_health"}


def pytest_itemcollected(item):
    if item.path.stem in _DEFAULT_FLAGS:
        item.add_marker(pytest.mark.default_flags)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(hj=hj, jax=jax, jnp=jnp, np=np)


@pytest.fixture(scope="session")
def data_folder():
    """The public recordings. Tests that need them are skipped without them."""
    folder = os.environ.get("HARMONIUM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HARMONIUM_DATA does not name a folder")
    return Path(folder)
