"""Simulated calls as the suppressor sees them, with what it should make of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from harmonium_jax._internal.numerics import SILENCE, Split
from harmonium_jax.echo import observation, resemblance
from harmonium_jax.echo.canceller import EchoCanceller
from harmonium_jax.echo.groups import NUM_GROUPS
from harmonium_jax.echo.linear import BLOCK_HOPS, LinearStage
from harmonium_jax.echo.suppressor import DILATION
from harmonium_jax.training.corpus import Corpus
from harmonium_jax.training.mixtures import Mixture, make_mixture

BATCH_SIZE = 32
NUM_SEGMENTS = 6  # Of 2 s each, in a call. Gradients span one.
COMPRESSION = 0.3  # The power to which magnitudes are raised.
BYTE = 127 / observation.LIMIT
# The loss looks at these bands, more of the low ones, and at every other frame that is kept.
BANDS = np.concatenate([np.arange(64), np.arange(64, 128, 2), np.arange(128, 256, 4)])
STRIDE = 2

_NUM_BLOCKS = 2 * NUM_SEGMENTS
_ACTIVE = 1e-3  # The near end talks while it has this share of its greatest power.
_MASKED, _MOST_ADMITTED = 0.005, 0.01  # Shares of the near end's power, and of the residue's.
_COLOURING, _JITTER = 0.35, 0.06  # On the log scale: 6 dB, and 1 dB.
# Where the summary holds spectra that an equaliser would change.
_MICROPHONE_SPECTRA = (*range(0, 4 * NUM_GROUPS, NUM_GROUPS), observation.SUMMARY_SIZE)
_REFERENCE_SPECTRA = (4 * NUM_GROUPS,)


class Target(NamedTuple):
    magnitude: Any
    cosine: Any  # of its angle with the error, in 127ths


class Example(NamedTuple):
    """Frames of calls, in bytes and half floats. Magnitudes are compressed.

    The summary has every frame that one of the network's memories sees. The rest has only those
    that the loss looks at.
    """

    summary: Any
    cues: tuple[Any, ...]
    error: Any
    near_end: Target
    echoless: Target
    talking: Any
    spoken: Any


def simulate(corpus: Corpus, count: int, seed: tuple[int, int]) -> Example:
    """Runs the linear stage over new calls. Arrays are (calls, frames, ...)."""
    canceller = EchoCanceller(suppress=False)
    length = _NUM_BLOCKS * BLOCK_HOPS * canceller.hop_size
    calls: Any = None
    for index in range(count):
        random = np.random.default_rng([*seed, index])
        example = _prepare(canceller, make_mixture(random, corpus, length))
        if calls is None:
            calls = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), example)
        for store, value in zip(jax.tree.leaves(calls), jax.tree.leaves(example), strict=True):
            store[index] = value
    return calls


def batch(calls: Example, step: int, seed: int) -> tuple[Example, np.ndarray]:
    """Arrays of (frames, batch, ...), and which rows start a new call.

    Each row works through one call after another, out of step with the rest.
    """
    turn, segment = np.divmod(step + np.arange(BATCH_SIZE), NUM_SEGMENTS)
    randoms = [np.random.default_rng([seed, row, number]) for row, number in enumerate(turn)]
    chosen = [random.integers(len(calls.error)) for random in randoms]

    def cut(frames: np.ndarray) -> np.ndarray:
        size = frames.shape[1] // NUM_SEGMENTS
        return frames[np.array(chosen), size * segment + np.arange(size)[:, None]]

    example = jax.tree.map(cut, calls)
    disguises = np.round(BYTE * np.stack([_disguise(random) for random in randoms]))
    return example._replace(summary=example.summary + disguises.astype(np.int16)), segment == 0


def _disguise(random: np.random.Generator) -> Float[np.ndarray, " summary"]:
    """Offsets for a call's summary, as if from other equalisers, so that it is not recognised."""
    offsets = random.normal(0, _JITTER, observation.SUMMARY_SIZE + resemblance.SUMMARY_SIZE)
    for starts in (_MICROPHONE_SPECTRA, _REFERENCE_SPECTRA):
        knots = random.normal(0, _COLOURING, random.integers(2, 10))
        curve = np.interp(np.linspace(0, len(knots) - 1, NUM_GROUPS), range(len(knots)), knots)
        for start in starts:
            offsets[start : start + NUM_GROUPS] += curve
    return offsets


@jax.jit
def _prepare(canceller: EchoCanceller, mixture: Mixture) -> Example:
    bank, linear = canceller.filterbank, canceller.linear
    assert isinstance(linear, LinearStage)

    def advance(carry: Any, block: Any) -> tuple[Any, Any]:
        (buffer, state, *memory), (samples, start) = carry, block
        buffer, spectra = bank.analyze_step(buffer, samples)
        state, frames = linear.step(state, spectra[:, :1], spectra[:, 1], start)
        *memory, seen = observation.observe(*memory, frames)  # type: ignore[call-arg]
        summary, cues = jax.tree.map(lambda x: jnp.round(x * BYTE).astype(jnp.int8), seen)
        wanted = linear.block_offset(spectra[:, 2]), linear.block_offset(spectra[:, 3])
        judged = jax.tree.map(
            lambda x: x[DILATION * STRIDE - 1 :: DILATION * STRIDE][:, BANDS],
            (cues, frames.error, *wanted),
        )
        return (buffer, state, *memory), (summary[DILATION - 1 :: DILATION], *judged)

    start = bank.init(len(mixture)), linear.init(1, 1), observation.init(), resemblance.init()
    blocks = jnp.stack(mixture, axis=1).reshape(_NUM_BLOCKS, -1, len(mixture))
    numbers = BLOCK_HOPS * jnp.arange(_NUM_BLOCKS, dtype=jnp.int32)
    _, outputs = jax.lax.scan(advance, start, (blocks, numbers))
    summary, cues, error, near_end, echoless = jax.tree.map(
        lambda x: x.reshape(-1, x.shape[-1]), outputs
    )
    scale = 1 / (error.power().mean() + SILENCE)

    def compressed(z: Split) -> Array:
        return ((z.power() * scale) ** (COMPRESSION / 2)).astype(jnp.float16)

    def target(z: Split) -> Target:
        z = _admit_masked(z, error)
        cosine = (error * z.conj()).real / (jnp.sqrt(error.power() * z.power()) + SILENCE)
        return Target(compressed(z), jnp.round(127 * cosine).astype(jnp.int8))

    loudness = _lately(near_end)
    talking = loudness * scale > _ACTIVE * jnp.maximum(loudness.max() * scale, _ACTIVE)
    spoken = jnp.cumsum(talking) > 0
    targets = target(near_end), target(echoless)
    return Example(summary, cues, compressed(error), *targets, talking, spoken)


def _lately(spectrum: Split) -> Float[Array, " frames"]:
    """The greatest power of the last three judged frames, which span 100 ms."""
    power = spectrum.power().mean(axis=1)
    return jax.lax.reduce_window(power, 0.0, jax.lax.max, (3,), (1,), [(2, 0)])


def _admit_masked(wanted: Split, error: Split) -> Split:
    """Adds the residue that is masked, since digging it out would roughen the voice."""
    residue = error - wanted
    share = _MASKED * _lately(wanted)[:, None] / (residue.power() + SILENCE)
    return wanted + residue * jnp.sqrt(jnp.minimum(_MOST_ADMITTED, share))
