"""Online weighted prediction error (WPE): the layer, `nara_wpe`, and plain RLS under `lax.scan`.

Each predicts a frame from the same earlier frames of the same spectra, and takes that away.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import fftconvolve

import harmonium_jax as hj
from benchmarks.peers import SAMPLE_RATE
from benchmarks.timing import best_cpu_seconds

WINDOW, HOP, TAPS, DELAY = 512, 128, 10, 3
FIRST_LAG = DELAY + 1  # What `nara_wpe` means by its delay.
BANK = hj.Filterbank(WINDOW, HOP, "hann")
SECONDS, TUNING_CLIPS, TEST_CLIPS = 8, 3, 12
EARLY = 0.016  # Seconds after the direct sound that count as part of the wanted speech.
# Both choose from these: the forgetting, and the frames over which the speech's power is averaged.
GRID = list(itertools.product([0.997, 0.9999], [1, 2, 4, TAPS + FIRST_LAG]))


def clips(scenes, count):
    """Pairs of reverberant speech, with noise 50 dB down, and its early part."""
    length = SECONDS * SAMPLE_RATE
    for index in range(count):
        speech, room = scenes.talk(index, length), scenes.rooms[index % len(scenes.rooms)]
        early = room[: np.abs(room).argmax() + int(EARLY * SAMPLE_RATE)]
        heard, wanted = (fftconvolve(speech, each)[:length] for each in (room, early))
        yield np.float32(heard / heard.std() + 3e-3 * scenes.random.normal(size=length)), wanted


def speech_power(y, frames):
    spectra = BANK.analyze(y)
    power = jnp.pad(spectra.real**2 + spectra.imag**2, [(frames - 1, 0), (0, 0)])
    return sum(power[lag : lag + len(spectra)] for lag in range(frames)) / frames + 1e-10


def delayed(y):
    return jnp.pad(y, (FIRST_LAG * HOP, 0))[: len(y)]


@functools.partial(jax.jit, static_argnums=2)
def ours(y, forgetting, frames):
    layer = hj.Layer(WINDOW, HOP, TAPS, filter=hj.filters.BlockLeastSquares(forgetting))
    return y - layer(delayed(y), y, 1 / speech_power(y, frames))


def nara(y, forgetting, frames):
    from nara_wpe.wpe import online_wpe_step

    spectra, power = np.asarray(BANK.analyze(y)), np.asarray(speech_power(y, frames))
    history, bands = np.pad(spectra, [(TAPS + DELAY, 0), (0, 0)])[..., None], spectra.shape[1]
    inverse = np.tile(np.eye(TAPS, dtype=complex), (bands, 1, 1))
    taps, cleaned = np.zeros((bands, TAPS, 1), complex), []
    for index, each in enumerate(power):
        recent = history[index : index + TAPS + FIRST_LAG]
        frame, inverse, taps = online_wpe_step(recent, each, inverse, taps, forgetting, TAPS, DELAY)
        cleaned.append(frame[:, 0])
    return BANK.synthesize(np.complex64(cleaned), len(y))


@functools.partial(jax.jit, static_argnums=2)
def plain_rls(y, forgetting, frames):
    def step(state, frame):
        (line, inverse, taps), (source, target, power) = state, frame
        line = jnp.concatenate([source[:, None], line[:, :-1]], axis=1)
        error = target - (taps.conj() * line).sum(axis=1)
        spread = (inverse * line[:, None]).sum(axis=2)
        gain = spread / (forgetting * power + (line.conj() * spread).sum(axis=1).real)[:, None]
        inverse = (inverse - gain[:, :, None] * spread.conj()[:, None]) / forgetting
        return (line, inverse, taps + gain * error.conj()[:, None]), error

    zeros = jnp.zeros((BANK.num_bands, TAPS), complex)
    start = zeros, jnp.tile(jnp.eye(TAPS, dtype=complex), (len(zeros), 1, 1)), zeros
    signals = BANK.analyze(delayed(y)), BANK.analyze(y), speech_power(y, frames)
    return BANK.synthesize(jax.lax.scan(step, start, signals)[1], len(y))


@functools.partial(jax.jit, static_argnums=2)
def unweighted(y, forgetting, frames):
    layer = hj.Layer(WINDOW, HOP, TAPS, filter=hj.filters.ParallelLattice(forgetting))
    return y - layer(delayed(y), y)


def gains(method, pairs, setting):
    from pystoi import stoi

    def score(wanted, y):
        return stoi(wanted, np.asarray(y, float), SAMPLE_RATE)

    return np.array([score(wanted, method(y, *setting)) - score(wanted, y) for y, wanted in pairs])


def scores(tuning, test):
    tuning, test = list(clips(tuning, TUNING_CLIPS)), list(clips(test, TEST_CLIPS))
    for name, method in ("`Layer` with `BlockLeastSquares`", ours), ("`nara_wpe`, online", nara):
        best = max(GRID, key=lambda setting: gains(method, tuning, setting).mean())
        found = gains(method, test, best)
        setting = f"forgetting {best[0]}, power over {best[1]} frame(s)"
        yield name, setting, f"{found.mean():.4f} ({found.min():.4f})"


def times(scenes):
    y = next(clips(scenes, 1))[0]
    methods = {
        "`Layer` with `BlockLeastSquares`": ours,
        "`Layer` with `ParallelLattice`, no weights": unweighted,
        "RLS under `lax.scan`": plain_rls,
    }
    for name, method in methods.items():
        forward = functools.partial(method, forgetting=0.999, frames=2)
        gradient = jax.jit(jax.grad(lambda y, f=forward: jnp.mean(f(y) ** 2)))
        seconds = best_cpu_seconds(functools.partial(forward, y), functools.partial(gradient, y))
        yield name, *(f"{1e3 * each:.0f}" for each in seconds)
    yield (
        "`nara_wpe`, online",
        f"{1e3 * best_cpu_seconds(lambda: nara(y, 0.999, 2))[0]:.0f}",
        "none",
    )
