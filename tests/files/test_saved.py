import functools
import io
import pickle
import subprocess
import sys
import tracemalloc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import harmonium_jax as hj
from harmonium_jax.files.saved import catalog
from tests.files import version_1, version_2, version_3, version_4
from tests.files.saved_files import assert_fits, assert_same, manifest_of, members, rewrite


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.hj"


SHAPES = arrays.array_shapes(min_dims=0, min_side=0, max_side=3)
DTYPES = st.sampled_from(["bool", "uint8", "int32", "float16", "float32", "complex64"])
LEAVES = st.one_of(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    arrays.arrays(DTYPES | st.just("float64"), SHAPES),
    arrays.arrays(DTYPES | st.just("float64"), ()).map(lambda array: array[()]),
    arrays.arrays(DTYPES, SHAPES).map(jax.device_put),
    st.builds(hj.Filterbank, st.sampled_from([4, 8]), st.sampled_from([1, 2, 4])),
    st.builds(hj.features.Polynomial, st.integers(2, 9), constant=st.booleans()),
    st.builds(hj.features.Play, st.lists(st.floats(0.125, 1, width=32), min_size=1, max_size=2)),
    st.builds(hj.filters.Kalman, process_noise=st.floats(0, 0.5, width=32)),
)
KEYS = st.sampled_from(["type", "items", "../a", ""]) | st.text()
TREES = st.recursive(
    LEAVES, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(KEYS, x), max_leaves=8
)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(TREES)
def test_any_tree_comes_back_bit_for_bit(tmp_path_factory, tree):
    path = tmp_path_factory.getbasetemp() / "tree.hj"
    hj.save(path, tree)
    assert_same(hj.load(path), tree)
    assert_same(hj.load(path, like=tree), tree)


def test_keys_and_bfloat16_come_back(path):
    key, half = jax.random.key(3), jnp.array([0.1, 3], jnp.bfloat16)
    hj.save(path, (key, half))
    loaded = hj.load(path)
    assert loaded[0] == key
    assert_same(loaded[1], half)


def test_trained_modules_come_back_even_outside_their_starting_range(path):
    canceller = hj.EchoCanceller(8000, tail=0.1, features=hj.features.Polynomial(2))
    fresh = version_1.modules(), canceller, hj.EchoCanceller(8000, preset="paper")
    trained = jax.tree.map(lambda x: jax.device_put(np.array(-1 - np.asarray(x))), fresh)
    hj.save(path, trained)
    assert_same(hj.load(path), trained)


def test_a_setting_replaced_by_a_python_number_comes_back(path):
    model = eqx.tree_at(lambda model: model.filter.forgetting, hj.Harmonium(8, 4, 2), 0.5)
    hj.save(path, model)
    assert_same(hj.load(path), model)


def test_the_version_2_file_opens_whole(path):
    loaded = hj.load(version_2.PATH)
    hj.save(path, loaded)
    assert_same(hj.load(path), loaded)
    # An array is kept as it was, or as a row of a combination's sums. Its header has 128 bytes.
    kept, old = b"".join(members(path).values()), members(version_2.PATH)
    assert [name for name in old if old[name][128:] not in kept] == ["manifest.json"]
    for model, state in loaded["pairs"]:
        assert_fits(state, jax.eval_shape(model.init))
    found, simulated = loaded["discovery"]
    np.testing.assert_allclose(found.simulate(version_2.X), simulated, atol=1e-5)


def test_the_version_3_file_opens_whole(path):
    loaded = hj.load(version_3.PATH)
    hj.save(path, loaded)
    assert_same(hj.load(path), loaded)
    kept, old = b"".join(members(path).values()), members(version_3.PATH)
    assert [name for name in old if name.endswith(".npy") and old[name][128:] not in kept] == []
    for model, state in loaded["pairs"]:
        assert_fits(state, jax.eval_shape(model.init))
    found, simulated, predicted = loaded["discovery"]
    assert (found.sample_rate, found.input_names, found.output_names) == (50, ("valve",), ("flow",))
    assert "at 200" in found.warnings[0]
    np.testing.assert_allclose(found.simulate(version_3.X), simulated, atol=1e-5)
    np.testing.assert_allclose(found.predict(version_3.X, version_3.X), predicted, atol=1e-5)


def test_the_version_4_file_opens_whole(path):
    loaded = hj.load(version_4.PATH)
    hj.save(path, loaded)
    assert_same(hj.load(path), loaded)
    kept, old = b"".join(members(path).values()), members(version_4.PATH)
    assert [name for name in old if name.endswith(".npy") and old[name][128:] not in kept] == []
    for model, state, sizes in loaded["pairs"]:
        assert_fits(state, jax.eval_shape(functools.partial(model.init, *sizes)))
    layer, state, estimate = loaded["layer"]
    np.testing.assert_allclose(layer.step(state, version_4.X, version_4.Y)[1], estimate, atol=1e-3)
    found, simulated, interval = loaded["discovery"]
    np.testing.assert_allclose(found.simulate(version_4.X), simulated, atol=1e-5)
    np.testing.assert_allclose(found.paths[0].gain_interval, interval, rtol=1e-4)


def test_the_saved_examples_and_the_catalog_cover_every_type():
    paths = version_2.PATH, version_3.PATH, version_4.PATH
    text = b"".join(members(each)["manifest.json"] for each in paths).decode()
    assert [name for name in catalog.MODULES | catalog.RECORDS if f'"{name}"' not in text] == []
    for group in ("detectors", "features", "filters"):
        for name in getattr(hj, group).__all__:
            value = getattr(getattr(hj, group), name)
            if isinstance(value, type) and issubclass(value, eqx.Module) and "Abstract" not in name:
                assert catalog.class_of(f"{group}.{name}") is value


CONTINUE = """
import sys, harmonium_jax as hj
model, state, x, y, canceller, memory, echo = hj.load(sys.argv[1])
result = hj.identify(model, x, y, state)
output = hj.EchoStream(canceller, state=memory).process(x, echo)
hj.save(sys.argv[1], (result.error, result.state, output))
"""


def test_a_run_continued_in_a_new_process_equals_the_unbroken_run(path):
    model, (x, y), cut = version_1.small_model(), version_1.signals(2, 3000), 1501
    canceller, echo = hj.EchoCanceller(8000), 0.5 * np.roll(x, 80)
    whole, cancelled = hj.identify(model, x, y), hj.EchoStream(canceller).process(x, echo)

    state, stream = hj.identify(model, x[:cut], y[:cut]).state, hj.EchoStream(canceller)
    stream.process(x[:cut], echo[:cut])
    hj.save(path, (model, state, x[cut:], y[cut:], canceller, stream.state, echo[cut:]))
    subprocess.run([sys.executable, "-c", CONTINUE, path], check=True)
    error, state, output = hj.load(path)
    assert_same(state, whole.state)
    np.testing.assert_array_equal(error, np.asarray(whole.error)[cut:])
    np.testing.assert_allclose(output, cancelled[cut:], atol=1e-5)


class Curve(eqx.Module):
    gain: jax.Array
    shape: Callable
    offset: float = 0.0

    def init(self, num_channels):
        return ()

    def step(self, state, x):
        return state, self.shape(self.gain * x) + self.offset


class Larger(nnx.Module):
    def __init__(self, seed):
        self.linear = nnx.Linear(2, 3, rngs=nnx.Rngs(seed))
        self.front_end = nnx.data(hj.features.Play([1.0 + seed]))


def with_curve(gain, offset=0.0, window_size=8):
    curve = hj.features.Stack(hj.features.Play(), Curve(jnp.array(gain), jnp.tanh, offset))
    return hj.Harmonium(window_size, 4, 2, detector=hj.detectors.Fixed(), features=curve)


def test_a_users_module_inside_a_model_needs_a_matching_template(path):
    hj.save(path, {"model": with_curve(2.0, 0.5), "step": 7})
    loaded = hj.load(path, like={"model": with_curve(0.0), "step": None})
    assert_same(loaded, {"model": with_curve(2.0, 0.5), "step": 7})
    for like, cause in [
        (None, "features/parts/1 is a Curve.*like="),
        ({"model": with_curve([0.0, 0.0]), "step": 0}, r"gain is float32 of shape \(\).*\(2,\)"),
        ({"model": with_curve(0), "step": 0}, "gain is float32.*int32"),
        ({"model": with_curve(0.0, window_size=16), "step": 0}, "window_size is 8"),
        (
            {"model": hj.Filterbank(8, 4), "step": 0},
            "is a Harmonium, where `like` has a Filterbank",
        ),
        ({"model": with_curve(0.0)}, "has 'step'"),
    ]:
        with pytest.raises(ValueError, match=r"saved\.hj.*" + cause):
            hj.load(path, like=like)


def test_flax_modules_and_optimiser_states_load_by_attribute_names(path):
    def build(seed):
        return Larger(seed), optax.adam(0.1).init(jnp.zeros(2))

    saved, template = build(1), build(0)
    hj.save(path, saved)
    assert_same(hj.load(path, like=template), saved)
    assert_same(template, build(0))
    leaves = manifest_of(path)["value"]["items"][0]["leaves"]
    assert sorted(leaves) == ["front_end", "linear/bias", "linear/kernel"]


def test_what_could_not_be_loaded_is_refused_and_the_earlier_file_stays(path):
    hj.save(path, "earlier")
    batch = jax.vmap(hj.filters.NLMS)(jnp.array([0.9, 0.99]))
    halved = jax.tree.map(lambda x: x.astype(jnp.bfloat16), hj.features.Wiener(3, 5))
    endless = []
    endless.append(endless)
    for value, cause in [
        ({"runs": {1: "a"}}, "value/runs has the key 1"),
        (np.ma.masked_invalid([1.0, np.nan]), "MaskedArray.*its mask"),
        (jnp.zeros(2, jnp.float8_e5m2), "only numbers"),
        (np.broadcast_to(0.0, 2**30), "over 4 GiB"),
        (halved, "is bfloat16.*could not be loaded"),
        (hj.Output(jnp.zeros(2), None, jnp.int32(0)), "error has the wrong type"),
        (endless, "contains itself"),
        ({"a": [print]}, "value/a/0 is of type"),
        (np.array([{}]), "only numbers"),
        (batch, "save a list of its members"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            hj.save(path, value)
    with pytest.raises(TypeError, match="path first"):
        hj.save(batch, path)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: hj.save(path, x))(1.0)
    assert hj.load(path) == "earlier"


NAN = {"type": "float", "value": "nan"}


def resize_taps(manifest, files):
    node = manifest["value"]["weights"]["taps"]
    node["shape"], files[node["file"]] = [1, 9], npy(np.zeros((1, 9), np.float32))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, f: m.update(version=99), "version 99.*upgrade"),
        (lambda m, f: m.update(format="other"), "another format"),
        (lambda m, f: m["value"].update(type="os.system"), "unknown type 'os.system'"),
        (lambda m, f: m["value"]["settings"].update(weights="/a/file"), "has 'weights'"),
        (lambda m, f: m["value"]["settings"].pop("num_taps"), "lacks 'num_taps'"),
        (lambda m, f: m["value"]["settings"].update(num_taps=10**12), "out of range"),
        (lambda m, f: m["value"]["weights"].pop("curve"), "lacks 'curve'"),
        (lambda m, f: m["value"]["weights"].update(curve=None), "lacks a weight"),
        (lambda m, f: m["value"]["weights"].update(curve=1.0), "does not belong"),
        (lambda m, f: m["value"]["weights"].update(curve=NAN), "does not belong"),
        (
            lambda m, f: m["value"]["settings"].update(scale="2"),
            "scale has the wrong shape or type",
        ),
        (resize_taps, r"shape \(1, 9\), where float32 of shape \(1, 3\)"),
        (lambda m, f: f.pop("arrays/0.npy"), "damaged"),
        (lambda m, f: f.update({"arrays/0.npy": npy(np.zeros((1, 3), int))}), "is int64"),
        (lambda m, f: f.update({"arrays/0.npy": npy(np.array([{}]))}), "pickled"),
    ],
)
def test_an_altered_file_is_refused(path, change, cause):
    hj.save(path, hj.features.Wiener(3, 5))
    rewrite(path, change)
    with pytest.raises(ValueError, match=r"saved\.hj.*" + cause):
        hj.load(path)


@pytest.mark.parametrize(
    ("section", "name", "admitted", "cause"),
    [
        ("weights", "taps", False, r"should be float32 of shape \(1, 3\)"),
        ("weights", "taps", True, r"where float32 of shape \(1, 3\) is needed"),
        ("settings", "scale", True, "scale must be one number"),
    ],
)
def test_an_oversized_array_is_refused_before_it_is_read(path, section, name, admitted, cause):
    hj.save(path, hj.features.Wiener(3, 5, scale=2.0))
    large = np.zeros(2**22, np.float32)

    def inflate(manifest, files):
        node = manifest["value"][section][name]
        files[node["file"]] = npy(large)
        if admitted:
            node["shape"] = large.shape

    rewrite(path, inflate)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            hj.load(path)
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 8
    finally:
        tracemalloc.stop()


def test_a_module_with_a_large_setting_comes_back(path):
    detector = hj.detectors.Fixed(np.eye(512, 1024))
    hj.save(path, detector)
    assert_same(hj.load(path), detector)


def test_a_state_with_a_field_of_the_wrong_type_is_refused(path):
    hj.save(path, hj.Output(jnp.zeros(2), jnp.zeros(2), jnp.int32(0)))

    def swap(manifest, _):
        fields = manifest["value"]["fields"]
        fields["error"], fields["invalid_samples"] = fields["invalid_samples"], fields["error"]

    rewrite(path, swap)
    with pytest.raises(ValueError, match="error has the wrong type"):
        hj.load(path)


def test_damage_to_any_byte_is_refused_or_harmless(path):
    value = {"a": np.arange(9.0), "b": 2.5}
    hj.save(path, value)
    whole = path.read_bytes()
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x11]) + whole[index + 1 :])
        try:
            loaded = hj.load(path)
        except ValueError as error:
            assert "saved.hj is damaged" in str(error)
        else:
            assert_same(loaded, value)
    for data in (whole[:-30], pickle.dumps(value)):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged, or was not written by"):
            hj.load(path)
