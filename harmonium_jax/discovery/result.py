"""What `discover` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.detectors import Fixed
from harmonium_jax.discovery import starting
from harmonium_jax.discovery.intake import Layout, as_numbers
from harmonium_jax.features import Chain
from harmonium_jax.model import Harmonium

_MOST_FIRST_OUTPUTS = 512  # Numbers. More would cost much, and add little.
_SHORTEST_BUCKET = 1_024
_STATIC = {"static": True}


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
        return Harmonium(32, 8, 4, max_sources=channels, **options)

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
            earlier_input: What came just before `x`. It is run first, to set the state. A carrier's
                phase then counts from its first sample.
            first_outputs: The first few measured outputs for `x`. The likeliest state that gives
                them is found, and the model runs freely from there.
        """
        x_layout, y_layout = self.layouts
        signal, state = _as_channels(x, "x", x_layout), None
        length, on_host = len(signal), not is_traced(self, signal, earlier_input, first_outputs)
        padded = max(1 << (length + self.lead).bit_length(), _SHORTEST_BUCKET)
        extra = padded - length if on_host else self.lead  # Like lengths then compile once.
        signal = (np if on_host else jnp).pad(signal, [(0, extra), (0, 0)], "edge")
        if earlier_input is not None:
            before = _as_channels(earlier_input, "earlier_input", x_layout)
            state = starting.run(self.front_end, None, before)[0]
        if first_outputs is not None:
            y = _as_channels(first_outputs, "first_outputs", y_layout)
            if len(y) > length:
                raise ValueError(
                    f"first_outputs has {len(y)} samples, and x only {length}: pass fewer."
                )
            y = y[: max(1, _MOST_FIRST_OUTPUTS // y.shape[1])]
            opening = signal[: len(y) + self.lead]
            state = starting.fit_state(
                self.front_end, state, opening, y, self.typical_input, self.noise
            )
        output: Any = starting.run(self.front_end, state, signal)[1]
        output = (np.asarray(output) if on_host else output)[self.lead :][:length]
        if y_layout.is_complex and on_host:
            output = output[:, ::2] + 1j * output[:, 1::2]
        elif y_layout.is_complex:
            output = jax.lax.complex(output[:, ::2], output[:, 1::2])
        return jax.device_put(output[:, 0] if y_layout.is_flat else output)

    def __repr__(self) -> str:
        rows = [("", "structure", "validation", "parameters", "stages")]
        for each in self.candidates:
            name, error = ", ".join(each.structure) or "linear", f"{each.validation_error:.1f} dB"
            mark = "*" * (each == self.chosen)
            rows.append((mark, name, error, str(each.num_parameters), each.description))
        width = max(len(row[1]) for row in rows)
        lines = [f"{a:1} {b:{width}}  {c:>10}  {d:>10}  {e}" for a, b, c, d, e in rows]
        return "\n".join([self.summary(), *lines])

    def summary(self) -> str:
        """One sentence on what was found."""
        error = f"{self.validation_error:.1f} dB on the validation data"
        if self.found_nothing:
            return f"Nothing was found: the input does not explain the output ({error})."
        text = f"Found {', '.join(self.structure) or 'a linear system'}: {error}."
        if self.lead:
            return f"{text} The model looks {self.lead} sample{'s' * (self.lead > 1)} ahead."
        delays = ", ".join(map(str, self.delays))
        return f"{text} Its delay in samples is {delays}." if any(self.delays) else text


def _as_channels(value: Any, name: str, layout: Layout) -> Float[Any, "samples channels"]:
    """Real floats, with a channel axis."""
    xp = jnp if isinstance(value, jax.core.Tracer) else np
    signal = value if xp is jnp else as_numbers(value, name)
    channels = signal.shape[1] if signal.ndim == 2 else 1
    if signal.ndim not in (1, 2) or channels != layout.channels or not len(signal):
        wanted = "(samples,)" if layout.channels == 1 else f"(samples, {layout.channels})"
        raise ValueError(
            f"{name} has shape {signal.shape}: pass one record of shape {wanted}, and use "
            "jax.vmap for several."
        )
    if layout.is_complex:
        signal = xp.stack([signal.real, signal.imag], axis=-1)
    elif xp.iscomplexobj(signal):
        raise TypeError(f"{name} is complex, and the model was found on real signals: pass such.")
    return signal.reshape(len(signal), -1).astype(jnp.result_type(float))
