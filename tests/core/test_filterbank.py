import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import harmonium_jax as hj
from harmonium_jax import filterbank

WINDOWS = ["sqrt_hann", "hann", "hamming", "blackman", "rectangular"]


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape).astype(np.float32)


def test_analysis_is_the_half_bin_transform_with_local_phase():
    x, n = noise(70), np.arange(16)
    padded = np.pad(x, (12, 16))
    basis = np.exp(-2j * np.pi * np.outer(n, np.arange(8) + 0.5) / 16)
    window = np.sin(np.pi * (n + 0.5) / 16)
    expected = [(padded[start : start + 16] * window) @ basis for start in range(0, 82, 4)]
    np.testing.assert_allclose(hj.Filterbank(16, 4).analyze(x), expected, atol=1e-5)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    size=st.sampled_from([(2, 1), (12, 4), (12, 3), (32, 16), (32, 32), (256, 64)]),
    window=st.sampled_from(WINDOWS),
    analytic=st.booleans(),
    length=st.integers(1, 700),
)
def test_reconstruction_is_exact(size, window, analytic, length):
    bank, x = hj.Filterbank(*size, window, analytic), noise(length)
    again = jax.jit(lambda x: bank.synthesize(bank.analyze(x), length=length))(x)
    np.testing.assert_allclose(again, x, atol=1e-5)


def test_hop_by_hop_equals_the_whole_signal():
    bank, x = hj.Filterbank(32, 8), noise(96, 2)
    analysis, synthesis, spectra, outputs = bank.init(2), bank.init(2), [], []
    for hop in x.reshape(-1, 8, 2):
        analysis, spectrum = bank.analyze_step(analysis, hop)
        synthesis, output = bank.synthesize_step(synthesis, spectrum)
        spectra.append(spectrum)
        outputs.append(output)
    np.testing.assert_allclose(np.concatenate(spectra), bank.analyze(x)[:12], atol=1e-5)
    np.testing.assert_allclose(np.concatenate(outputs)[bank.latency :], x[:72], atol=1e-5)


@pytest.mark.parametrize("analytic", [True, False])
def test_only_analytic_spectra_are_hilbert_pairs(analytic):
    x = noise(64)
    x[16] = 0  # The first sample of frame 2, which a Hilbert pair leaves free.
    half = np.asarray(hj.Filterbank(32, 16, analytic=analytic).analyze(x))[2]
    spectrum = np.concatenate([half, half[::-1].conj()])
    transform = scipy.signal.hilbert(spectrum.real).imag
    assert np.allclose(spectrum.imag, -transform, atol=1e-4) == analytic


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Filterbank(32, 5), "hop_size=5 does not divide"),
        (lambda: hj.Filterbank(33, 11), "window_size=33 is odd"),
        (lambda: hj.Filterbank(2**20, 16), "window_size=1048576 is out of range"),
        (lambda: hj.Filterbank(32, 16, "kaiser"), "choose from sqrt_hann"),
        (lambda: hj.Filterbank(32, 16).synthesize(np.zeros((4, 32))), r"pass \(frames, 16\)"),
        (lambda: hj.Filterbank(32, 16).synthesize(np.zeros((4, 16)), 99), "length=99"),
        (lambda: hj.Filterbank(32, 16).analyze_step(np.zeros(16), np.zeros(9)), "multiple"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("analytic", [False, True])
def test_the_products_for_a_tpu_are_the_fft(monkeypatch, analytic):
    bank, x = hj.Filterbank(12, 4, analytic=analytic), np.random.default_rng(0).normal(size=(40, 2))
    spectra = bank.analyze(x)
    samples = bank.synthesize(spectra * (1 + 2j))
    monkeypatch.setattr(filterbank, "_for_platform", lambda _, __, products, x: products(x))
    np.testing.assert_allclose(bank.analyze(x), spectra, atol=1e-5)
    np.testing.assert_allclose(bank.synthesize(spectra * (1 + 2j)), samples, atol=1e-5)
