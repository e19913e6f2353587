import hypothesis
import numpy as np
import pytest
from hypothesis import strategies

import harmonium_jax as hj


@pytest.fixture(scope="module")
def call(make):
    reference = make.talker(1, 2.5)
    return reference, make.echo(reference, 0.1) + 0.3 * make.talker(2, 2.5)


@hypothesis.settings(max_examples=8, deadline=None, derandomize=True, database=None)
@hypothesis.given(strategies.lists(strategies.integers(0, 40_000), max_size=30))
@hypothesis.example(list(range(160, 40_000, 160)))
@hypothesis.example([0, 0, 1, 2, 127, 128, 129, 39_999])
def test_any_chunking_gives_the_whole_signals_result(call, cuts):
    stream, pieces = hj.EchoStream(), []
    for reference, microphone in zip(*(np.split(x, sorted(cuts)) for x in call), strict=True):
        pieces.append(stream.process(reference, microphone))
        assert pieces[-1].shape == microphone.shape
    output = np.concatenate([*pieces, stream.flush()])[stream.latency :]
    np.testing.assert_allclose(output, hj.cancel_echo(*call), atol=2e-4)
    assert stream.delay == pytest.approx(0.1, abs=0.008)


def test_saved_stream_goes_on_exactly(call, tmp_path):
    stream = hj.EchoStream(hj.EchoCanceller(max_attenuation=30))
    stream.process(*(x[:20_050] for x in call))
    state = stream.state
    stream.flush()
    unbroken = stream.process(*(x[20_050:] for x in call))
    hj.save(tmp_path / "call", (stream.canceller, state))
    canceller, loaded = hj.load(tmp_path / "call")
    resumed = hj.EchoStream(canceller, state=loaded).process(*(x[20_050:] for x in call))
    np.testing.assert_array_equal(resumed, unbroken)


def test_invalid_samples_are_counted_and_do_not_linger(call):
    stream = hj.EchoStream()
    stream.warm_up()
    stream.process(np.full(200, np.nan), np.full(200, np.inf))
    assert stream.invalid_samples == 400
    clean = hj.EchoStream()
    clean.process(np.zeros(200), np.zeros(200))
    np.testing.assert_array_equal(stream.process(*call), clean.process(*call))


def test_integer_pcm_is_scaled_and_buffers_may_be_reused(call):
    pcm = [np.round(x[:4000] * 32768).astype(np.int16) for x in call]
    expected = hj.EchoStream().process(*(x / 32768 for x in pcm))
    stream, buffers, pieces = hj.EchoStream(), np.zeros((2, 100), np.int16), []
    for start in range(0, 4000, 100):
        buffers[:] = [x[start : start + 100] for x in pcm]
        pieces.append(stream.process(*buffers))
    np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-6)


def test_mismatches_are_refused_and_lose_nothing(call):
    stream = hj.EchoStream()
    stream.process(np.zeros(100), np.zeros(100))
    with pytest.raises(ValueError, match="reference has 2 channel"):
        stream.process(np.zeros((100, 2)), np.zeros(100))
    with pytest.raises(ValueError, match="same length"):
        stream.process(np.zeros(100, np.float32), np.zeros(99, np.float32))
    assert stream.state.waiting == 100
    with pytest.raises(ValueError, match="another size or kind"):
        hj.EchoStream(hj.EchoCanceller(suppress=False), state=stream.state)
