"""The clock and the test signal of the speed benchmarks."""

import functools
import time

import jax
import numpy as np

import harmonium_jax as hj

SAMPLE_RATE = 16_000


def seconds(call, clock=time.perf_counter):
    start = clock()
    jax.block_until_ready(call())
    return clock() - start


def best_seconds(*calls, repeats=3, clock=time.perf_counter):
    """Each call's least time, after a first run. They take turns, so a slow spell hits all."""
    rounds = [[seconds(call, clock) for call in calls] for _ in range(1 + repeats)]
    return np.min(rounds[1:], axis=0)


best_cpu_seconds = functools.partial(best_seconds, clock=time.process_time)


def echo_pair(duration, seed=0):
    """Speech-like sound, and its echo through a 200 ms room with noise 40 dB down."""
    keys = jax.random.split(jax.random.key(seed), 3)
    reference = 0.5 * hj.systems.speech_like(keys[0], round(duration * SAMPLE_RATE))
    echo = 0.5 * hj.systems.convolve(reference, hj.systems.room_response(keys[1], 0.2))
    microphone = echo + 0.01 * echo.std() * jax.random.normal(keys[2], echo.shape)
    return np.asarray(reference), np.asarray(microphone)
