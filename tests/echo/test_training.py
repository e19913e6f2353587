import functools

import jax
import numpy as np
import pytest
import soundfile
from flax import nnx

import harmonium_jax as hj
from harmonium_jax.echo.suppressor import Suppressor, load_suppressor
from harmonium_jax.training import filter as filter_training
from harmonium_jax.training import suppressor as training
from harmonium_jax.training.checkpoints import Checkpoint
from harmonium_jax.training.corpus import Corpus
from harmonium_jax.training.mixtures import make_mixture


def test_training_learns_resumes_and_gives_usable_weights(make, tmp_path, monkeypatch):
    for seed in range(3):
        soundfile.write(tmp_path / f"{seed}.flac", make.talker(seed, 4), 16_000)
    monkeypatch.setattr(training, "_STEPS_PER_CHECKPOINT", 4)
    # Two calls are too few to learn others from, so the validation is on the same ones.
    simulate = training.data.simulate
    monkeypatch.setattr(training.data, "simulate", lambda corpus, *_: simulate(corpus, 2, (0, 0)))
    monkeypatch.setattr(training.Corpus, "split", lambda corpus: (corpus, corpus))
    settings = {"speech": tmp_path, "steps": 12, "num_mixtures": 2, "progress": False}
    losses = training.train_suppressor(tmp_path / "whole.npz", **settings)
    assert losses[-1] < losses[0]

    batch = training.data.batch

    def interrupted(calls, step, seed):
        if step == 9:
            raise KeyboardInterrupt
        return batch(calls, step, seed)

    output = tmp_path / "resumed.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training.data, "batch", interrupted)
        training.train_suppressor(output, **settings)
    with pytest.raises(ValueError, match="other settings"):
        training.train_suppressor(output, **settings, seed=1, resume=True)
    assert training.train_suppressor(output, **settings, resume=True) == losses

    pair = make.talker(1, 1), make.talker(2, 1)
    resumed = hj.cancel_echo(*pair, weights=output)
    np.testing.assert_array_equal(resumed, hj.cancel_echo(*pair, weights=tmp_path / "whole.npz"))
    assert not np.allclose(resumed, hj.cancel_echo(*pair), atol=1e-3)


@pytest.mark.parametrize("canceller", [False, True])
def test_a_controller_learns_resumes_and_gives_usable_weights(
    make, tmp_path, monkeypatch, canceller
):
    for seed in range(3):
        soundfile.write(tmp_path / f"{seed}.flac", make.talker(seed, 4), 16_000)
    monkeypatch.setattr(filter_training, "_STEPS_PER_CHECKPOINT", 5)
    monkeypatch.setattr(filter_training, "_VALIDATION_STEPS", 2)
    monkeypatch.setattr(filter_training, "_WARM_UP_STEPS", 5)
    monkeypatch.setattr(filter_training.data, "SEGMENT", 64)
    settings = {"speech": tmp_path, "canceller": canceller, "steps": 20, "num_mixtures": 4}
    train = functools.partial(filter_training.train_filter, **settings, progress=False)
    save, output = Checkpoint.save, tmp_path / "controller.npz"

    def save_and_stop(checkpoint, run):
        save(checkpoint, run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        train(output)
    losses = train(output, resume=True)
    assert losses == train(tmp_path / "whole.npz")
    assert losses[-1] < losses[0]
    assert hj.filters.NeuralKalman(weights=output).controller.pooled == canceller


def test_a_widened_classic_network_starts_with_the_same_judgement():
    classic = load_suppressor(classic=True)
    wide = training._inherit(Suppressor(nnx.Rngs(0)), classic)
    random = np.random.default_rng(0)
    summary = random.normal(0, 0.5, (5, wide.encoder.in_features)).astype(np.float32)
    cues = tuple(random.normal(0, 0.5, (7, 5, 256)).astype(np.float32))

    @jax.jit
    def judge(network):
        hidden = np.zeros(network.hidden_size, np.float32)
        _, context = network.remember(hidden, summary[:, : network.encoder.in_features])
        return network.decide(context, cues)

    before, after = judge(classic), judge(wide)
    np.testing.assert_allclose(after.talking, before.talking, atol=1e-3)
    np.testing.assert_allclose(after.voice, before.voice, atol=1.5)  # New cues have small weights.


def test_a_folder_without_audio_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no audio"):
        training.train_suppressor(tmp_path / "weights.npz", speech=tmp_path)


def test_mixtures_are_finite_and_cover_every_scene(make):
    corpus = Corpus(
        [make.talker(1, 1)], [], [np.array([0, 1, 0.5], np.float32)], [make.noise(0, 1)]
    )
    calls = [make_mixture(np.random.default_rng(seed), corpus, 40_960) for seed in range(60)]
    assert all(np.isfinite(x).all() and x.shape == (40_960,) for call in calls for x in call)
    scenes = {(bool(call.reference.any()), bool(call.near_end.any())) for call in calls}
    assert scenes >= {(True, True), (True, False), (False, True)}
