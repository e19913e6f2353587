"""The conditions in which users of other cancellers report failures."""

import numpy as np
import pytest
import soxr

import harmonium_jax as hj


def filtered(reference, microphone):
    return np.array(hj.cancel_echo(reference, microphone, suppress=False))


def block_powers(x):
    return np.mean(np.reshape(x[: len(x) // 800 * 800], (-1, 800)) ** 2, axis=1)


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("reference_level", [0, 1e-9, 1e-5, 0.1])
def test_speech_passes_when_there_is_no_echo(make, reference_level, suppress):
    speech = make.talker(2, 5)
    output = hj.cancel_echo(make.noise(0, 5, reference_level), speech, suppress=suppress)
    assert abs(make.ratio(speech, output)) < 1
    # In a call's first moments, a sound that starts with the reference may still be its echo.
    assert make.ratio(speech, output - speech) > 13
    assert make.ratio(speech, output - speech, 0.2) > 18


@pytest.mark.parametrize("delay", [0, 0.4, 1.0])
def test_delay_is_found(make, delay):
    reference = make.talker(1, 5)
    microphone = make.echo(reference, delay)
    result = hj.EchoCanceller(suppress=False).run(reference, microphone)
    np.testing.assert_allclose(result.delay, delay, atol=0.008)
    assert make.ratio(microphone, result.output, 3) > 20


@pytest.mark.parametrize(
    ("before", "after", "room"), [(0.1, 0.3, 0), (0.4, 0.05, 0), (0.1, 0.07, 0), (0.03, 0.032, 1)]
)
def test_filter_recovers_from_a_jump_or_a_new_path(make, before, after, room):
    reference = make.talker(1, 8)
    first, second = make.echo(reference, before), make.echo(reference, after, room)
    microphone = np.r_[first[:64_000], second[64_000:]]
    assert make.ratio(microphone, filtered(reference, microphone), 6) > 15


@pytest.mark.parametrize(("near_level", "least"), [(0, (10, 22)), (0.5, (5, 14))])
def test_a_moved_device_is_followed_within_a_second(make, near_level, least):
    removed = []
    for seed in range(4):
        reference, near_end = make.talker(seed, 6), near_level * make.talker(seed + 4, 6)
        before, after = (make.echo(reference, 0.002, seed + room) for room in (0, 10))
        echo = np.r_[before[:64_000], -after[64_000:]]
        left = filtered(reference, echo + near_end) - near_end
        removed.append([make.ratio(echo, left, start, start + 1) for start in (4, 5)])
    assert np.all(np.mean(removed, axis=0) > least)


@pytest.mark.parametrize("drift", [-200e-6, 200e-6])
def test_clock_drift_is_followed(make, drift):
    reference = make.noise(0, 60, 0.1)  # White, where drift hurts most, for more than a hop's slip.
    microphone = soxr.resample(make.echo(reference, 0.1), 1, 1 + drift)[:950_000]
    output = filtered(reference[:950_000], microphone)
    assert min(make.ratio(microphone, output, t, t + 1) for t in range(3, 58)) > 20


def test_filter_holds_in_double_talk(make):
    reference, near_end = make.talker(1, 10), make.talker(2, 10)
    near_end[:48_000] = 0
    echo = make.echo(reference)
    assert make.ratio(echo, filtered(reference, echo + near_end) - near_end, 3) > 15


def test_constant_offset_is_blocked(make):
    speech = make.talker(2, 3)
    assert make.ratio(speech, filtered(0 * speech, speech + 0.3) - speech, 0.1, 2.9) > 30


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("case", ["onset", "clipped", "muted"])
def test_no_burst_is_louder_than_the_input(make, case, suppress):
    reference, near_end = make.talker(1, 24), make.talker(2, 24)
    if case == "onset":
        reference[48_000:320_000], near_end[:336_000] = 0, 0
        reference += make.noise(1, 24, 1e-6)
    microphone = make.echo(reference) + near_end + make.noise(0, 24, 1e-4)
    if case == "clipped":
        microphone = np.clip(10 * microphone, -1, 1)
    if case == "muted":
        microphone[160_000:] = make.noise(0, 14, 1e-4)
    output = np.array(hj.cancel_echo(reference, microphone, suppress=suppress))
    # A frame spans block edges, so each block answers to the loudest of its neighbours.
    heard = np.lib.stride_tricks.sliding_window_view(np.pad(block_powers(microphone), 1), 3)
    assert np.all(block_powers(output) <= 1.12 * heard.max(axis=1))


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("scales", [(1e-5, 1e-5), (3e4, 3e4), (1e-5, 3e4), (100, 0.01)])
def test_levels_do_not_matter(make, scales, suppress):
    reference = make.talker(1, 4)
    microphone = make.echo(reference) + make.talker(2, 4) * (np.arange(64_000) > 32_000)
    microphone += make.noise(0, 4, 1e-3)
    usual = hj.cancel_echo(reference, microphone, suppress=suppress)
    scaled = hj.cancel_echo(reference * scales[0], microphone * scales[1], suppress=suppress)
    assert make.ratio(usual, scaled / scales[1] - usual) > 30


@pytest.mark.parametrize("case", ["silence", "tone", "constant", "identical"])
def test_learns_as_a_fresh_one_does_after_two_minutes_of(make, case):
    noise = make.noise(1, 120, 0.1)
    tone = 0.5 * np.sin(np.arange(len(noise)) * np.pi / 8)
    lead = {"silence": 0 * noise, "tone": tone, "constant": 0 * noise + 0.5, "identical": noise}
    reference = make.talker(1, 6)
    microphone = make.echo(reference, 0.06) + make.noise(0, 6, 1e-4)
    pair = np.r_[lead[case], reference], np.r_[lead[case], microphone]
    late, fresh = filtered(*pair)[len(noise) :], filtered(reference, microphone)
    assert make.ratio(late, fresh, 4) < 4
    suppressed = hj.cancel_echo(*pair)
    assert np.isfinite(suppressed).all()
    assert make.ratio(late, suppressed[len(noise) :], 4) > 10


@pytest.mark.parametrize("far_end", [0, 1])
def test_first_words_pass_after_a_minute_without_a_talker(make, far_end):
    reference, near_end = far_end * make.talker(1, 62), make.talker(2, 62)
    near_end[:960_000] = 0
    output = hj.cancel_echo(reference, make.echo(reference) + near_end + make.noise(0, 62, 1e-3))
    assert abs(make.ratio(near_end, output, 60, 61)) < 2
