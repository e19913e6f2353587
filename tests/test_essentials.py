"""One small use of each main path. CI runs these on the oldest versions, as on the newest."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from flax import nnx

import harmonium_jax as hj
from harmonium_jax._internal.effort import compiler_options
from tests.files import version_1

X = np.random.default_rng(0).standard_normal(4000, np.float32)


def test_a_model_identifies_is_saved_and_simulates(tmp_path):
    model, y = hj.Harmonium(16, 8, 3), hj.systems.modulate(X)
    result = hj.identify(model, X, y)
    hj.save(tmp_path / "run.hj", (model, result.state))
    simulated = hj.simulate(*hj.load(tmp_path / "run.hj"), X[::-1])
    assert hj.metrics.modeling_error(y, simulated - hj.systems.modulate(X[::-1])) < -25
    assert hj.plot.dependency_map(result.dependency_map).has_data()


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jit", "bare"])
def test_a_gradient_agrees_with_a_finite_difference(wrap):
    y = 0.5 * X[:400] + 0.1 * X[400:800]

    @wrap
    @jax.value_and_grad
    def loss(forgetting):
        lattice = hj.filters.LeastSquaresLattice(forgetting)
        model = hj.Harmonium(8, 4, 2, max_sources=1, filter=lattice, detector=hj.detectors.Fixed())
        return jnp.mean(hj.identify(model, X[:400], y).error[200:] ** 2)

    (below, _), (_, gradient), (above, _) = np.array([loss(each) for each in (0.89, 0.9, 0.91)])
    assert gradient == pytest.approx((above - below) / 0.02, rel=0.05)
    assert gradient < 0  # The system does not change, so remembering more helps.


def test_a_layer_is_trained_saved_and_exported(tmp_path):
    layer = hj.Layer(8, 4, 2, filter=hj.filters.ParallelLattice(0.9))
    x, y = X[:800].reshape(2, -1), (0.5 * X[:800] + 0.1 * X[800:1600]).reshape(2, -1)
    gradient = nnx.jit(nnx.grad(lambda layer: jnp.mean((y - layer(x, y))[:, 200:] ** 2)))(layer)
    nnx.update(layer, jax.tree.map(lambda p, g: p - jnp.sign(g), nnx.state(layer), gradient))
    hj.save(tmp_path / "layer.hj", layer)
    assert hj.load(tmp_path / "layer.hj").filter.forgetting == pytest.approx(0.9607, abs=1e-3)
    assert "plant_step" in hj.export_c(layer, tmp_path)[0].read_text()


def test_the_networks_load_from_the_package_and_from_a_released_file():
    stored = hj.load(version_1.PATH)["modules"]["networks"]
    for found, shipped in zip(
        stored, (hj.detectors.Network(), hj.detectors.PaperNetwork()), strict=True
    ):
        assert jax.tree.map(jnp.shape, found) == jax.tree.map(jnp.shape, shipped)


def test_the_simulated_signals_are_made():
    response = np.abs(hj.systems.room_response(jax.random.key(0), rt60=0.05))
    speech = hj.systems.speech_like(jax.random.key(0), 800)
    assert response[-50:].max() < 0.1 * response.max() and np.std(speech) > 0


def test_the_command_cancels_echo_and_again_from_its_cache(tmp_path):
    reference = 0.1 * np.random.default_rng(1).standard_normal(24_000)
    microphone = 0.5 * np.roll(reference, 400)
    files = [tmp_path / name for name in ("reference.wav", "microphone.wav", "clean.wav")]
    for path, signal in zip(files[:2], (reference, microphone), strict=True):
        soundfile.write(path, signal, 8000)
    command = [sys.executable, "-c", "from harmonium_jax.cli import main; main()", "cancel"]
    environment = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")} | dict(os.environ)
    for _ in range(2):
        subprocess.run([*command, *files[:2], "-o", files[2]], env=environment, check=True)
        assert hj.metrics.erle(microphone[16_000:], soundfile.read(files[2])[0][16_000:]) > 20


def test_a_curve_is_discovered():
    found = hj.discover(X[:800], np.tanh(2 * X[:800]), progress=False)
    assert np.std(found.simulate(X) - np.tanh(2 * X)) < 0.02


def test_this_xla_takes_the_quick_options_and_the_flags_in_the_manual():
    """Without them the first call takes twice as long, and an unknown flag aborts Python."""
    assert compiler_options("less")["xla_backend_optimization_level"] == 1
    page = (Path(__file__).parents[1] / "docs" / "speed.md").read_text("utf-8")
    flags = re.search(r'XLA_FLAGS="([^"]+)"', page)[1].replace("\\\n", "")
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, check=True)
