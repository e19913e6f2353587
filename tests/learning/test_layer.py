"""`hj.Layer`: what it learns, its batches and streams, its parameters, and its files."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy.signal import chirp, lfilter

import harmonium_jax as hj
from examples import flax_layer
from harmonium_jax.layer import mixture, streaming

SIZES, LENGTH = (16, 4, 4), 1200
X, NOISE = np.random.default_rng(0).standard_normal((2, 2, LENGTH), np.float32)
ROOMS = [0, 1, 0.5, -0.3], [0.5, 0, 0, -1]
ECHO = np.float32([lfilter(room, 1, x) for room, x in zip(ROOMS, X, strict=True)])
Y = ECHO + 0.01 * NOISE
LAYER = hj.Layer(*SIZES)


def decibels(error, signal, start=LENGTH // 2):
    return 10 * np.log10(np.sum(error[..., start:] ** 2, -1) / np.sum(signal[..., start:] ** 2, -1))


def test_each_example_learns_its_own_system():
    estimate = LAYER(X, Y)
    assert np.all(decibels(ECHO - estimate, ECHO) < -20)
    np.testing.assert_allclose(LAYER(X[::-1], Y[::-1]), estimate[::-1], atol=1e-4)


def test_a_stream_is_the_whole_signal_late_and_padding_changes_nothing():
    state, pieces = LAYER.init(1, (2,)), []
    for x, y in zip(
        *(np.split(np.pad(each, [(0, 0), (0, 200)]), 14, 1) for each in (X, Y)), strict=True
    ):
        state, estimate = LAYER.step(state, x[..., None], y)
        pieces.append(estimate)
    streamed = np.hstack(pieces)[:, LAYER.latency :][:, :LENGTH]
    assert np.all(decibels(streamed - LAYER(X, Y), Y, 0) < -50)


def test_a_long_signal_in_pieces_is_one_piece(monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE", 8 * 100)
    assert decibels(LAYER(X[0], Y[0]) - LAYER(X, Y)[0], Y[0], 0) < -50


def test_it_is_never_louder_than_its_target_on_a_sweep_or_after_a_faint_start():
    sweep = chirp(np.arange(LENGTH), 0.01, LENGTH, 0.49)
    x = np.float32([sweep, np.where(np.arange(LENGTH) < 600, 1e-5, 1) * X[1]])
    y = np.float32(lfilter(np.r_[np.zeros(3), NOISE[0, :20]], 1, x) + 0.03 * NOISE)
    assert np.all(decibels(y - LAYER(x, y), y, 0) < 0)


def test_the_mixture_takes_the_depth_that_predicts():
    random = np.random.default_rng(0)
    signal, rubbish = np.complex64(random.normal(size=(2, 300, 2, 2)) @ [1, 1j])
    depths = np.stack([signal, signal + 3 * rubbish], axis=1)
    output = hj.filters.FilterOutput(depths[:, -1], depths, np.zeros((300, 2), np.float32))
    estimate = jax.jit(mixture.run)(mixture.init(2, 2), output, signal, None)[1]
    assert np.all(decibels(np.abs(signal - estimate).T, np.abs(signal).T, 100) < -20)


def test_a_burst_is_turned_down_only_if_the_filter_doubts_it():
    signal = np.ones((300, 2), np.complex64)
    signal[-1], uncertainty = 1000, np.tile(np.float32([1e6, 0]), (300, 1))
    output = hj.filters.FilterOutput(signal, np.stack([signal] * 2, axis=1), uncertainty)
    doubted, sure = np.abs(jax.jit(mixture.run)(mixture.init(2, 2), output, signal, None)[1][-1])
    assert doubted < 1 and sure > 999


def test_half_precision_and_invalid_samples_go_in_and_float32_comes_out():
    x, y = jnp.asarray(X, jnp.bfloat16), jnp.asarray(Y, jnp.bfloat16)
    found = LAYER(x.at[0, 5].set(np.nan), y)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, LAYER(np.float32(x.at[0, 5].set(0)), np.float32(y)))


def test_a_map_gives_each_band_its_sources():
    y = X[1] * (-1) ** np.arange(LENGTH)  # Each bin of the second channel moves by half the rate.
    found = np.zeros((8, 32))
    found[np.arange(8), 16 + np.arange(8, 16)] = found[0, 0] = 1
    layer = hj.Layer(*SIZES, dependency_map=found)
    assert decibels(y - layer(X.T, y), y) < -40
    with pytest.raises(ValueError, match="is for 2 channel"):
        layer(X[0], y)


def test_weights_reach_the_filter_and_get_a_gradient():
    layer = hj.Layer(*SIZES, filter=hj.filters.BlockLeastSquares())
    talking = np.arange(LENGTH) // 200 % 2
    y, weights = ECHO[0] + 3 * talking * NOISE[0], np.ones((LENGTH // 4 + 3, 8), np.float32)
    noisy = np.abs(layer.filterbank.analyze(np.float32(talking))[:, 0]) > 0

    @jax.jit
    @jax.value_and_grad
    def left(weights):
        return jnp.mean((ECHO[0] - layer(X[0], y, weights))[LENGTH // 2 :] ** 2)

    plain, gradient = left(weights)
    assert gradient[noisy].sum() > 0 > gradient[~noisy].sum()
    assert left(weights * ~noisy[:, None])[0] < plain / 10


@pytest.mark.parametrize("push", [-1e9, 1e9])
def test_no_optimiser_can_push_a_setting_out_of_range(push):
    for name in "ParallelLattice", "BlockLeastSquares", "NLMS", "Kalman", "DiagonalKalman":
        kind = getattr(hj.filters, name)
        layer = hj.Layer(*SIZES, filter=kind())
        np.testing.assert_allclose(*map(jax.tree.leaves, (layer.filter, kind())), 1e-5, 1e-7)
        nnx.update(layer, jax.tree.map(lambda x: x + push, nnx.state(layer, nnx.Param)))
        kind(**vars(layer.filter))  # It checks each range.
        if kind is hj.filters.ParallelLattice:
            assert layer.filter.forgetting != kind().forgetting
            assert np.isfinite(layer(X, Y)).all()


def test_a_controller_is_trained_only_on_request():
    def count(**options):
        layer = hj.Layer(*SIZES, filter=hj.filters.NeuralKalman(), **options)
        return sum(leaf.size for leaf in jax.tree.leaves(nnx.state(layer, nnx.Param)))

    assert (count(), count(train_controller=True)) == (2, 2 + 3551)


@pytest.mark.parametrize(
    "options",
    [
        {"dependency_map": np.eye(8, 16) + np.eye(8, 16, 1)},
        {"filter": hj.filters.NeuralKalman(), "train_controller": True, "window": "blackman"},
    ],
)
def test_a_trained_layer_and_its_state_are_saved_whole(tmp_path, options):
    layer = hj.Layer(*SIZES, **options)
    nnx.update(layer, jax.tree.map(lambda x: x + 0.5, nnx.state(layer, nnx.Param)))
    saved = layer, layer.init(1, (2,))
    hj.save(tmp_path / "layer.hj", saved)
    loaded = hj.load(tmp_path / "layer.hj")
    assert jax.tree.structure(loaded) == jax.tree.structure(saved)
    jax.tree.map(np.testing.assert_array_equal, loaded, saved)


@pytest.mark.parametrize("filter", [None, hj.filters.BlockLeastSquares()], ids=["default", "block"])
def test_an_accelerator_never_waits_for_the_host(filter):
    gradient = jax.grad(lambda layer, x: jnp.sum(layer(x, x) ** 2), (0, 1))
    traced = jax.jit(gradient).trace(hj.Layer(*SIZES, filter=filter), jnp.zeros((2, 200)))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert not re.search(r"stablehlo\.fft\b|callback|[<x]f64>", text)
    program = str(traced.jaxpr)  # Its only branches choose a platform, and each loop is counted.
    assert (
        program.count(" cond[") == program.count("branches_platforms") and "while[" not in program
    )
    assert all(line.count("HIGHEST") == 2 for line in re.findall("stablehlo.dot_general.*", text))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAYER(X[:, 1:], Y), r"pass y as \(..., samples\)"),
        (lambda: LAYER(X[:, :0], Y[:, :0]), "is empty"),
        (lambda: LAYER(X, Y, np.ones((2, 303, 8))), "takes no weights"),
        (lambda: LAYER.step(LAYER.init(), X[0, :5], Y[0, :5]), "multiple of hop_size"),
        (lambda: LAYER.step(LAYER.init(), X, Y), r"layer.init\(1, \(2,\)\)"),
        (lambda: hj.Layer(*SIZES, dependency_map=np.eye(4, 16)), "not for 8 bands"),
        (lambda: hj.Layer(*SIZES, filter=hj.filters.NLMS), "pass an instance"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_training_reaches_the_layers_before_inside_and_after():
    model, losses = flax_layer.train(steps=60)
    assert np.mean(losses[-10:]) < np.mean(losses[:3]) - 3
    start = flax_layer.TalkerExtractor(nnx.Rngs(0))
    for before, after in zip(jax.tree.leaves(start), jax.tree.leaves(model), strict=True):
        assert np.abs(after - before).max() > 1e-3
