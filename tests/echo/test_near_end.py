"""Near-end sounds that must pass, and echo that must not."""

import numpy as np
import pytest

import harmonium_jax as hj
from benchmarks.echo_stack import key_tone

RATE = 16_000


@pytest.mark.parametrize(("seconds", "floor"), [(3, 0), (40, 0), (40, 1e-4)])
def test_echo_is_removed_at_once_after_a_mute(make, seconds, floor):
    reference, end = make.talker(1, seconds + 8), seconds + 6
    microphone = make.echo(reference, 0.06) + make.noise(0, seconds + 8, 3e-4)
    microphone[6 * RATE : end * RATE] = make.noise(1, seconds, floor)
    for suppress, least in ((False, 15), (True, 25)):
        output = hj.cancel_echo(reference, microphone, suppress=suppress)
        assert make.ratio(microphone, output, end, end + 1) > least


def test_a_loudspeaker_that_is_turned_far_down_is_no_mute(make):
    reference = make.talker(1, 14)
    microphone = make.echo(reference)
    microphone[5 * RATE :] *= 0.01
    output = hj.cancel_echo(reference, microphone, suppress=False)
    assert make.ratio(microphone, output, 11) > 15


@pytest.mark.parametrize("frequencies", [(697, 1209), (941, 1477), (440,), (1000,), (2700,)])
def test_key_tones_and_beeps_pass(make, frequencies):
    reference, time = make.talker(1, 7), np.arange(RATE // 10) / RATE
    microphone = make.echo(reference) + make.noise(0, 7, 3e-4)
    beep = 0.1 * np.sin(2 * np.pi * np.outer(frequencies, time)).sum(axis=0)
    spans = [slice(start, start + len(beep)) for start in range(5 * RATE, 7 * RATE, 8000)]
    for span in spans:
        microphone[span] += beep
    output = np.asarray(hj.cancel_echo(reference, microphone))
    assert min(output[span] @ beep for span in spans) > 0.5 * (beep @ beep)


def test_a_wireless_loudspeaker_is_found_within_max_delay(make):
    reference = make.talker(1, 8)
    microphone = make.echo(reference, 2.9)
    result = hj.EchoCanceller(suppress=False, max_delay=3).run(reference, microphone)
    np.testing.assert_allclose(result.delay, 2.9, atol=0.008)
    assert make.ratio(microphone, result.output, 6) > 20


def deaf():
    """A canceller whose network takes everything for echo."""
    canceller = hj.EchoCanceller()
    for layer in (canceller.suppressor.decoder, canceller.suppressor.listener):
        layer.kernel[...] = 0 * layer.kernel[...]
        layer.bias[...] = 0 * layer.bias[...]
    canceller.suppressor.listener.bias[...] -= 30
    return canceller


@pytest.mark.parametrize("dither", [0, 1e-5])
@pytest.mark.parametrize("prompt", [0, 4])
@pytest.mark.parametrize(("level", "noise"), [(0.3, 1e-4), (0.3, 0.03), (0.003, 1e-4)])
def test_no_network_can_lose_a_word_when_nothing_is_played(make, prompt, dither, level, noise):
    reference = make.talker(1, 6) * (np.arange(6 * RATE) < prompt * RATE)
    reference = reference + make.noise(1, 6, dither)
    start = 4 + 0.1 + 0.192 + 0.05  # After the prompt, its delay, the tail and the window.
    word = np.zeros(6 * RATE, np.float32)
    span = slice(int(start * RATE), int(start * RATE) + 6400)
    word[span] = level * np.hanning(6400) * np.sin(0.2 * np.arange(6400))
    microphone = make.echo(reference, 0.1) + word + make.noise(0, 6, noise)
    output = np.asarray(deaf().run(reference, microphone).output)
    assert output[span] @ word[span] > 0.7 * (word @ word)
    if prompt:  # The same network passes nothing while there is echo.
        assert make.ratio(microphone, output, 2, 4) > 60


def test_faint_noise_between_words_is_turned_down_by_9_decibels_at_most(make):
    microphone = make.noise(0, 4, 1e-4)
    microphone[RATE : 2 * RATE] += make.noise(1, 1, 0.1)
    output = deaf().run(0 * microphone, microphone).output
    assert 8.5 < make.ratio(microphone, output, 2.5, 3.9) < 9.5
    assert make.ratio(microphone, output, 1.1, 1.9) < 1.2


def keys(seed, seconds, level):
    """A key of 40 to 100 ms in each quarter of a second, from the third second on."""
    random, signal, spans = np.random.default_rng(seed), np.zeros(seconds * RATE), []
    for start in range(2 * RATE, (seconds - 1) * RATE, 4001):
        tone = level * key_tone(random, random.uniform(0.04, 0.1))
        spans.append(slice(start, start + len(tone)))
        signal[spans[-1]] = tone
    return signal, spans


def test_no_network_can_lose_a_key_while_the_far_end_talks(make):
    reference, (tones, spans) = make.talker(1, 8), keys(0, 8, 0.03)
    microphone = make.echo(reference) + tones + make.noise(0, 8, 3e-4)
    output = np.asarray(deaf().run(reference, microphone).output)
    assert min(output[s] @ tones[s] / (tones[s] @ tones[s]) for s in spans) > 0.7


@pytest.mark.parametrize(("delay", "speech"), [(0.03, 0), (0.7, 0), (0.1, 1)])
def test_the_far_ends_own_keys_are_not_let_through(make, delay, speech):
    reference = keys(0, 8, 0.2)[0] + make.noise(1, 8, 1e-5)
    reference[: 2 * RATE] += speech * make.talker(1, 2)
    microphone = make.echo(np.tanh(3 * reference) / 3, delay) + make.noise(0, 8, 1e-4)
    assert make.ratio(microphone, deaf().run(reference, microphone).output) > 40
