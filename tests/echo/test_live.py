"""The stream as live programs use it: bytes, playback apart from capture, and threads."""

import array
import threading

import numpy as np
import pytest

import harmonium_jax as hj


@pytest.fixture(scope="module")
def pcm(make):
    reference = make.talker(1, 2)
    pair = reference, make.echo(reference, 0.1) + 0.3 * make.talker(2, 2)
    return [np.round(x * 32768).clip(-32768, 32767).astype("<i2") for x in pair]


def in_chunks(method, size, *signals):
    starts = range(0, len(signals[0]), size)
    return [method(*(x[start : start + size] for x in signals)) for start in starts]


@pytest.fixture(scope="module")
def expected(pcm):
    return np.concatenate(in_chunks(hj.EchoStream().process, 160, *pcm))


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview])
def test_bytes_are_16_bit_samples_in_and_out(pcm, expected, kind):
    stream = hj.EchoStream()
    output = b"".join(in_chunks(stream.process, 320, *(kind(x.tobytes()) for x in pcm)))
    np.testing.assert_allclose(np.frombuffer(output, "<i2"), 32768 * expected, atol=0.51)
    assert stream.process(b"", b"") == b""
    assert len(stream.flush()) == 2 * stream.latency


def test_typed_buffers_are_arrays_and_other_bytes_are_refused(pcm, expected):
    typed = array.array("h", pcm[0][:800]), memoryview(pcm[1][:800])
    np.testing.assert_allclose(hj.EchoStream().process(*typed), expected[:800], atol=1e-6)
    with pytest.raises(ValueError, match="has 3 bytes"):
        hj.EchoStream().process(bytes(3), bytes(3))
    with pytest.raises(ValueError, match="4 bytes for 2 channel"):
        hj.EchoStream(num_references=2).play(bytes(6))
    with pytest.raises(TypeError, match="frombuffer"):
        hj.cancel_echo(bytearray(64), bytearray(64))


def test_bytes_interleave_channels_and_clip():
    stream = hj.EchoStream(num_references=2)
    stream.play(np.array([[1, 2], [3, 4]], "<i2").tobytes())
    stream.capture(bytes(6))
    np.testing.assert_array_equal(32768 * stream.state.reference[:3], [[1, 2], [3, 4], [0, 0]])

    square = np.resize(np.repeat(np.array([32767, -32768], "<i2"), [300, 20]), 4000)
    pair = np.zeros_like(square), square
    floats, data = (hj.EchoStream(hj.EchoCanceller(max_attenuation=0)) for _ in range(2))
    wanted = floats.process(*pair)
    assert np.abs(wanted).max() > 1  # Without its offset, the wave passes full scale.
    found = np.frombuffer(data.process(*(x.tobytes() for x in pair)), "<i2") / 32768
    np.testing.assert_allclose(found, wanted.clip(-1, 1), atol=1e-4)


def test_playback_is_queued_in_other_sizes_and_is_silence_when_there_is_none(pcm):
    reference, microphone = pcm
    stream, buffer = hj.EchoStream(), np.zeros(1000, np.int16)
    output = [stream.capture(microphone[:320])]
    for buffer[:] in reference[320:20_320].reshape(-1, 1000):
        stream.play(buffer)
    assert stream.queued == 20_000
    output += in_chunks(stream.capture, 441, microphone[320:])
    played = np.pad(reference[320:20_320], (320, 11_680))
    together = in_chunks(hj.EchoStream().process, 160, played, microphone)
    np.testing.assert_allclose(np.concatenate(output), np.concatenate(together), atol=1e-6)

    stream.play(reference)
    stream.clear_playback()
    assert stream.queued == 0 and stream.delay == pytest.approx(0.1, abs=0.008)


def test_reset_starts_a_new_call(pcm, expected):
    stream = hj.EchoStream()
    in_chunks(stream.process, 999, pcm[1][:9000], np.full(9000, np.nan))
    stream.play(pcm[0])
    stream.reset()
    assert (stream.state, stream.delay, stream.invalid_samples, stream.queued) == (None, 0, 0, 0)
    np.testing.assert_array_equal(np.concatenate(in_chunks(stream.process, 160, *pcm)), expected)


def test_playback_capture_and_status_each_have_a_thread(pcm, expected):
    stream, played, done = hj.EchoStream(), threading.Semaphore(0), threading.Event()
    statuses, errors = [], []

    def playback():
        for chunk in pcm[0].reshape(-1, 800):
            stream.play(chunk.tobytes())
            played.release(5)

    def display():
        try:
            while not done.wait(0.001):
                statuses.append((stream.delay, stream.invalid_samples, stream.state is None))
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=target) for target in (playback, display)]
    for thread in threads:
        thread.start()
    try:
        output = [stream.capture(x) for x in pcm[1].reshape(-1, 160) if played.acquire(timeout=60)]
    finally:
        done.set()
    for thread in threads:
        thread.join()
    assert statuses and not errors
    np.testing.assert_array_equal(np.concatenate(output), expected)
