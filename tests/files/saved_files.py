"""Comparing saved values, and looking inside saved files."""

import json
import zipfile

import equinox as eqx
import jax
import numpy as np


def assert_same(found, expected):
    (leaves, structure), (wanted, wanted_structure) = map(jax.tree.flatten, (found, expected))
    assert structure == wanted_structure
    for leaf, other in zip(leaves, wanted, strict=True):
        assert type(leaf) is type(other)
        if eqx.is_array(leaf):
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                leaf, other = jax.random.key_data(leaf), jax.random.key_data(other)
            assert (leaf.dtype, leaf.shape) == (other.dtype, other.shape)
            assert np.asarray(leaf).tobytes() == np.asarray(other).tobytes()
        else:
            assert repr(leaf) == repr(other)


def assert_fits(state, fresh):
    assert jax.tree.map(np.shape, state) == jax.tree.map(lambda leaf: leaf.shape, fresh)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, change):
    """Lets `change(manifest, members)` alter a saved file, and keeps the archive valid."""
    contents = members(path)
    manifest = json.loads(contents.pop("manifest.json"))
    change(manifest, contents)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in {"manifest.json": json.dumps(manifest), **contents}.items():
            archive.writestr(name, data)


def manifest_of(path, with_contents=False):
    """The manifest. `with_contents` puts each array's bytes in place of its file's name."""
    contents = members(path)

    def fill(node):
        return node | {"file": contents[node["file"]]} if with_contents and "file" in node else node

    return json.loads(contents["manifest.json"], object_hook=fill)
