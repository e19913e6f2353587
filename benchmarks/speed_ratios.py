"""The headline ratios to AEC3, and the stream's time per chunk."""

import functools

import jax
import numpy as np

import harmonium_jax as hj
from benchmarks import peers
from benchmarks.common import print_table
from benchmarks.timing import SAMPLE_RATE, best_seconds, echo_pair, seconds

DURATION, BATCH, CHUNK = 30, 32, SAMPLE_RATE // 100


def ratios():
    x, y = echo_pair(DURATION)
    batch = [np.stack([np.roll(signal, 5000 * i) for i in range(BATCH)]) for signal in (x, y)]
    batched = jax.jit(jax.vmap(hj.cancel_echo))

    def identify(**settings):
        return functools.partial(hj.identify, hj.Harmonium(256, 128, 60, **settings), x, y)

    fixed = hj.detectors.Fixed()
    cases = {
        "SpeexDSP, filter only": (lambda: peers.speex(x, y), 1),
        "`cancel_echo`": (lambda: hj.cancel_echo(x, y), 1),
        f"`cancel_echo`, per stream in a batch of {BATCH}": (lambda: batched(*batch), BATCH),
        "`EchoStream`, 10 ms chunks from NumPy": (lambda: _stream(x, y), 1),
        "`identify`, `max_sources=1`, fixed map": (identify(max_sources=1, detector=fixed), 1),
        "`identify`, `max_sources=1`, network": (identify(max_sources=1), 1),
        "`identify`, `max_sources=3`, network": (identify(max_sources=3), 1),
    }

    def rows():
        for name, (call, streams) in cases.items():
            first = seconds(call)
            own, unit = best_seconds(call, lambda: peers.aec3(x, y))
            yield [name, f"{own / streams / unit:.2f}", f"{unit / DURATION:.4f}", f"{first:.1f}"]

    print_table(["", "time over AEC3's", "AEC3 over real time", "first call, s"], rows())


def stream():
    x, y = echo_pair(DURATION)
    _chunk_times(x[:SAMPLE_RATE], y[:SAMPLE_RATE])
    shares = _chunk_times(x, y) * SAMPLE_RATE / CHUNK
    row = [f"{share:.3f}" for share in np.quantile(shares, [0.5, 0.99, 1])]
    print_table(["time over a 10 ms chunk: median", "99th percentile", "worst"], [row])


def _chunks(x, y):
    return zip(x.reshape(-1, CHUNK), y.reshape(-1, CHUNK), strict=True)


def _stream(x, y):
    process = hj.EchoStream().process
    return np.concatenate([process(*chunk) for chunk in _chunks(x, y)])


def _chunk_times(x, y):
    process = hj.EchoStream().process
    return np.array([seconds(functools.partial(process, *chunk)) for chunk in _chunks(x, y)])
