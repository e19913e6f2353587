"""One update of a front end's parameters: damped Gauss-Newton on the latest segment.

With z(θ) the channels and h their FIR filters, each step solves for both at once,

    min |y − h ∗ z − δh ∗ z − G δθ|² + δθᵀ D δθ,        G = h ∗ ∂z/∂θ,

so the part of G that a change of filter could mimic does not slow θ down. D holds what the segment
says little about: it has the information of earlier segments, the front end's own idea of a rough
step, and Levenberg and Marquardt's damping. A step is kept only if the error falls.

`fit` and `discover` run their loops on the host, until they converge. This one has a fixed number
of passes, so that it can be traced and differentiated inside `identify`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from harmonium_jax._internal.numerics import HIGHEST, safe_sqrt, select
from harmonium_jax._internal.scan import run_if
from harmonium_jax.features import adapting, running
from harmonium_jax.model.adaptation import fir, selection
from harmonium_jax.model.adaptation.fir import Regression, Signal, Taps
from harmonium_jax.model.memory import learning

_MOST_STEPS = 7  # Of a descent. A segment that the parameters already fit takes one.
_OWN, _OTHER, _JUMP = range(3)  # The descents of an update.
_PROGRESS = 0.1  # Steps go on while they promise this share of the error.
_DOUBT = 0.01  # A failed step that promised less than this share failed by rounding.
_EXACT = 1e-8  # The share of the target that float32 leaves in any case.
_WORTH_A_JUMP = 1e-6  # A smaller share of the target is not searched for jumps.
_MOST_FITTED = 0.75  # However short the segment, a jump need remove no more of the error.
_TOLERANCE = 1e-4  # A solve may leave this share of the expected error unexplained.
_SOLVED = 1e-10  # Or this share of the target, well below what float32 leaves.
_LEAST_FREEDOM = 0.1  # The share of the samples that measures the noise, however many the taps.
_DAMPING_RANGE = 1e-6, 1e2  # From all but none to a step too short to fail.
_SURPRISE = 4.0  # At this many times the last segment's error, the damping starts afresh.
_EASING, _BRAKING = 0.2, 10.0  # The damping's factor after a success, and after a failure.
_OFFSET_HOLD = 0.05  # The fit ignores a channel's mean, but the band filters would notice a change.


class Problem(NamedTuple):
    """A segment. `target` is `y`, centred and in the `unit` that gives it a variance of 1.

    Filters and powers are in that unit too. `turn` counts the updates so far.
    """

    front_end: Any
    memory: Any
    x: Float[Array, "samples inputs"]
    y: Signal
    unit: Float[Array, ""]
    num_blocks: Int[Array, ""]
    target: Signal
    weights: Signal
    audible: Bool[Array, ""]
    information: Float[Array, "parameters parameters"]
    expected_residual: Float[Array, ""]
    turn: Int[Array, ""]
    evidence: Float[Array, " channels"]


class Candidate(NamedTuple):
    """Parameters, with the best filters on the `used` channels. `memories` follow each block."""

    arrays: tuple[Array, ...]
    used: Bool[Array, " channels"]
    taps: Taps
    error: Signal
    cost: Float[Array, ""]
    channels: Float[Array, "samples channels"]
    memories: Any
    regression: Regression


class Progress(NamedTuple):
    """`arrays`, `used` and `taps` are the next to try, with this `promise` and `steps` to go."""

    best: Candidate
    arrays: tuple[Array, ...]
    used: Bool[Array, " channels"]
    steps: Int[Array, ""]
    taps: Taps
    promise: Float[Array, ""]
    going: Bool[Array, ""]
    damping: Float[Array, ""]
    hold: Float[Array, ""]
    information: Float[Array, "parameters parameters"]


def run(problem: Problem, arrays: tuple[Array, ...]) -> tuple[Array, Any, Bool[Array, ""]]:
    """The segment's channels, the memory after each block, and whether the front end failed."""
    front_end = adapting.with_arrays(problem.front_end, arrays)

    def block(memory: Any, x: Array) -> tuple[Any, Any]:
        memory, channels, failed = running.extend(front_end, memory, x)
        return memory, (channels, memory, failed > 0)

    blocks = problem.x.reshape(learning.NUM_BLOCKS, -1, problem.x.shape[1])
    channels, memories, failed = jax.lax.scan(block, problem.memory, blocks)[1]
    failed &= jnp.arange(len(failed)) < problem.num_blocks
    return channels.reshape(len(problem.x), -1), memories, failed.any()


def improve(
    problem: Problem, taps: Taps, damping: Float[Array, ""], hold: Float[Array, ""]
) -> tuple[Progress, Float[Array, " channels"], Bool[Array, ""]]:
    """Descends from the problem's own front end, then with the inputs' own paths switched in or
    out, and then from any jump that it proposes. The descents are one loop, and compile once.

    Also returns the evidence, which is new for the inputs, and says whether the jump won. A cost
    of infinity means that the front end failed.
    """
    arrays, yes = adapting.arrays_of(problem.front_end), jnp.ones((), bool)
    inputs, evidence = problem.x.shape[1], problem.evidence
    parts = selection.parts_of(problem.front_end, inputs)
    can_switch, can_jump = (
        len(parts.carrying),
        adapting.parts_with(problem.front_end, "propose_jump"),
    )
    tied = every = jnp.ones(len(taps), bool)
    if can_switch:
        tied = selection.in_place_of_inputs(parts, evidence, problem.turn)
    was_free = evidence[0] > 1
    used, steps = jnp.where(was_free, every, tied), jnp.int32(_MOST_STEPS)
    shapes = jax.eval_shape(lambda: _evaluate(problem, arrays, used, taps))
    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(damping, leaf.dtype, leaf.shape), shapes)
    start = Progress(
        nothing, arrays, used, steps, taps, 0 * damping, yes, damping, hold, problem.information
    )

    # A jump may bring two new filters for each input, which would explain some noise in any case.
    fitted = 4 * inputs * taps.shape[1] / jnp.maximum(problem.weights.sum(), 1)
    margin = 1 - jnp.minimum(fitted, _MOST_FITTED)

    def iterate(progress: Progress, number: Array) -> tuple[Progress, None]:
        return run_if(progress.going, lambda old: _iterate(problem, old, number), progress), None

    def switch(old: Progress) -> Progress:
        """A part with a filter of its own fits noise. So it takes no step when the inputs come
        in, and starts from its neutral form when they go, unless it has proved itself."""
        doubtful = was_free & parts.carrying.any(axis=0) & (evidence < selection.PROVEN)
        front_end = adapting.with_arrays(problem.front_end, old.best.arrays)
        return old._replace(
            arrays=adapting.arrays_of(adapting.neutralize(front_end, inputs, doubtful)),
            used=jnp.where(was_free, tied, every),
            steps=jnp.where(was_free, steps, 0),
            taps=old.best.taps,
            going=yes,
        )

    def compete(carry: tuple[Progress, Array], descent: Array) -> tuple[Any, Array]:
        new = old = carry[0]
        sound = problem.audible & jnp.isfinite(old.best.cost)
        if can_switch:
            new = run_if(sound & (descent == _OTHER), switch, new)
        if can_jump:
            searching = sound & (descent == _JUMP) & (old.best.cost > _WORTH_A_JUMP)
            new = run_if(searching, lambda old: _jump(problem, old), new)
        tried, new = new.going, jax.lax.scan(iterate, new, jnp.arange(_MOST_STEPS + 1))[0]
        free, other = select(
            was_free & (descent == _OTHER), (old.best, new.best), (new.best, old.best)
        )
        share, gain = inputs * chance(problem, free).filter, other.cost - free.cost
        weighed = selection.weigh(evidence, gain, share * free.cost)
        jumped = new.best.cost < margin * old.best.cost
        tried &= jnp.isfinite(new.best.cost)
        won = tried & jnp.where(descent == _OTHER, (weighed[0] > 1) != was_free, jumped)
        after = jnp.where(tried & (descent == _OTHER) & parts.inputs, weighed, carry[1])
        return (select(won | (descent == _OWN), new, old), after), won & (descent == _JUMP)

    descents = jnp.array([_OWN] + [_OTHER] * bool(can_switch) + [_JUMP] * bool(can_jump))
    (progress, after), jumped = jax.lax.scan(compete, (start, evidence), descents)
    return progress, jnp.maximum(after, jnp.where(jumped[-1], learning.ON_PROBATION, 0)), jumped[-1]


def noise_power(problem: Problem, candidate: Candidate) -> Float[Array, ""]:
    """The error's power, had the filters not been fitted to it."""
    return (candidate.error**2).sum() / _freedom(problem, candidate)


def chance(problem: Problem, candidate: Candidate) -> selection.Chance:
    num_taps, freedom = candidate.taps.shape[1], _freedom(problem, candidate)
    return selection.chance(problem.target, candidate.error, problem.weights, num_taps, freedom)


def test_parts(problem: Problem, best: Candidate, evidence: Array) -> Float[Array, " channels"]:
    parts = selection.parts_of(problem.front_end, problem.x.shape[1])
    if not len(parts.channels):
        return evidence
    fit = best.channels, best.used, best.taps, problem.target, problem.weights, best.cost
    return selection.test_parts(
        parts, evidence, *fit, chance(problem, best), _enough(problem, best.cost)
    )


def _freedom(problem: Problem, candidate: Candidate) -> Float[Array, ""]:
    count, filters = problem.weights.sum(), (candidate.regression.scales > 0).sum()
    fitted = filters.astype(count.dtype) * candidate.taps.shape[1]
    return jnp.maximum(count - fitted, _LEAST_FREEDOM * count + 1)


def _evaluate(problem: Problem, arrays: tuple[Array, ...], used: Array, taps: Taps) -> Candidate:
    channels, memories, failed = run(problem, arrays)
    regression = fir.prepare(jnp.where(used[None], channels, 0), problem.weights, taps.shape[1])
    enough = _enough(problem, problem.expected_residual)
    taps, error = fir.refit(regression, problem.target, taps, enough)
    cost = jax.lax.stop_gradient(fir.mean_square(error, problem.weights))
    cost = jnp.where(failed | ~jnp.isfinite(cost), jnp.inf, cost)
    return Candidate(arrays, used, taps, error, cost, channels, memories, regression)


def _enough(problem: Problem, residual: Float[Array, ""]) -> Float[Array, ""]:
    return problem.weights.sum() * (_TOLERANCE * residual + _SOLVED)


def _iterate(problem: Problem, progress: Progress, number: Int[Array, ""]) -> Progress:
    """Tries the candidate, and makes the next."""
    candidate, first = (
        _evaluate(problem, progress.arrays, progress.used, progress.taps),
        number == 0,
    )
    better = candidate.cost < progress.best.cost
    best, stepped = select(first | better, candidate, progress.best), ~first
    factor = jnp.where(better, _EASING, jnp.where(progress.promise > _DOUBT, _BRAKING, 1))
    damping = jnp.clip(jnp.where(stepped, factor, 1) * progress.damping, *_DAMPING_RANGE)
    # Failures on earlier segments say nothing about a system that has changed.
    changed = first & (best.cost > _SURPRISE * problem.expected_residual)
    going = ~stepped | ((progress.promise > _PROGRESS) & (best.cost > _EXACT))
    going &= problem.audible & jnp.isfinite(best.cost) & (number < progress.steps)
    progress = progress._replace(
        best=best,
        going=going,
        hold=jnp.where(changed, learning.LEAST_HOLD, progress.hold),
        damping=jnp.where(changed, jnp.minimum(damping, learning.FIRST_DAMPING), damping),
    )
    return run_if(going, lambda old: _step(problem, old), progress)


def _jump(problem: Problem, progress: Progress) -> Progress:
    """Asks the parts that can for a proposal. With several, each has its turn."""
    best = jax.lax.stop_gradient(progress.best)
    found: list[Array] = []
    count = len(adapting.parts_with(problem.front_end, "propose_jump"))

    def propose(part: Any, memory: Any, x: Array) -> Any:
        changed, worth = part.propose_jump(
            jax.lax.stop_gradient(x), best.error, best.taps.shape[1], problem.turn // count
        )
        found.append(worth & (problem.turn % count == len(found)))
        return select(found[-1], changed, part)

    front_end = adapting.with_arrays(problem.front_end, progress.best.arrays)
    front_end = adapting.map_parts("propose_jump", propose, front_end, problem.memory, problem.x)
    arrays, going = adapting.arrays_of(front_end), jnp.stack(found).any()
    damping = jnp.minimum(progress.damping, learning.FIRST_DAMPING)
    hold = jnp.full_like(progress.hold, learning.LEAST_HOLD)
    return progress._replace(
        arrays=arrays,
        used=jnp.ones_like(progress.used),
        steps=jnp.full_like(progress.steps, _MOST_STEPS),
        taps=progress.best.taps,
        going=going,
        damping=damping,
        hold=hold,
    )


def _derivatives(problem: Problem, best: Candidate) -> tuple[Array, Array, Array]:
    """For each parameter, its effect on the estimate, on the channels' means and on roughness."""
    front_end, inputs = adapting.with_arrays(problem.front_end, best.arrays), problem.x.shape[1]
    count = len(problem.information)
    gains = safe_sqrt((best.taps[inputs:] ** 2).sum(axis=1) / jnp.maximum(problem.weights.sum(), 1))

    def effect(step: Array) -> tuple[Signal, Array, Array]:
        moved = adapting.moved(front_end, step)
        extra = run(problem, adapting.arrays_of(moved))[0][:, inputs:]
        output = fir.filtered(extra, best.taps[inputs:])
        output = fir.centre(output, problem.weights)
        parts = adapting.parts_with(moved, "measure_roughness")
        rough = [part.measure_roughness().ravel() for part in parts]
        shift = jnp.matmul(problem.weights, extra, precision=HIGHEST) * gains
        return output, shift, jnp.concatenate([jnp.zeros(0), *rough])

    slopes, shifts, roughness = jax.vmap(
        lambda direction: jax.jvp(effect, (jnp.zeros(count),), (direction,))[1]
    )(jnp.eye(count))
    return jnp.where(jnp.isfinite(slopes), slopes, 0), shifts, roughness


def _step(problem: Problem, progress: Progress) -> Progress:
    best = progress.best
    front_end = adapting.with_arrays(problem.front_end, best.arrays)
    groups = adapting.groups(front_end)
    slopes, shifts, roughness = _derivatives(problem, best)
    information = jax.lax.stop_gradient(jnp.matmul(slopes, slopes.T, precision=HIGHEST))
    noise = noise_power(problem, best)
    # Numbers in one array share a unit, and so share their damping.
    diagonal = jax.ops.segment_sum(jnp.diagonal(information), groups, groups[-1] + 1)
    usual = (diagonal / jnp.asarray(np.maximum(np.bincount(groups), 1), float))[groups]
    damping = (
        jnp.clip(noise, progress.hold, 1) * problem.information
        + noise * jnp.matmul(roughness, roughness.T, precision=HIGHEST)
        + learning.LEAST_HOLD * information
        + _OFFSET_HOLD * jnp.matmul(shifts, shifts.T, precision=HIGHEST)
        + progress.damping * jnp.diag(usual)
    )
    change, step, left = fir.joint_step(
        best.regression,
        slopes,
        jax.lax.stop_gradient(damping),
        best.error,
        best.taps.shape[1],
        _enough(problem, jnp.minimum(best.cost, problem.expected_residual)),
    )
    return progress._replace(
        arrays=adapting.arrays_of(adapting.moved(front_end, step)),
        taps=best.taps + change,
        promise=jax.lax.stop_gradient(1 - (left**2).sum() / ((best.error**2).sum() + _EXACT)),
        information=information,
    )
