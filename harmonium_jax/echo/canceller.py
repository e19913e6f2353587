"""The echo canceller, hop by hop and on whole signals."""

import functools
import os
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.fusion import keep, multiply_apart
from harmonium_jax._internal.numerics import zero_invalid
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.echo.delay import DelayTracker
from harmonium_jax.echo.linear import BLOCK_HOPS, LinearStage
from harmonium_jax.echo.paper import PaperStage
from harmonium_jax.echo.suppressor import Suppressor, load_suppressor
from harmonium_jax.features.base import FrontEnd, check_front_end
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.filters.base import AbstractFilter
from harmonium_jax.filters.diagonal import DiagonalKalman

_HOPS_PER_SECOND = 125
_BATCHED_HOPS = 16  # Transforms and dense layers take this many at once, which stays in cache.
_LONGEST_TAIL = 4.0


class ChannelState(NamedTuple):
    """What the canceller keeps for one microphone."""

    linear: Any
    suppressor: Any
    synthesis: Float[Array, " latency"]


class EchoState(NamedTuple):
    """The canceller's memory. With several microphones, arrays in `microphones` have a row each."""

    features: Any
    analysis: Float[Array, "latency sources+microphones"]
    microphones: ChannelState
    frame: Int[Array, ""]
    invalid_samples: Int[Array, ""]


class EchoResult(NamedTuple):
    """What `EchoCanceller.run` returns.

    Attributes:
        output: The microphone less its echo, aligned with it and of its shape.
        delay: The echo's lag behind the reference at the end, in seconds, for each microphone.
        invalid_samples: How many input samples were NaN or infinite, and were taken as zero.
    """

    output: Float[Array, "samples ..."]
    delay: Float[Array, " microphones"]
    invalid_samples: Int[Array, ""]


class EchoCanceller(eqx.Module):
    """Removes a loudspeaker's echo from a microphone, causally, in hops of 8 ms.

        output = gain · (microphone − Σ taps · reference, delayed)

    in each band of a 32 ms filterbank. The delay (up to 1 s), clock drift and the taps are all
    tracked online. The gain comes from a small network. It also removes background noise, but
    only until the near end speaks, and again after 20 to 40 s without a word.

    Args:
        sample_rate: In Hz. The near end keeps its whole bandwidth.
        suppress: Apply the gain. False gives the adaptive filter alone.
        max_attenuation: The most that the gain may turn any band down, in dB.
        tail: Seconds of echo that the filter models, after the delay.
        filter: The adaptive filter. The default is a `DiagonalKalman` set for real devices.
        features: A front end that models the loudspeaker's distortion.
        weights: A file from `harmonium train suppressor`, in place of the shipped weights.
        preset: "paper" is the configuration of Helwani et al., "Neural Harmonium": a `Harmonium`
            with a 16 ms window and 60 stages. It has no suppressor, and ignores `tail`.

    Example:
        >>> canceller = hj.EchoCanceller(sample_rate=16000)
        >>> x = np.random.default_rng(0).standard_normal(16000)
        >>> result = canceller.run(x, 0.5 * np.roll(x, 3200))
        >>> round(float(result.delay[0]), 2), canceller.hop_size, canceller.latency
        (0.2, 128, 384)
    """

    sample_rate: int = eqx.field(static=True)
    tail: float = eqx.field(static=True)
    preset: str = eqx.field(static=True)
    max_attenuation: Float[Array, ""]
    filterbank: Filterbank
    features: FrontEnd | None
    linear: LinearStage | PaperStage
    suppressor: Suppressor | None

    def __init__(
        self,
        sample_rate: int = 16_000,
        suppress: bool = True,
        *,
        max_attenuation: ArrayLike = 100.0,
        tail: float = 0.192,
        filter: AbstractFilter | None = None,
        features: FrontEnd | None = None,
        weights: str | os.PathLike[str] | None = None,
        preset: str = "default",
    ) -> None:
        self.sample_rate = checks.check_integer(
            sample_rate, "sample_rate", checks.MIN_SAMPLE_RATE, checks.MAX_SAMPLE_RATE
        )
        self.max_attenuation = checks.check_range(max_attenuation, "max_attenuation", 0)
        checks.check_range(tail, "tail", 0.08, _LONGEST_TAIL)
        if preset not in ("default", "paper"):
            raise ValueError(f"preset={preset!r} is unknown: choose 'default' or 'paper'.")
        if not (filter is None or isinstance(filter, AbstractFilter)):
            raise TypeError(f"filter={filter!r} is no filter: pass an instance from hj.filters.")
        if features is not None:
            check_front_end(features, "features")
        self.tail, self.preset, self.features = float(tail), preset, features

        hop_size = self.sample_rate // _HOPS_PER_SECOND
        self.filterbank = bank = Filterbank(4 * hop_size, hop_size)
        tracker = DelayTracker(bank.num_bands, self.sample_rate / bank.window_size)
        self.suppressor = None
        if preset == "paper":
            self.linear = PaperStage(filter, tracker, hop_size)
            return
        if filter is None:
            filter = DiagonalKalman(0.99999, 1.5e-3, tracking=0.4, decay=0.88, relaxation=1.6)
        self.linear = LinearStage(filter, tracker, round(tail * _HOPS_PER_SECOND), bank.num_bands)
        if suppress:
            self.suppressor = load_suppressor(weights)

    @property
    def hop_size(self) -> int:
        """`step` takes a whole number of these."""
        return self.filterbank.hop_size

    @property
    def latency(self) -> int:
        """Samples by which the output of `step` lags the microphone."""
        if isinstance(self.linear, PaperStage):
            return self.linear.model.latency
        return self.filterbank.latency

    @property
    def suppress(self) -> bool:
        return self.suppressor is not None

    @property
    def filter(self) -> AbstractFilter:
        return self.linear.filter

    def init(self, num_references: int = 1, num_microphones: int = 1) -> EchoState:
        """The state before the first sample. Each microphone is treated on its own."""
        sizes = (
            checks.check_integer(num_references, "num_references", 1, checks.MAX_CHANNELS),
            checks.check_integer(num_microphones, "num_microphones", 1, checks.MAX_CHANNELS),
        )
        checks.check_state_size(
            _init.eval_shape(self, *sizes), "use fewer channels, a lower rate or a shorter tail"
        )
        return _init(self, *sizes)

    def step(
        self, state: EchoState, reference: ArrayLike, microphone: ArrayLike
    ) -> tuple[EchoState, Float[Array, "samples ..."]]:
        """Takes a whole number of hops, and returns as many samples, `latency` late."""
        x, y = check_signals(reference, microphone)
        length, block = len(y), _BATCHED_HOPS * self.hop_size
        if length % self.hop_size:
            raise ValueError(
                f"microphone has {length} samples: pass a multiple of hop_size={self.hop_size}, "
                "or use EchoStream."
            )
        pair = x.reshape(length, -1), y.reshape(length, -1)
        check_channels(state, pair[0].shape[1], pair[1].shape[1])

        outputs, whole = [], length // block * block if length > block else 0
        if whole:
            blocks = tuple(s[:whole].reshape(-1, block, s.shape[1]) for s in pair)
            advance = jax.checkpoint(lambda old, new: self._advance(old, *new), prevent_cse=False)
            state, output = jax.lax.scan(advance, state, blocks)
            outputs.append(output.reshape(whole, -1))
        if whole < length:
            state, output = self._advance(state, *(s[whole:] for s in pair))
            outputs.append(output)
        return state, jnp.concatenate(outputs).reshape(y.shape)

    def delay(self, state: EchoState) -> Float[Array, " microphones"]:
        """The echo's lag behind the reference in seconds, to the nearest hop; 0 until found."""
        frames = state.microphones.linear.tracker.peak.reshape(-1)
        return frames * (self.hop_size / self.sample_rate)

    def run(self, reference: ArrayLike, microphone: ArrayLike) -> EchoResult:
        """`cancel_echo`, with the delay that it found and a count of invalid samples."""
        x, y = check_signals(reference, microphone)
        length, block = len(y), BLOCK_HOPS * self.hop_size
        state = self.init(x.size // length, y.size // length)
        padding = self.latency + -(length + self.latency) % block
        traced = is_traced(self, x, y)
        # Outside a trace the host cuts the blocks, so that all lengths share one compilation.
        xp: Any = jnp if traced else np
        x, y = (xp.pad(xp.asarray(s).reshape(length, -1), [(0, padding), (0, 0)]) for s in (x, y))
        size, outputs = len(y) if traced else block, []
        for start in range(0, len(y), size):
            state, output = compiled_step(self, state, x[start:][:size], y[start:][:size])
            outputs.append(output)
        output = xp.concatenate(outputs)[self.latency :][:length].reshape(np.shape(microphone))
        return EchoResult(jax.device_put(output), self.delay(state), state.invalid_samples)

    def _advance(
        self, state: EchoState, reference: Array, microphone: Array
    ) -> tuple[EchoState, Float[Array, "samples microphones"]]:
        (x, bad_x), (y, bad_y) = zero_invalid(reference), zero_invalid(microphone)
        invalid = state.invalid_samples + bad_x.sum(dtype="int32") + bad_y.sum(dtype="int32")
        features = state.features
        if self.features is not None:
            features, extra = self.features.step(features, x)
            x = jnp.concatenate([x, zero_invalid(extra)[0]], axis=1)
        analysis, spectra = self.filterbank.analyze_step(state.analysis, jnp.hstack([x, y]))
        played, heard = jnp.split(spectra, [x.shape[1]], axis=1)

        def cancel(one: tuple[ChannelState, Array, Array]) -> tuple[ChannelState, Array]:
            return self._cancel(one[0], (x, one[1]), (played, one[2]), state.frame)

        if y.shape[1] == 1:
            microphones, output = cancel((state.microphones, y[:, 0], heard[:, 0]))
        else:
            microphones, output = jax.lax.map(
                cancel, (state.microphones, y.T, heard.swapaxes(0, 1))
            )
        frame = (state.frame + len(spectra)) % self.linear.period
        return EchoState(features, analysis, microphones, frame, invalid), output.T.reshape(y.shape)

    def _cancel(
        self,
        state: ChannelState,
        signals: tuple[Array, Array],
        spectra: tuple[Array, Array],
        frame: Array,
    ) -> tuple[ChannelState, Float[Array, " samples"]]:
        """Each pair is the sources and one microphone."""
        if isinstance(self.linear, PaperStage):
            paper, error = self.linear.step(state.linear, signals, spectra, frame)
            return state._replace(linear=paper), error

        linear, frames = self.linear.step(state.linear, *spectra, frame)
        suppressor, output = state.suppressor, frames.error
        if self.suppressor is not None:
            suppressor, gain = self.suppressor.step(suppressor, frames)
            gain = jnp.maximum(gain, keep(10 ** (-self.max_attenuation / 20)))
            output = multiply_apart(output, gain)
        synthesis, samples = self.filterbank.synthesize_step(state.synthesis, output.join())
        return ChannelState(linear, suppressor, synthesis), samples


def cancel_echo(
    reference: ArrayLike,
    microphone: ArrayLike,
    sample_rate: int = 16_000,
    suppress: bool = True,
    **settings: Any,
) -> Float[Array, "samples ..."]:
    """Removes the reference's echo from the microphone, looking at most 32 ms ahead.

    Args:
        reference: What the loudspeakers played: (samples,) or (samples, loudspeakers).
        microphone: What was recorded: (samples,) or (samples, microphones).
        sample_rate: In Hz.
        suppress: Also turn down the echo that the filter leaves, and noise while nobody speaks.
        **settings: Any other argument of `EchoCanceller`, such as `max_attenuation`.

    Returns:
        The near end, aligned with the microphone and of its shape. NaN and infinities in the
        input are taken as zero, and `EchoCanceller.run` counts them.

    Example:
        >>> reference = np.random.default_rng(0).standard_normal(32000)
        >>> microphone = 0.5 * np.pad(reference, (800, 0))[:32000]
        >>> output = hj.cancel_echo(reference, microphone)
        >>> bool(jnp.std(output[16000:]) < 0.01)
        True
    """
    return EchoCanceller(sample_rate, suppress, **settings).run(reference, microphone).output


def check_signals(reference: ArrayLike, microphone: ArrayLike) -> tuple[Any, Any]:
    pair = checks.as_signal(reference, "reference"), checks.as_signal(microphone, "microphone")
    checks.check_same_length(*pair, "reference", "microphone")
    return pair


def check_channels(state: EchoState, num_references: int, num_microphones: int) -> None:
    tracker = state.microphones.linear.tracker
    expected = tracker.reference_power.shape[-2], tracker.peak.size
    if (num_references, num_microphones) != expected:
        raise ValueError(
            f"reference and microphone have {num_references} and {num_microphones} channels, and "
            f"the state is for {expected[0]} and {expected[1]}: keep the channels, or start afresh."
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _init(canceller: EchoCanceller, num_references: int, num_microphones: int) -> EchoState:
    features, num_sources, bank = None, num_references, canceller.filterbank
    if canceller.features is not None:
        features = canceller.features.init(num_references)
        hop = jnp.zeros((bank.hop_size, num_references))
        num_sources += canceller.features.step(features, hop)[1].shape[1]
    channel = ChannelState(
        canceller.linear.init(num_references, num_sources),
        None if canceller.suppressor is None else canceller.suppressor.init(bank.num_bands),
        bank.init(),
    )
    if num_microphones > 1:
        channel = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_microphones, *x.shape)), channel)
    zero = jnp.zeros((), jnp.int32)
    return EchoState(features, bank.init(num_sources + num_microphones), channel, zero, zero)


compiled_step = jax.jit(EchoCanceller.step)
