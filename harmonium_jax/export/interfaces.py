"""Each kind of model as one step from interleaved inputs to interleaved outputs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import harmonium_jax as hj
from harmonium_jax._internal import checks
from harmonium_jax.export import live
from harmonium_jax.export.writer import Step
from harmonium_jax.layer.streaming import LayerState

_WIDE = "float64", "complex128", "int64", "uint64"


class Interface(NamedTuple):
    """`programs` has the arguments of `writer.write`, by the prefix of the names in C."""

    programs: dict[str, tuple[Step, PyTree, int, int]]
    latency: int
    description: list[str]  # Sentences for the header.
    sample_rate: float | None = None
    live: dict[str, Any] | None = None  # A canceller's parts for live.c.


def interface_of(
    thing: Any,
    state: PyTree | None,
    num_inputs: int | None,
    num_microphones: int | None,
    queue_seconds: float | None,
) -> Interface:
    for name, count in ("num_inputs", num_inputs), ("num_microphones", num_microphones):
        if count is not None:
            checks.check_integer(count, name, 1, checks.MAX_CHANNELS)
    thing, state = _in_32_bits((thing, state))
    if isinstance(thing, hj.EchoCanceller):
        return _canceller(thing, state, num_inputs or 1, num_microphones or 1, queue_seconds)
    for name, value in ("num_microphones", num_microphones), ("queue_seconds", queue_seconds):
        if value is not None:
            raise ValueError(f"{name} is for an EchoCanceller: leave it out.")
    if isinstance(thing, hj.Discovery):
        return _discovery(thing, state, num_inputs)
    if isinstance(thing, hj.Harmonium):
        return _harmonium(thing, state, num_inputs)
    if isinstance(thing, hj.Layer):
        return _layer(thing, state, num_inputs)
    if isinstance(thing, type) or not isinstance(thing, hj.features.FrontEnd):
        raise TypeError(
            f"A {type(thing).__name__} cannot be exported: pass a Discovery, an EchoCanceller, a "
            "Harmonium, a Layer, or a front end with `init` and `step`."
        )
    inputs = num_inputs or 1
    state = thing.init(inputs) if state is None else state
    step = functools.partial(_front_end_step, thing)
    return Interface({"": (step, state, 1, inputs)}, 0, [f"The front end {type(thing).__name__}."])


def _in_32_bits(tree: PyTree) -> PyTree:
    """Narrows the arrays that were made under x64, which is off by now."""

    def narrow(leaf: Any) -> Any:
        wide = isinstance(leaf, jax.Array) and leaf.dtype.name in _WIDE
        return jnp.asarray(np.asarray(leaf)) if wide else leaf

    return jax.tree.map(narrow, tree)


def _front_end_step(front_end: Any, state: PyTree, x: Array) -> tuple[PyTree, Array]:
    state, y = front_end.step(state, x)
    if jnp.ndim(y) != 2 or len(y) != len(x) or not y.size or jnp.iscomplexobj(y):
        raise ValueError(
            f"{type(front_end).__name__}.step returned shape {jnp.shape(y)} for an input of shape "
            f"{x.shape}: make it return real numbers, as (samples, channels)."
        )
    return state, y


def _discovery(found: Any, state: PyTree | None, num_inputs: int | None) -> Interface:
    chain, inputs = _in_32_bits(found.front_end), len(found.delays)
    if num_inputs not in (None, inputs):
        raise ValueError(f"num_inputs={num_inputs}, but the model has {inputs}: leave it out.")

    def step(state: Any, x: Array) -> tuple[Any, Array]:
        x = jnp.where(jnp.isfinite(x), x, state[1])
        memory, y = _front_end_step(chain, state[0], x)
        return (memory, x), y

    start = chain.init(inputs) if state is None else state, chain.parts[0].rest[None]
    description = [found.summary(), "An input that is not finite repeats the one before it."]
    for side, layout in zip(("input", "output"), found.layouts, strict=True):
        if names := getattr(found, f"{side}_names"):
            description.append(f"The {side}s are {', '.join(names)}.")
        if layout.is_complex:
            description.append(f"Each {side} is two channels: real, then imaginary.")
    rate = found.sample_rate and float(found.sample_rate)
    return Interface({"": (step, start, 1, inputs)}, found.lead, description, rate)


def _canceller(
    canceller: Any, state: PyTree | None, references: int, microphones: int, seconds: float | None
) -> Interface:
    parts = live.parts(canceller, references, microphones, seconds)
    description = [
        f"An echo canceller. The inputs are {references} reference(s) and then {microphones} "
        "microphone(s), from -1 to 1. The outputs are the microphones less their echo."
    ]
    state = canceller.init(references, microphones) if state is None else state
    programs = live.programs(canceller, state, references, microphones)
    return Interface(programs, canceller.latency, description, canceller.sample_rate, parts)


def _harmonium(model: Any, state: PyTree | None, num_inputs: int | None) -> Interface:
    if not isinstance(model.detector, hj.detectors.Fixed):
        raise ValueError(
            f"The Harmonium's detector, {type(model.detector).__name__}, searches for its map: "
            "export a model with detector=hj.detectors.Fixed(result.dependency_map)."
        )

    def step(state: PyTree, x: Array) -> tuple[PyTree, Array]:
        state, output = model.step(state, x[:, :-1], x[:, -1])
        return state, output.estimate[:, None]

    if state is None:
        state = model.init(num_inputs or 1)
    elif not isinstance(state, hj.State):
        raise TypeError(f"state is a {type(state).__name__}: pass a result's state.")
    inputs = num_inputs or state.pending.shape[1] - 1
    latency = model.latency + int(state.num_pending)
    return _learner("Harmonium", step, state, model.hop_size, inputs, latency)


def _layer(layer: Any, state: PyTree | None, num_inputs: int | None) -> Interface:
    def step(state: PyTree, x: Array) -> tuple[PyTree, Array]:
        state, estimate = layer.step(state, x[:, :-1], x[:, -1])
        return state, estimate[:, None]

    if state is None:
        state = layer.init(num_inputs or getattr(layer.dependency_map, "num_channels", 1))
    elif not isinstance(state, LayerState):
        raise TypeError(f"state is a {type(state).__name__}: pass one from the layer's step.")
    inputs = num_inputs or state.analysis.shape[-1] - 1
    return _learner("Layer", step, state, layer.hop_size, inputs, layer.latency)


def _learner(
    kind: str, step: Step, state: PyTree, hop: int, inputs: int, latency: int
) -> Interface:
    description = [
        f"A {kind} that goes on learning. The inputs are its {inputs} input(s) and then the "
        "target. The output is its estimate of the target, made before it learns from that."
    ]
    return Interface({"": (step, state, hop, inputs + 1)}, latency, description)
