import jax
import numpy as np
import pytest

import harmonium_jax as hj


def test_bouc_wen_follows_the_papers_recursion():
    x, s, previous, expected = np.sin(0.2 * np.arange(200)), 0.0, 0.0, []
    for sample in x:
        change, previous = sample - previous, sample
        s += 0.3 * change - 0.5 * abs(s) * change - 1.0 * abs(change) * s
        expected.append(0.5 * sample - s)
    np.testing.assert_allclose(hj.systems.bouc_wen(x), expected, atol=1e-5)


def test_the_carrier_keeps_its_phase_for_long():
    np.testing.assert_allclose(hj.systems.modulate(np.ones(10**6))[-4:], [0, 1, 0, -1], atol=1e-6)


def test_a_room_decays_at_its_rt60():
    response = np.asarray(hj.systems.room_response(jax.random.key(0), 0.4, sample_rate=8000))
    decay = 10 * np.log10(np.cumsum(response[::-1] ** 2)[::-1])
    assert decay[0] == pytest.approx(0, abs=1e-3)
    assert 2 * np.argmax(decay < -30) / 8000 == pytest.approx(0.4, rel=0.05)


def test_convolution_is_causal_and_does_not_wrap():
    x, response = np.random.default_rng(0).standard_normal((2, 64))
    expected = np.convolve(x, response)[:64]
    np.testing.assert_allclose(hj.systems.convolve(x, response), expected, atol=1e-4)


def test_speech_like_has_pauses_and_little_treble():
    x = np.asarray(hj.systems.speech_like(jax.random.key(0), 160_000))
    levels, spectrum = x.reshape(-1, 400).std(axis=1), np.abs(np.fft.rfft(x)) ** 2
    assert np.quantile(levels, 0.03) < 0.05 * levels.max()
    assert spectrum[40_000:].sum() < 0.1 * spectrum.sum()


def test_the_measures_are_finite_on_silence():
    assert hj.metrics.modeling_error([0.0], [0.0]) == 0
    assert 100 < hj.metrics.erle([1.0], [0.0]) < np.inf


def test_a_sweep_over_the_carrier_keeps_its_phase_too():
    x, frequencies = np.ones(10**6, np.float32), np.float32([1e-5, 0.123, 0.5])
    with jax.numpy_dtype_promotion("strict"):
        swept = jax.vmap(hj.systems.modulate, (None, 0))(x, frequencies)
    expected = np.sin(2 * np.pi * np.outer(frequencies.astype(float), np.arange(len(x))))
    np.testing.assert_allclose(swept, expected, atol=1e-5)
    slope = jax.grad(lambda frequency: hj.systems.modulate(x[:4], frequency)[3])(0.1)
    assert slope == pytest.approx(6 * np.pi * np.cos(0.6 * np.pi), rel=1e-4)
