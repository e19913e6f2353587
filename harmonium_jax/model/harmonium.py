"""`Harmonium`: features, filterbank, source selection and adaptive filter, wired together."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from harmonium_jax._internal import checks
from harmonium_jax._internal.mesh import on_any_mesh
from harmonium_jax._internal.pieces import compile_brief, shapes_of
from harmonium_jax.detectors import AbstractDetector, Fixed, Network
from harmonium_jax.features import FrontEnd, adapting
from harmonium_jax.features.base import check_front_end
from harmonium_jax.filterbank import Filterbank
from harmonium_jax.filters import AbstractFilter
from harmonium_jax.model import pipeline, states
from harmonium_jax.model.adaptation import schedule
from harmonium_jax.model.bands.default import default_filter
from harmonium_jax.model.frozen import freezing, maps
from harmonium_jax.model.memory import learning
from harmonium_jax.model.settings import Settings
from harmonium_jax.model.states import State


class Output(NamedTuple):
    """One hop of results, `latency` samples late.

    Attributes:
        estimate: The prediction of the target, made before the filter learned from it.
        error: The target less `estimate`, and zero where a sample was invalid.
        invalid_samples: How many of this hop's samples were not finite or were wild, and were not
            learned from.
    """

    estimate: Float[Array, " hop"]
    error: Float[Array, " hop"]
    invalid_samples: Int[Array, ""]


class Harmonium(Settings):
    """A model of a dynamic system, in which each output band mixes a few input bins over time.

        Y[band, frame] = Σ_source Σ_lag H[band, source, lag] X[source, frame − lag]

    A detector chooses each band's sources, and an adaptive filter finds H. The model holds only
    settings: what it learns is in a separate state. Helwani, Soltanmohammadi and Goodwin,
    "Neural Harmonium".

    Args:
        window_size: Samples in a frame.
        hop_size: Samples between frames.
        num_stages: Lags, so the memory is `num_stages × hop_size` samples.
        max_sources: Sources that each band may use. By default three for each input channel,
            and one for each channel that `features` adds.
        filter: One of `hj.filters`. By default a least-squares lattice that remembers 1,000
            frames, or five for each of a band's taps, over all its sources, if that is more.
        detector: One of `hj.detectors`. By default the network.
        features: A nonlinear front end, whose outputs are extra channels: see `hj.features`.
        trial_bands: How many bands have a shadow filter at one time. By default all, or
            an eighth (at least 16) if stages × bands exceeds 4,096.
        window: As for `Filterbank`.
        analytic: As for `Filterbank`.
        adapt: Learn the float arrays of `features` online too. They then live in the state, and
            `features` only gives their start: see `front_end`.

    Example:
        >>> model = hj.Harmonium(window_size=32, hop_size=16, num_stages=15)
        >>> state = model.init()
        >>> state, output = model.step(state, jnp.ones(16), jnp.ones(16))
        >>> output.estimate.shape, model.taps(state).shape
        ((16,), (16, 32, 15))
    """

    def __init__(
        self,
        window_size: int,
        hop_size: int,
        num_stages: int,
        *,
        max_sources: int | None = None,
        filter: AbstractFilter | None = None,
        detector: AbstractDetector | Fixed | None = None,
        features: FrontEnd | None = None,
        trial_bands: int | None = None,
        window: str = "sqrt_hann",
        analytic: bool = False,
        adapt: bool = False,
    ) -> None:
        self.filterbank = Filterbank(window_size, hop_size, window, analytic)
        self.num_stages = checks.check_integer(num_stages, "num_stages", 1, checks.MAX_STAGES)
        _check_kind(filter, "filter", AbstractFilter, "hj.filters.KalmanLattice()")
        _check_kind(detector, "detector", AbstractDetector | Fixed, "hj.detectors.Correlation()")
        if features is not None:
            check_front_end(features, "features")
        if adapt:
            learning.check_front_end(features)
        if isinstance(detector, Fixed) and detector.map is not None:
            max_sources = self._slots_for(detector.map, max_sources)
        if max_sources is not None:
            max_sources = checks.check_integer(max_sources, "max_sources", 1, checks.MAX_SOURCES)
        if trial_bands is not None:
            bands = self.filterbank.num_bands
            trial_bands = checks.check_integer(trial_bands, "trial_bands", 1, bands)

        self.max_sources = max_sources
        self.trial_bands = trial_bands
        self.filter = default_filter(self.num_stages, max_sources) if filter is None else filter
        self.detector = Network() if detector is None else detector
        self.features = features
        self.adapt = bool(adapt)

    @property
    def window_size(self) -> int:
        return self.filterbank.window_size

    @property
    def hop_size(self) -> int:
        return self.filterbank.hop_size

    @property
    def window(self) -> str:
        return self.filterbank.window

    @property
    def analytic(self) -> bool:
        return self.filterbank.analytic

    @property
    def latency(self) -> int:
        """Samples by which `step` delays its output. `identify` looks ahead up to a hop more."""
        return self.filterbank.latency

    def init(self, num_channels: int = 1) -> State:
        """The state of a model that has seen nothing, for an input of `num_channels`."""
        channels = checks.check_integer(num_channels, "num_channels", 1, checks.MAX_CHANNELS)
        shapes = shapes_of(states.init, self, channels)
        checks.check_state_size(shapes, "lower window_size, num_stages or max_sources")
        return states.init(self, channels)

    def step(self, state: State, x_hop: ArrayLike, y_hop: ArrayLike) -> tuple[State, Output]:
        """Predicts one hop of the target, then learns from it.

        If `state` comes from a signal that ended within a hop, the samples left over go first,
        and the output is later by their number.
        """
        x, y = checks.as_pair(x_hop, y_hop, "x_hop", "y_hop")
        if len(y) != self.filterbank.hop_size:
            raise ValueError(
                f"x_hop and y_hop have {len(y)} samples: pass hop_size={self.filterbank.hop_size} "
                "at a time, or use hj.identify."
            )
        return _step(self, state, x, y)

    def front_end(self, state: State) -> Any:
        """The front end as learned so far, ready to run from rest. Without `adapt`, `features`.

        A part that explains no more than chance would is out of use, and comes in its neutral
        form: a straight curve, no carrier, no hysteresis, a rate of zero.
        """
        states.check_state(self, state)
        if state.learner is None:
            return self.features
        return _front_end(self, state)

    def taps(self, state: State) -> Complex[Array, "bands source_bins lags"]:
        """H: the transversal filter that `simulate` runs, without its operating point.

        These are often not the taps of `filter`. In each band where one time-invariant response,
        fitted by ridge regression, predicts as well, they are that response's exact equivalent.
        Only `Fixed(map)` always gives the filter's own.
        """
        return _taps(self, state)

    def dependency_map(self, state: State) -> Float[Array, "stages bands source_bins"]:
        """The gates of the sources in use, and zero elsewhere. Before any evidence they are ½.

        With a detector, a source shows if the frozen model uses it by more than chance would, down
        to about 35 dB below its band. `Fixed` gives its own map, whatever is made of it.
        """
        states.check_state(self, state)
        maps.check_size(self, state)
        effort = states.efforts(self, state)[1]
        return maps.dependency_map(self, state, effort)

    def _slots_for(self, map: Float[Array, "... source_bins"], max_sources: int | None) -> int:
        """Checks a fixed map against the model, and returns the slots that it needs."""
        stages, bands = self.num_stages, self.filterbank.num_bands
        if map.shape[:-1] not in ((bands,), (stages, bands)) or map.shape[-1] % (2 * bands):
            raise ValueError(
                f"detector's map has shape {map.shape}: pass ({bands}, {2 * bands} × channels), "
                f"or that for each of the {stages} stages."
            )
        if isinstance(map, jax.core.Tracer):
            if max_sources is None:
                raise ValueError("max_sources cannot be counted from a traced map: pass it.")
            return max_sources
        used = np.asarray(map).reshape(-1, *map.shape[-2:]).any(axis=0)
        needed = max(1, int(used.sum(axis=1).max()))
        if max_sources is not None and max_sources < needed:
            raise ValueError(
                f"max_sources={max_sources}, but detector's map gives a band {needed} sources: "
                "leave max_sources out."
            )
        return max_sources or needed


def check_model(model: Any) -> None:
    if not isinstance(model, Harmonium):
        raise TypeError(f"model is a {type(model).__name__}: pass an hj.Harmonium first.")


def _check_kind(value: Any, name: str, kind: Any, example: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name}={value!r} is not a {name}: pass an instance such as {example}.")


@eqx.filter_jit
@on_any_mesh
def _step(model: Harmonium, state: State, x: Array, y: Array) -> tuple[State, Output]:
    states.check_state(model, state, x.shape[1])
    state, hops, invalid_samples = pipeline.enqueue(state, x, y, len(y))
    state, late, faults = schedule.advance(model, state, hops._replace(num_hops=1))
    return state, Output(late.estimate, late.error, invalid_samples + faults)


@functools.partial(compile_brief, effort="least")
def _front_end(model: Harmonium, state: State) -> Any:
    learner: Any = state.learner
    learned, num_inputs = learning.front_end_of(model, learner), state.pending.shape[1] - 1
    return adapting.freeze(adapting.neutralize(learned, num_inputs, learner.muted))


@compile_brief
def _taps(model: Harmonium, state: State) -> Complex[Array, "bands source_bins lags"]:
    states.check_state(model, state)
    maps.check_size(model, state)
    return maps.taps(model, freezing.freeze(model, state))
