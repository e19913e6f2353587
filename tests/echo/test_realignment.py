"""The playback queue, in a simulated audio stack that goes wrong."""

import numpy as np
import pytest

import harmonium_jax as hj
from benchmarks.echo_stack import Fault, removed, run, simulate
from harmonium_jax.echo.playback import PlaybackQueue

RATE = 16_000


@pytest.fixture(scope="module")
def room(make):
    return make.echo(np.eye(1, 2400)[0], delay=0)


@pytest.mark.parametrize(
    ("kind", "seconds", "ahead"),
    [
        ("lost capture", 0.15, 0),
        ("lost capture", 2.5, 6),  # The echo is far from both ends of the queue.
        ("repeated capture", 1.3, 2),
        ("lost playback", 0.3, 0),
        ("early playback", 15, 0),
        ("playback stall", 2, 2),  # The queue runs dry, and is still too early.
        ("late playback", 0.5, 0),
    ],
)
def test_the_queue_is_put_right(make, room, kind, seconds, ahead):
    far_end, stream = make.talker(1, 6.1 + seconds + ahead), hj.EchoStream()
    call = simulate(0, far_end, room, Fault(kind, seconds, 1.5), ahead=ahead)
    output = run(stream, call)[stream.latency :]
    assert removed(call.microphone, output, call.recovery + 3 * RATE, RATE) > 30
    assert stream.realignments == 1 and 0 < stream.delay < 0.1
    stream.reset()
    assert stream.realignments == 0


@pytest.mark.parametrize("delay", [0, 0.012, 0.9, None])
def test_playback_that_is_rightly_ahead_stays_though_it_repeats(make, delay):
    far_end, stream = np.tile(make.talker(1, 0.7), 20), hj.EchoStream()
    microphone = make.talker(2, 5) + (0 if delay is None else make.echo(far_end, delay)[: 5 * RATE])
    stream.play(far_end)
    for chunk in np.split(microphone, 50):
        stream.capture(chunk)
    assert (stream.realignments, stream.queued) == (0, 9 * RATE)


def test_a_shrinking_lag_is_restored_without_a_sound(make):
    far_end = make.talker(1, 9)
    microphone = np.delete(make.echo(far_end, 0.04), slice(3 * RATE, 3 * RATE + 512))[: 7 * RATE]
    queued, plain = (hj.EchoStream(hj.EchoCanceller(max_attenuation=0)) for _ in range(2))
    queued.play(far_end)
    chunks = list(zip(*(np.split(x[: 7 * RATE], 70) for x in (far_end, microphone)), strict=True))
    found = np.concatenate([queued.capture(y) for _, y in chunks])
    untouched = np.concatenate([plain.process(x, y) for x, y in chunks])
    assert (queued.realignments, queued.delay, plain.delay) == (2, 0.024, 0.008)
    for start in np.arange(3, 6.9, 0.25):
        assert make.ratio(found, untouched, start, start + 0.25) < 2


def test_the_queue_agrees_with_one_long_array():
    random, queue = np.random.default_rng(0), PlaybackQueue(history=50)
    line, place = np.zeros((100, 2), np.float32), 100
    queue.take(100, 2)
    for size in random.integers(1, 20, 300):
        queue.put(chunk := random.random((random.integers(1, 15), 2), np.float32))
        line = np.pad(
            np.vstack([line, chunk]), [(0, max(0, place + size - len(line) - len(chunk))), (0, 0)]
        )
        np.testing.assert_array_equal(queue.take(size, 2), line[place : place + size])
        queue.rewind(back := random.integers(4))
        place += size - back
        wanted = np.pad(line, [(0, 60), (0, 0)])[place - 30 : place + 30]
        np.testing.assert_array_equal(queue.peek(-30, 60, 2), wanted)
        assert len(queue) == len(line) - place
