import os
import subprocess
import sys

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


def interrupt_at(count):
    """A trace function that raises as Ctrl-C does, at this instruction of the echo package."""
    left = iter(range(count))

    def trace(frame, event, _):
        if not frame.f_globals.get("__name__", "").startswith("harmonium_jax.echo"):
            return None
        frame.f_trace_opcodes = True
        if event == "opcode" and next(left, None) is None:
            raise KeyboardInterrupt
        return trace

    return trace


@pytest.mark.parametrize(("size", "stride"), [(700, 11), (17_000, 301)])
def test_an_interrupted_chunk_is_taken_whole_or_not_at_all(call, size, stride):
    first, second, third = zip(*(np.split(x, [1000, 1000 + size]) for x in call), strict=True)
    third, outcomes = [x[:300] for x in third], []
    for chunks in ([first], [first, second]):
        stream = hj.EchoStream()
        outcomes.append([stream.process(*chunk) for chunk in (*chunks, third)][-1])

    for count in range(0, 100_000, stride):
        stream.reset()
        stream.process(*first)
        tracer = sys.gettrace()
        sys.settrace(interrupt_at(count))
        try:
            stream.process(*second)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        assert np.isfinite(stream.state.output).all()
        output = stream.process(*third)
        assert any(np.array_equal(output, each) for each in outcomes)
    assert count > 10 * stride


AFTER_A_MESH = """
import jax, numpy as np, harmonium_jax as hj
jax.set_mesh(jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Explicit,)))
x = np.random.default_rng(0).standard_normal(12_000, np.float32)
y, canceller = 0.5 * np.roll(x, 200), hj.EchoCanceller(8000, suppress=False)
first = hj.EchoStream(canceller)
outputs = [first.process(x[:300], y[:300]), first.process(x[300:9000], y[300:9000])]
outputs.append(hj.EchoStream(canceller, state=first.state).process(x[9000:], y[9000:]))
live, whole = np.concatenate(outputs)[first.latency :], np.asarray(canceller.run(x, y).output)
np.testing.assert_allclose(live, whole[: len(live)], atol=2e-3)
assert live[8000:].std() < 0.1 * y.std()
"""


def test_it_runs_after_a_mesh_is_set():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", AFTER_A_MESH], env=environment, check=True)
