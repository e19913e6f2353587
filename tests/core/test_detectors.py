import flax.nnx
import jax
import numpy as np
import pytest

import harmonium_jax as hj
from benchmarks import detectors as scoring
from harmonium_jax._internal import weights
from harmonium_jax.detectors import correlation
from harmonium_jax.detectors.selection import starting_sources
from harmonium_jax.training import checkpoints
from harmonium_jax.training import detector as training
from harmonium_jax.training import detector_data as data


def complex_noise(seed, *shape):
    generator = np.random.default_rng(seed)
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)).astype(np.complex64)


def test_correlation_matches_a_direct_sum():
    sources, target = complex_noise(0, 1, 2, 24), complex_noise(1, 1, 20)
    windows = np.stack([sources[0, :, 4 - lag :][:, :20] for lag in range(5)], axis=1)
    expected = windows.conj() @ target[0] / np.linalg.norm(windows, axis=-1)
    found = jax.jit(correlation.correlate)(sources, target)[0]
    np.testing.assert_allclose(found, expected / np.linalg.norm(target), atol=1e-4)


def test_the_papers_network_on_the_papers_data():
    examples = data.sparse_examples(np.random.default_rng(101), 500)
    assert examples.labels.any(axis=-1).mean() == pytest.approx(0.3, abs=0.02)
    assert scoring.network_f1(hj.detectors.PaperNetwork(), examples) >= 0.90


@pytest.mark.parametrize("kind", scoring.DATA)
def test_the_default_network_beats_the_best_threshold(kind):
    examples = scoring.DATA[kind](np.random.default_rng(102), 320)
    assert scoring.network_f1(hj.detectors.Network(), examples) > scoring.threshold_f1(examples)


def test_the_shipped_weights_are_small():
    files = [
        weights.shipped(hj.detectors.__name__, f"{name}network.npz") for name in ("", "paper_")
    ]
    assert sum(file.stat().st_size for file in files) < 1e6


def test_weights_of_another_network_are_refused():
    with pytest.raises(ValueError, match="belongs to another network"):
        hj.detectors.Network(weights.shipped(hj.detectors.__name__, "paper_network.npz"))


def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_STEPS_PER_CHECKPOINT", 10)
    monkeypatch.setitem(training._BATCH_SIZE, "paper", 4)
    settings = {"network": "paper", "steps": 30, "num_examples": 8, "progress": False}
    curves = hj.detectors.train(tmp_path / "whole.npz", **settings)
    assert curves.training[-1] < curves.training[0]

    def write_then_stop(path, tree):
        weights.write_weights(path, tree)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "write_weights", write_then_stop)
        with pytest.raises(KeyboardInterrupt):
            hj.detectors.train(tmp_path / "parts.npz", **settings)
    with pytest.raises(ValueError, match="other settings"):
        hj.detectors.train(tmp_path / "parts.npz", resume=True, seed=1, **settings)
    resumed = hj.detectors.train(tmp_path / "parts.npz", resume=True, **settings)

    np.testing.assert_array_equal(resumed.validation, curves.validation)
    whole, parts = (hj.detectors.PaperNetwork(tmp_path / f"{n}.npz") for n in ("whole", "parts"))
    assert isinstance(parts.layers, flax.nnx.Module)
    jax.tree.map(np.testing.assert_array_equal, whole, parts)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["parts.npz", "whole.npz"]


def test_a_silent_channel_keeps_a_slot_that_a_second_neighbour_would_take():
    sources = starting_sources(
        4, 2, 8, ranks=jax.numpy.array([2, 0])
    )  # The first channel is silent.
    assert sorted(np.asarray(sources)[:, 3]) == [3, 16 + 2, 16 + 3, 16 + 4]
