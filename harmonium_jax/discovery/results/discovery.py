"""What `discover` returns."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from harmonium_jax._internal.checks import check_integer
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.detectors import Fixed
from harmonium_jax.discovery.data.intake import Layout, as_numbers
from harmonium_jax.discovery.results import linearization, report, running
from harmonium_jax.discovery.results.channels import as_channels, from_channels
from harmonium_jax.discovery.results.paths import Path, paths_of
from harmonium_jax.discovery.results.prediction import forecast, observe
from harmonium_jax.features import Chain, FrontEnd
from harmonium_jax.model import Harmonium

if TYPE_CHECKING:
    from scipy.signal import StateSpace

_FAR = 0.5  # Of the trained range. An input that is this far beyond it gets a warning.
_NO_OPERATING_POINT = {"carrier": "changes with time", "hysteresis": "depends on the path taken"}
_MOST_FIRST_OUTPUTS = 512  # Numbers. More would cost much, and add little.
_SHORTEST_BUCKET = 1_024
_STATIC = {"static": True}
_ROUNDING = 1e-6  # Of an input, in float32. It spares a constant one that warning.
_BANDS = 32, 8, 4  # The window, hop and stages that follow what `front_end` gets wrong.


class Candidate(NamedTuple):
    """A row of the table.

    Attributes:
        structure: Its nonlinearities; `()` is linear.
        validation_error: In free run, in dB over the output's variance.
        num_parameters: How many numbers were trained.
        description: Its stages and their sizes.
    """

    structure: tuple[str, ...]
    validation_error: float
    num_parameters: int
    description: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    """The validated model that `discover` returns: a pytree, which `hj.save` takes.

    Print it to see every candidate.

    Attributes:
        front_end: The whole model, in the user's units, as a `hj.features.Chain`. Its channels are
            the outputs, `lead` samples late. A complex channel is two: real, then imaginary.
        candidates: Everything that was tried, the best first.
        chosen: The candidate that was kept, before it was refitted on all the data.
        delays: For each input, the lag of the first sample that the model reads. A negative one
            means that the output leads.
        found_nothing: Whether the input explained nothing, so that the model is a constant.
        warnings: When not to trust the model, and what to do about it. A clean record has none.
        sample_rate: In hertz, if it was given.
        input_names: Those of the columns, if they had any.
        output_names: Likewise.
    """

    front_end: Chain
    candidates: tuple[Candidate, ...] = dataclasses.field(metadata=_STATIC)
    chosen: Candidate = dataclasses.field(metadata=_STATIC)
    delays: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    found_nothing: bool = dataclasses.field(metadata=_STATIC)
    # The rest is not public.
    baseline: "Discovery | None"  # The best linear model, if this is another.
    layouts: tuple[Layout, Layout] = dataclasses.field(metadata=_STATIC)
    typical_input: Float[Array, "samples inputs"]  # It tells which states are likely.
    noise: Float[Array, " outputs"]  # Each output's validation error, as a root mean square.
    warnings: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    sample_rate: float | None = dataclasses.field(default=None, metadata=_STATIC)
    input_names: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    output_names: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    # Not public either: the noise model, the least and the most of each input, the place of the
    # user's own module in the chain, and the name, value and standard error of such parameters.
    disturbance: Float[Array, "outputs lags"] | None = None
    input_range: Float[Array, "2 inputs"] | None = None
    own_part: int | None = dataclasses.field(default=None, metadata=_STATIC)
    estimates: tuple[tuple[str, float, float], ...] = dataclasses.field(
        default=(), metadata=_STATIC
    )
    # Nor are half of each gain's interval, over the gain; how a measured output corrects the state
    # of an unstable plant; and what was decided for the user.
    gain_margins: Float[Array, "outputs inputs"] | None = None
    observer: Float[Array, " order"] | None = None
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)

    @property
    def structure(self) -> tuple[str, ...]:
        """The kinds of nonlinearity, in the signal's order. `()` is linear."""
        return self.chosen.structure

    @property
    def validation_error(self) -> float:
        """In free run, in dB over the output's variance. Several outputs count alike."""
        return self.chosen.validation_error

    @property
    def lead(self) -> int:
        """How many samples the model looks ahead. It is 0 for a causal one."""
        return max(0, -min(self.delays))

    @property
    def linear(self) -> "Discovery":
        """The best linear model."""
        return self if self.baseline is None else self.baseline

    @property
    def fitted(self) -> FrontEnd | None:
        """The user's own structure, trained, in the user's units. None if another one won."""
        return None if self.own_part is None else self.front_end.parts[self.own_part]

    @property
    def paths(self) -> tuple[Path, ...]:
        """From each input to each output, about the mean input. Empty with no operating point.

        Each has the numbers of its `input` and `output`, its steady `gain`, and a 90%
        `gain_interval`, which is None for a model that was saved in format 3 or earlier.
        """
        if self.found_nothing or is_traced(self) or not eqx.is_array(self.noise):
            return ()
        try:
            return paths_of(self._linearize(None), self)
        except ValueError:
            return ()

    @property
    def model(self) -> Harmonium:
        """Band filters on the input and on `front_end`, for `identify` and `fit`.

        They soon learn to pass the simulated output on, and then follow what it gets wrong. They
        take one real output at a time, which must be delayed by `lead`.
        """
        channels = len(self.delays) + len(self.noise)
        options: dict[str, Any] = {
            "features": self.front_end,
            "detector": Fixed(),
            "window": "hann",
        }
        return Harmonium(*_BANDS, max_sources=channels, **options)

    def simulate(
        self,
        x: ArrayLike,
        *,
        earlier_input: ArrayLike | None = None,
        first_outputs: ArrayLike | None = None,
    ) -> Inexact[Array, "samples ..."]:
        """The output for a new input, in the user's units. It works under `jit`, `vmap` and `grad`.

        By default the system starts at rest, and an integrator where the first record's did.

        Args:
            x: One record, shaped like those that were given. A NaN repeats the sample before it.
                A data frame that has the trained columns' names is matched by name.
            earlier_input: What came just before `x`. It is run first, to set the state. A carrier's
                phase then counts from its first sample.
            first_outputs: The first few measured outputs for `x`. The likeliest state that gives
                them is found, and the model runs freely from there.
        """
        x_layout, y_layout = self.layouts
        signal, state = as_channels(x, "x", x_layout, self.input_names), None
        length, on_host = len(signal), not is_traced(self, signal, earlier_input, first_outputs)
        if on_host:
            self._check_range(signal, _FAR)
        padded = max(1 << (length + self.lead).bit_length(), _SHORTEST_BUCKET)
        extra = padded - length if on_host else self.lead  # Like lengths then compile once.
        signal = (np if on_host else jnp).pad(signal, [(0, extra), (0, 0)], "edge")
        if earlier_input is not None:
            before = as_channels(earlier_input, "earlier_input", x_layout, self.input_names)
            state = running.run(self.front_end, None, before)[0]
        if first_outputs is not None:
            y = as_channels(first_outputs, "first_outputs", y_layout, self.output_names)
            if len(y) > length:
                raise ValueError(
                    f"first_outputs has {len(y)} samples, and x only {length}: pass fewer."
                )
            y = y[: max(1, _MOST_FIRST_OUTPUTS // y.shape[1])]
            burn_in = signal[: len(y) + self.lead]
            state = running.fit_state(
                self.front_end, state, burn_in, y, self.typical_input, self.noise
            )
        output: Any = running.run(self.front_end, state, signal)[1]
        output = (np.asarray(output) if on_host else output)[self.lead :][:length]
        return from_channels(output, y_layout)

    def predict(self, x: ArrayLike, y: ArrayLike, steps: int = 1) -> Inexact[Array, "samples ..."]:
        """Each output from `x`, and from the outputs measured up to `steps` samples before it.

        It is `simulate`, plus what the noise model expects of the error so far. For an unstable
        plant it is an observer. It works under `jit`, `vmap` and `grad`. A NaN in `y` is a
        sample that was not measured.
        """
        steps, layout = check_integer(steps, "steps", 1, 2**31 - 1), self.layouts[1]
        signal = as_channels(x, "x", self.layouts[0], self.input_names)
        measured = as_channels(y, "y", layout, self.output_names)
        if len(measured) != len(signal):
            raise ValueError(
                f"x has {len(signal)} samples and y has {len(measured)}: pass equally many, "
                "with NaN for outputs that are not measured yet."
            )
        if self.observer is not None:
            signal = jnp.pad(signal, [(0, self.lead), (0, 0)], "edge")
            measured = jnp.pad(measured, [(self.lead, 0), (0, 0)], constant_values=np.nan)
            predicted = observe(self.front_end, self.observer, signal, measured, steps)
            return from_channels(predicted[self.lead :], layout)
        simulated = as_channels(self.simulate(x), "y", layout)
        if self.disturbance is not None:
            simulated = simulated + forecast(self.disturbance, measured - simulated, steps)
        return from_channels(simulated, layout)

    def linearize(self, at: ArrayLike | None = None, *, order: int | None = None) -> "StateSpace":
        """The discrete state space about a constant input, in the user's units.

        Its inputs and outputs are changes from that operating point, and its step is
        `1 / sample_rate`, or 1. Like `front_end`, it runs `lead` samples late.

        Args:
            at: The constant input: one number, or one for each input. The default is the mean.
                One outside the trained range gets a warning.
            order: Reduces it to this many states, and keeps its steady gain.
        """
        from scipy.signal import StateSpace  # Slow to import.

        system = self._linearize(at)
        if order is not None:
            system = linearization.reduce(system, check_integer(order, "order", 0, 2**31 - 1))
        return StateSpace(*system, dt=1 / (self.sample_rate or 1))

    def _linearize(self, at: ArrayLike | None) -> linearization.System:
        if is_traced(self, at):
            raise TypeError("linearize cannot run under a JAX transformation: call it outside.")
        for name in set(self.structure) & set(_NO_OPERATING_POINT):
            raise ValueError(
                f"The model's {name} {_NO_OPERATING_POINT[name]}, so it has no operating point: "
                "use found.linear.linearize() for the best linear model."
            )
        level, channels = (
            np.asarray(self.typical_input, float).mean(axis=0),
            self.layouts[0].channels,
        )
        if at is not None:
            given = as_numbers(at, "at").ravel()
            if len(given) not in (1, channels) or np.isnan(given).any():
                raise ValueError(f"at is {at!r}: pass one finite number, or {channels} of them.")
            level = as_channels(np.broadcast_to(given, (1, channels)), "at", self.layouts[0])[0]
            self._check_range(level[None], 0, depth=4)
        if (system := linearization.linearize(self.front_end, level)) is None:
            raise ValueError(
                f"The model does not settle under the constant input {level.tolist()}, or has no "
                "slope there: choose another `at`, or use found.linear.linearize()."
            )
        return system

    def _check_range(self, x: np.ndarray, room: float, depth: int = 3) -> None:
        if self.input_range is None:
            return
        low, high = np.asarray(self.input_range)
        margin = room * (high - low) + _ROUNDING * np.abs(high)
        for sample, channel in np.argwhere((x < low - margin) | (x > high + margin))[:1]:
            warnings.warn(
                f"The input reaches {x[sample, channel]:.4g}, {'far ' * bool(room)}beyond the "
                f"trained range of {low[channel]:.4g} to {high[channel]:.4g}: check its units, or "
                "log such data.",
                stacklevel=depth,
            )

    def __repr__(self) -> str:
        return report.describe(self)

    def summary(self) -> str:
        """One sentence on what was found."""
        error = f"{self.validation_error:.1f} dB on the validation data"
        if self.found_nothing:
            return f"Nothing was found: the input does not explain the output ({error})."
        text = f"Found {', '.join(self.structure) or 'a linear system'}: {error}."
        if self.lead:
            text += f" The model looks {self.lead} sample{'s' * (self.lead > 1)} ahead."
        delays = ", ".join(map(str, self.delays))
        return f"{text} Its delay in samples is {delays}." if max(self.delays) > 0 else text
