"""New band filters for new parameters: the window is run again, from a fresh state.

A lattice cannot be told that its past sources have changed, and would take seconds to forget them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from harmonium_jax._internal.numerics import HIGHEST, SILENCE
from harmonium_jax.detectors import Fixed
from harmonium_jax.features import adapting
from harmonium_jax.features.base import Responses
from harmonium_jax.model import _hop, _learner, _regression, _state, _update
from harmonium_jax.model._regression import Signal
from harmonium_jax.model._settings import Settings
from harmonium_jax.model._state import State
from harmonium_jax.model._update import Problem, Trial

_CHANCE = 2.5  # A channel is real if it explains this many times what it would of noise alone.
_IDLE = 1.5  # The same, to give a channel up. It is lower, so that none comes and goes.
_EXPLAINED = 0.1  # With more of the target left over, as in a pause, no channel is given up.
_ROUNDING = 1e-7  # The share of the target that a fit can explain by rounding errors.
_COPY_RESIDUAL = 1e-4  # A lattice loses 30 dB and more on sources that differ by less than this.
_KEPT = "pending", "num_pending", "pending_invalid", "synthesis"


def prune(problem: Problem, trial: Trial, noise: Float[Array, ""]) -> tuple[Trial, Bool[Array, ""]]:
    """Lets a front end give up idle channels, if the rest explain the window. Says if it did."""
    chance = jnp.where(noise < _EXPLAINED, _IDLE * _chance(problem, trial, noise) + _ROUNDING, 0)
    strengths, pruned = _strengths(trial), [jnp.zeros((), bool)]

    def change(part: Any, channels: slice) -> Any:
        if adapting.has(part, "_prune"):
            part, any_idle = part._prune(strengths[channels], chance)
            pruned.append(any_idle)
        return part

    return trial._replace(arrays=_map_channels(change, problem, trial)), jnp.stack(pruned).any()


def normalize(problem: Problem, trial: Trial, noise: Float[Array, ""]) -> Trial:
    """Lets a front end choose its scale. Only a rebuild lets the band filters follow that."""
    taps, inputs = trial.taps, problem.x.shape[1]
    chance = jnp.full(inputs, _CHANCE * _chance(problem, trial, noise) + _ROUNDING)

    def products(x: Signal, pair: Float[Array, "2 taps"]) -> Float[Array, "2 2"]:
        outputs = jax.vmap(_response, (None, 0))(x, pair)
        return jnp.matmul(outputs, outputs.T, precision=HIGHEST) / len(x)

    def change(part: Any, channels: slice) -> Any:
        nonlocal taps
        if adapting.has(part, "_normalize"):
            pairs = jnp.stack([taps[:inputs], taps[channels]], axis=1)
            found = Responses(problem.x.T, pairs, jax.vmap(products)(problem.x.T, pairs), chance)
            part, (direct, own) = part._normalize(found)
            taps = taps.at[:inputs].set(direct).at[channels].set(own)
        return part

    arrays = _map_channels(change, problem, trial)
    channels, memories, _ = _update.run(problem, arrays)
    return trial._replace(arrays=arrays, taps=taps, channels=channels, memories=memories)


def replay(model: Settings, state: State, problem: Problem, trial: Trial) -> State:
    """The search sits this out. Spare slots start with the channels that explain the most."""
    learner: Any = state.learner
    window, inputs = learner.window, problem.x.shape[1]
    muted = _copied_inputs(trial.channels, inputs)
    order = jnp.argsort(jnp.where(muted, 1, -_strengths(trial)))

    live = _learner.running_model(model, learner)
    fresh = _state.start(live, inputs, order)
    fresh = fresh._replace(features=window.memory, learner=learner._replace(muted=muted))
    if not isinstance(model.detector, Fixed):
        live = eqx.tree_at(lambda m: m.detector, live, Fixed())
    y = jnp.where(window.has_slid, _from_rest(problem, trial), problem.y)
    samples = window.samples.at[..., -1].set(y.reshape(window.samples.shape[:2]))
    hops = _hop.Hops(jnp.where(window.invalid, 0, samples), window.invalid, window.num_hops)
    rebuilt = _hop.advance(live, fresh, hops)[0]
    return rebuilt._replace(**{name: getattr(state, name) for name in _KEPT})


def _from_rest(problem: Problem, trial: Trial) -> Signal:
    """The target, had the system been at rest before the window, as a fresh filter takes it to be.

    Its first samples hold the response to earlier input, so the FIR filters stand in for them.
    """
    x, num_taps = problem.x, trial.taps.shape[1]
    about_zero = (x.mean(axis=0) ** 2 < x.var(axis=0)).all()
    rest = jnp.where(about_zero, 0, trial.channels.mean(axis=0))
    response = problem.unit * _regression.filtered(trial.channels - rest[None], trial.taps)
    offset = _regression.mean(problem.y - response, problem.weights)
    return problem.y.at[:num_taps].set(response[:num_taps] + offset)


def _map_channels(change: Any, problem: Problem, trial: Trial) -> tuple[Array, ...]:
    front_end = adapting.with_arrays(problem.front_end, trial.arrays)
    return adapting.arrays_of(adapting.map_channels(change, front_end, problem.x.shape[1]))


def _chance(problem: Problem, trial: Trial, noise: Float[Array, ""]) -> Float[Array, ""]:
    """The power that one filter explains of noise alone, on average."""
    return noise * trial.taps.shape[1] / jnp.maximum(problem.weights.sum(), 1)


def _strengths(trial: Trial) -> Float[Array, " channels"]:
    """The power that each channel adds to the estimate."""
    return jax.lax.stop_gradient(jax.vmap(_response)(trial.channels.T, trial.taps).var(axis=1))


def _response(channel: Signal, taps: Float[Array, " taps"]) -> Signal:
    return _regression.filtered(channel[:, None] - channel.mean(), taps[None])


def _copied_inputs(channels: Float[Array, "samples all"], inputs: int) -> Bool[Array, " all"]:
    """The inputs that a channel of the front end all but equals, as on a linear system."""
    centred = jax.lax.stop_gradient(channels - channels.mean(axis=0, keepdims=True))
    centred *= jax.lax.rsqrt((centred**2).sum(axis=0, keepdims=True) + SILENCE)
    correlation = jnp.matmul(centred.T, centred[:, inputs:], precision=HIGHEST)
    copied = (correlation**2 > 1 - _COPY_RESIDUAL).any(axis=1)
    return copied & (jnp.arange(len(copied)) < inputs)
