"""The echo canceller, hop by hop and on whole signals."""

import math
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.fusion import materialize, multiply_apart
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.numerics import power, zero_invalid
from harmonium_jax._internal.pieces import cut, is_traced, pad_samples, shapes_of
from harmonium_jax.echo import comfort, gain_floor, keypad
from harmonium_jax.echo.chunks import is_bytes
from harmonium_jax.echo.delay import DelayTracker
from harmonium_jax.echo.host import block_step, off_mesh, on_one_device
from harmonium_jax.echo.kalman import EchoKalman, EchoNeuralKalman
from harmonium_jax.echo.linear import BLOCK_HOPS, LinearStage
from harmonium_jax.echo.state import (
    ChannelState,
    EchoState,
    check_channels,
    check_fit,
    is_classic,
    is_hand_tuned,
    map_microphones,
    start_state,
)
from harmonium_jax.echo.suppressor import Suppressor, load_suppressor
from harmonium_jax.features import running
from harmonium_jax.features.base import FrontEnd, check_front_end
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.filters.base import AbstractFilter
from harmonium_jax.filters.diagonal import DiagonalKalman

if TYPE_CHECKING:
    from harmonium_jax.echo.paper import PaperStage

_HOPS_PER_SECOND = 125
_BATCHED_HOPS = 64  # Transforms and dense layers take this many at once, which stays in cache.
_SHORTEST_TAIL, _LONGEST_TAIL = 0.08, 4.0
_SHORTEST_DELAY, _LONGEST_DELAY = 0.1, 10.0
_PRESETS = "default", "classic", "paper"
_CLASSIC_FILTER = {
    "transition": 0.99999,
    "process_noise": 1.5e-3,
    "tracking": 0.4,
    "decay": 0.88,
    "relaxation": 1.6,
}


class EchoResult(NamedTuple):
    """What `EchoCanceller.run` returns.

    Attributes:
        output: The microphone less its echo, aligned with it and of its shape.
        delay: The echo's lag behind the reference at the end, in seconds, for each microphone.
        invalid_samples: How many input samples were NaN or infinite, or made the front end so.
            They were taken as zero.
    """

    output: Float[Array, "samples ..."]
    delay: Float[Array, " microphones"]
    invalid_samples: Int[Array, ""]


class EchoCanceller(eqx.Module):
    """Removes a loudspeaker's echo from a microphone, causally, in hops of 8 ms.

        output = gain · (microphone − Σ taps · reference, delayed)

    in each band of a 32 ms filterbank. The delay, clock drift and the taps are all
    tracked online. The gain comes from a small network, which also removes background noise. While
    nothing is played there is no echo to remove, and then all but faint noise passes.

    Args:
        sample_rate: In Hz. The near end keeps its whole bandwidth.
        suppress: Apply the gain. False gives the adaptive filter alone.
        max_attenuation: The most that the gain may turn any band down, in dB.
        tail: Seconds of echo that the filter models, after the delay.
        filter: The adaptive filter. The default is a `NeuralKalman` trained for calls.
        features: A front end that models the loudspeaker's distortion.
        weights: A file from `harmonium train suppressor`, in place of the shipped weights. Weights
            for the classic network choose the classic preset.
        preset: "paper" is the configuration of Helwani et al., "Neural Harmonium": a `Harmonium`
            with a 16 ms window and 60 stages. It has no suppressor, and ignores `tail`.
            "classic" has the sine window, plain filter and smaller network of cancellers that were
            saved in format version 1.
        max_delay: The longest lag of the echo that is tracked, in seconds, up to 10. A wireless
            loudspeaker may need 3.
        comfort_noise: Fill what the suppressor takes with noise of the room's level and spectrum,
            so that the line never sounds dead. It is the same noise in every run.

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
    max_delay: float = eqx.field(static=True)
    comfort_noise: bool = eqx.field(static=True)
    max_attenuation: Float[Array, ""]
    filterbank: Filterbank
    features: FrontEnd | None
    linear: "LinearStage | PaperStage"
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
        max_delay: float = 1.0,
        comfort_noise: bool = False,
    ) -> None:
        self.sample_rate = checks.check_integer(
            sample_rate, "sample_rate", checks.MIN_SAMPLE_RATE, checks.MAX_SAMPLE_RATE
        )
        self.max_attenuation = checks.check_range(max_attenuation, "max_attenuation", 0)
        checks.check_range(tail, "tail", _SHORTEST_TAIL, _LONGEST_TAIL)
        checks.check_range(max_delay, "max_delay", _SHORTEST_DELAY, _LONGEST_DELAY)
        if preset not in _PRESETS:
            raise ValueError(f"preset={preset!r} is unknown: choose from {', '.join(_PRESETS)}.")
        if not (filter is None or isinstance(filter, AbstractFilter)):
            raise TypeError(f"filter={filter!r} is no filter: pass an instance from hj.filters.")
        if features is not None:
            check_front_end(features, "features")
        self.tail, self.max_delay, self.features = float(tail), float(max_delay), features
        self.comfort_noise = bool(comfort_noise)

        self.suppressor = None
        if suppress and preset != "paper":
            self.suppressor = load_suppressor(weights, preset == "classic")
            if self.suppressor.classic:
                preset = "classic"
            elif preset == "classic":
                raise ValueError(f"{weights} is not for the classic network: leave out the preset.")
        self.preset = preset

        hop_size = self.sample_rate // _HOPS_PER_SECOND
        window = "hann" if preset == "default" else "sqrt_hann"
        self.filterbank = bank = Filterbank(4 * hop_size, hop_size, window)
        num_lags = math.ceil(max_delay * self.sample_rate / hop_size)
        floor = 1.0 if preset == "default" else 0.0  # Unrelated signals score 1.
        tracker = DelayTracker(bank.num_bands, self.sample_rate / bank.window_size, num_lags, floor)
        if preset == "paper":
            from harmonium_jax.echo.paper import PaperStage  # It loads the whole model.

            self.linear = PaperStage(filter, tracker, hop_size)
            return
        if filter is None:
            filter = (
                EchoNeuralKalman() if preset == "default" else DiagonalKalman(**_CLASSIC_FILTER)
            )
        num_stages = round(tail * _HOPS_PER_SECOND)
        self.linear = LinearStage(filter, tracker, num_stages, bank.num_bands, preset == "classic")

    @property
    def hop_size(self) -> int:
        """`step` takes a whole number of these."""
        return self.filterbank.hop_size

    @property
    def latency(self) -> int:
        """Samples by which the output of `step` lags the microphone."""
        if not isinstance(self.linear, LinearStage):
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
            shapes_of(start_state, self, *sizes),
            "use fewer channels, a lower rate, or a shorter tail or max_delay",
        )
        return start_state(self, *sizes)

    @on_any_mesh
    def step(
        self, state: EchoState, reference: ArrayLike, microphone: ArrayLike
    ) -> tuple[EchoState, Float[Array, "samples ..."]]:
        """Takes a whole number of hops, and returns as many samples, `latency` late.

        The state keeps its form, as `lax.scan` demands. So one from an earlier release's default
        goes on with that release's filter, and a classic one with the classic network.
        """
        x, y = _check_signals(reference, microphone)
        length, block = len(y), _BATCHED_HOPS * self.hop_size
        if length % self.hop_size:
            raise ValueError(
                f"microphone has {length} samples: pass a multiple of hop_size={self.hop_size}, "
                "or use EchoStream."
            )
        pair = x.reshape(length, -1), y.reshape(length, -1)
        channels = pair[0].shape[1], pair[1].shape[1]
        check_channels(state, *channels)
        canceller = self._that_made(state)
        check_fit(canceller, state, *channels)

        outputs, whole = [], length // block * block if length > block else 0
        if whole:
            blocks = tuple(s[:whole].reshape(-1, block, s.shape[1]) for s in pair)
            advance = jax.checkpoint(
                lambda old, new: canceller._advance(old, *new), prevent_cse=False
            )
            state, output = jax.lax.scan(advance, state, blocks)
            outputs.append(output.reshape(whole, -1))
        if whole < length:
            state, output = canceller._advance(state, *(s[whole:] for s in pair))
            outputs.append(output)
        return state, jnp.concatenate(outputs).reshape(y.shape)

    def delay(self, state: EchoState) -> Float[Array, " microphones"]:
        """The echo's lag behind the reference in seconds, to the nearest hop; 0 until found."""
        frames = jnp.asarray(state.microphones.linear.tracker.peak).reshape(-1)
        return frames.astype(float) * (self.hop_size / self.sample_rate)

    def run(self, reference: ArrayLike, microphone: ArrayLike) -> EchoResult:
        """`cancel_echo`, with the delay that it found and a count of invalid samples."""
        x, y = _check_signals(reference, microphone)
        length, block = len(y), BLOCK_HOPS * self.hop_size
        padded = -(-(length + self.latency) // block) * block
        pair = x.reshape(length, -1), y.reshape(length, -1)
        channels = pair[0].shape[1], pair[1].shape[1]
        output: Any
        if is_traced(self, x, y):
            state = self.init(*channels)
            state, output = _traced_step(self, state, *(pad_samples(s, padded) for s in pair))
        else:
            outputs, canceller = [], off_mesh(self)
            with on_one_device():
                state, step = canceller.init(*channels), block_step(canceller)
                for _, pieces in cut(block, *(pad_samples(np.asarray(s), padded) for s in pair)):
                    state, piece = step(state, *pieces)
                    outputs.append(piece)
            state, output = jax.device_get(state), np.concatenate(outputs)
        output = output[self.latency :][:length].reshape(y.shape)
        results = output, self.delay(state), state.invalid_samples
        return EchoResult(*map(jnp.asarray, results))

    def _that_made(self, state: EchoState) -> "EchoCanceller":
        """This canceller, or the one that its settings gave when `state` was saved."""
        hand_tuned = is_hand_tuned(self, state)
        if is_classic(self, state):
            return EchoCanceller(
                self.sample_rate,
                self.suppress,
                max_attenuation=self.max_attenuation,
                tail=self.tail,
                filter=None if hand_tuned or isinstance(self.filter, EchoKalman) else self.filter,
                features=self.features,
                preset="classic",
                max_delay=self.max_delay,
                comfort_noise=self.comfort_noise,
            )
        return eqx.tree_at(lambda c: c.linear.filter, self, EchoKalman()) if hand_tuned else self

    def _advance(
        self, state: EchoState, reference: Array, microphone: Array
    ) -> tuple[EchoState, Float[Array, "samples microphones"]]:
        (x, bad_x), (y, bad_y) = zero_invalid(reference), zero_invalid(microphone)
        hops = x.reshape(-1, self.hop_size, x.shape[1])
        features, hops, failed = running.extend_hops(self.features, state.features, hops)
        x = hops.reshape(len(x), -1)
        invalid = bad_x.sum(dtype="int32") + bad_y.sum(dtype="int32") + failed
        analysis, spectra = self.filterbank.analyze_step(state.analysis, jnp.hstack([x, y]))
        played, heard = jnp.split(spectra, [x.shape[1]], axis=1)

        def cancel(own: ChannelState, y: Array, heard: Array) -> tuple[ChannelState, Array]:
            return self._cancel(own, (x, y), (played, heard), state.frame)

        if y.shape[1] == 1 and not isinstance(state.microphones, list):
            microphones, output = cancel(state.microphones, y[:, 0], heard[:, 0])
        else:
            microphones, output = map_microphones(
                cancel, state.microphones, y.T, heard.swapaxes(0, 1)
            )
        frame = (state.frame + len(spectra)) % self.linear.period
        state = EchoState(features, analysis, microphones, frame, state.invalid_samples + invalid)
        return state, output.T.reshape(y.shape)

    def _cancel(
        self,
        state: ChannelState,
        signals: tuple[Array, Array],
        spectra: tuple[Array, Array],
        frame: Array,
    ) -> tuple[ChannelState, Float[Array, " samples"]]:
        """Each pair is the sources and one microphone."""
        if not isinstance(self.linear, LinearStage):
            paper, error = self.linear.step(state.linear, signals, spectra, frame)
            return state._replace(linear=paper), error

        linear, frames = self.linear.step(state.linear, *spectra, frame)
        _, suppressor, _, floor, keys, room = state
        output = frames.error
        if self.suppressor is not None:
            suppressor, gain = self.suppressor.step(suppressor, frames)
            if floor is not None:
                floor, gain = gain_floor.step(floor, gain, frames, self.linear.num_stages)
            if keys is not None:
                played = power(spectra[0][:, : len(linear.tracker.reference_power)]).sum(axis=1)
                keys, gain = keypad.step(keys, gain, frames, played)
            gain = jnp.maximum(gain, materialize(10 ** (-self.max_attenuation / 20)))
            output = multiply_apart(output, gain)
            if room is not None:
                room, noise = comfort.step(room, gain, frames)
                output += noise
        synthesis, samples = self.filterbank.synthesize_step(state.synthesis, output.join())
        return ChannelState(linear, suppressor, synthesis, floor, keys, room), samples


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


def _check_signals(reference: ArrayLike, microphone: ArrayLike) -> tuple[Any, Any]:
    if is_bytes(reference) or is_bytes(microphone):
        raise TypeError("Bytes are no samples: pass np.frombuffer(pcm, '<i2'), or use EchoStream.")
    pair = checks.as_signal(reference, "reference"), checks.as_signal(microphone, "microphone")
    checks.check_same_length(*pair, "reference", "microphone")
    return pair


_traced_step = eqx.filter_jit(EchoCanceller.step)
