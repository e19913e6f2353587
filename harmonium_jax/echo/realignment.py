"""The rule that keeps the playback queue in step with its echo. Python and C both run this.

A long queue proves nothing, since a speech synthesiser's is long and right. So the queue is moved
only on the evidence of the echo, in one of two ways:

- The echo's lag has been shrinking, as it does when playback has the faster clock, and is about to
  turn negative. The canceller then takes one hop of playback early, and loses nothing.
- Echo is left, and two searches in a row find it where the canceller cannot reach: in playback
  that is still queued, or beyond `max_delay`. The queue then jumps, and the filter starts again.

A search holds one block of the microphone, and compares it with one window of playback in each
period, so that no call takes long. All positions are in hops, counted from the next to be taken.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from harmonium_jax.echo import search
from harmonium_jax.echo.search import BLOCK, COARSE, LAGS

PERIOD = 8  # Hops between steps.
KEEP, ADVANCE, JUMP = 0, 1, 2

# The windows of a search, in units of LAGS from the one around the echo's last known place. The
# second is at the queue's newest end instead, where the echo of a live far end always is.
_ORDER = np.array([0, 0, 1, -1, 2, 3, -2, 4, 5], np.float32)
_NEWEST, _IDLE = 1, len(_ORDER)
HISTORY = int(-_ORDER.min()) * LAGS + LAGS // 2 + 3 * BLOCK  # What it reads beyond `max_delay`.

_REST = 32  # The fewest hops from one search to the next, so that each has new evidence.
_MEMORY = 0.7  # What each period keeps of the powers.
_REMOVED = 1e-3  # With 30 dB removed, there is nothing to search for.
_CLEAR = 1.8  # A score. The best lag of unrelated talkers has up to 1.4.
_PROMINENT = 2.2  # Its ratio to the window's mean, since held notes match at every lag.
_CHALLENGE = 1.5  # A place out of reach must score this many times as much as any within it.
_AGREEMENT = 2  # Hops within which two searches have found the same place.
_AHEAD = 32  # A queue that was never this long runs dry before it can lead its echo by much.
_LEAST_LAG, _ROOMY_LAG = 3, 6  # The filter needs the first, and a jump aims for the second.
_SURE = 1.5  # The delay tracker's score. Drift itself lowers it.
_CREEP = 1 / 16  # The longest lag grows by a hop a second at most, so a false peak does not set it.
_NOWHERE = 1e6


class Report(NamedTuple):
    """What the host knows at the end of a period. Signals are as `search` takes them."""

    heard: Float[Array, ""]  # the microphones' energy,
    left: Float[Array, ""]  # and the output's
    lag: Float[Array, ""]  # the delay tracker's peak,
    confidence: Float[Array, ""]  # and its score
    queued: Float[Array, ""]  # whole hops: now,
    spare: Float[Array, ""]  # and the fewest in the period
    microphone: Float[Array, " period*coarse"]
    window: Float[Array, " window*coarse"]  # read only if it was asked for


_NUMBERS = len(Report._fields) - 2
REPORT_SIZE = _NUMBERS + (PERIOD + search.WINDOW) * COARSE


class Decision(NamedTuple):
    """What the host is to do now, and which window it is to bring next."""

    action: Float[Array, ""]
    move: Float[Array, ""]  # hops by which to jump, backwards if negative
    lag: Float[Array, ""]  # the echo's, after that
    searching: Float[Array, ""]
    start: Float[Array, ""]


class RealignmentState(NamedTuple):
    microphone: Float[Array, " block*coarse"]
    block: Float[Array, " block*coarse"]  # the same, when this search began
    powers: Float[Array, " 2"]
    spare: Float[Array, " periods"]
    longest_lag: Float[Array, ""]
    longest_queue: Float[Array, ""]
    turn: Float[Array, ""]  # the place in _ORDER of the window that was asked for
    lead: Float[Array, ""]  # by how much the echo leads the queue, at that window's first lag
    age: Float[Array, ""]  # of the block
    incumbent: Float[Array, ""]  # the best score within reach
    candidate: Float[Array, ""]  # the lead that the last search found


def init() -> RealignmentState:
    signal, zero = jnp.zeros(BLOCK * COARSE), jnp.zeros(())
    scalars = zero, zero, zero + _IDLE, zero, zero, zero, zero + _NOWHERE
    return RealignmentState(signal, signal, jnp.zeros(2), jnp.zeros(_REST // PERIOD), *scalars)


def step_flat(
    state: RealignmentState, report: Float[Array, " report"], reach: ArrayLike
) -> tuple[RealignmentState, Float[Array, " decision"]]:
    """`step`, with the fields of the report and of the decision laid end to end."""
    numbers, *signals = jnp.split(report.astype(float), [_NUMBERS, _NUMBERS + PERIOD * COARSE])
    state, decision = step(state, Report(*jnp.unstack(numbers), *signals), reach)
    return state, jnp.stack(decision)


def step(
    state: RealignmentState, report: Report, reach: ArrayLike
) -> tuple[RealignmentState, Decision]:
    """`reach` is the longest lag that the canceller tracks."""
    microphone = jnp.concatenate([state.microphone[PERIOD * COARSE :], report.microphone])
    energies = jnp.stack([report.heard, report.left])
    sure = report.confidence > _SURE
    growth = jnp.where(sure & (report.lag > state.longest_lag), _CREEP, 0)
    state = state._replace(
        microphone=microphone,
        block=jnp.where(state.turn == 0, microphone, state.block),
        powers=_MEMORY * state.powers + jnp.where(jnp.isfinite(energies), energies, 0),
        spare=jnp.append(state.spare[1:], report.spare),
        longest_lag=state.longest_lag + growth,
        longest_queue=jnp.maximum(state.longest_queue, report.queued),
        age=jnp.minimum(state.age + PERIOD, _NOWHERE),
    )
    state, confirmed = jax.lax.cond(
        state.turn < _IDLE,
        lambda: _compare(state, report.window, reach),
        lambda: (state, jnp.zeros((), bool)),
    )

    spare, lead = state.spare.min(), state.candidate
    move = jnp.minimum(lead + _ROOMY_LAG, spare)
    jump = confirmed & (move >= lead - 1)  # Both are rounded.
    shrunk = report.lag < jnp.minimum(_LEAST_LAG, state.longest_lag - 1)
    advance = sure & shrunk & (spare >= 1) & (state.turn == _IDLE)
    action = jnp.where(jump, JUMP, jnp.where(advance, ADVANCE, KEEP)).astype(move.dtype)
    state = state._replace(
        spare=jnp.where(jump | advance, 0, state.spare),
        longest_lag=jnp.where(jump, _ROOMY_LAG, state.longest_lag),
        candidate=jnp.where(jump, _NOWHERE, lead),
    )
    state = _choose_window(state, report)
    start = state.lead - BLOCK - (state.age + PERIOD)
    searching = (state.turn < _IDLE).astype(move.dtype)
    return state, Decision(action, move, jnp.maximum(move - lead, 0), searching, start)


def _compare(state: RealignmentState, window: Array, reach: Any) -> tuple[RealignmentState, Array]:
    """Ends the search if the echo is in this window, and says whether the queue must jump."""
    scores = search.scores(state.block, window)
    leads = state.lead + jnp.arange(LAGS, dtype=scores.dtype)
    within = jnp.where((leads <= 0) & (leads >= -reach), scores, 0).max()
    incumbent = jnp.maximum(within, jnp.where(state.turn == 0, 0, state.incumbent))
    best, lead = scores.max(), state.lead + scores.argmax().astype(scores.dtype)
    clear = best > jnp.maximum(_CLEAR, _PROMINENT * scores.mean())
    astray = clear & (best > _CHALLENGE * incumbent)
    confirmed = astray & (jnp.abs(lead - state.candidate) <= _AGREEMENT)
    return state._replace(
        turn=jnp.where(clear, _IDLE, state.turn),
        incumbent=incumbent,
        candidate=jnp.where(astray, lead, jnp.where(clear, _NOWHERE, state.candidate)),
    ), confirmed


def _choose_window(state: RealignmentState, report: Report) -> RealignmentState:
    """The search's next window that could hold the echo, or the first of a new search."""
    turns = jnp.arange(_IDLE, dtype=state.turn.dtype)
    around = -report.lag - LAGS // 2
    newest = report.queued + state.age + _AGREEMENT - LAGS
    leads = jnp.where(turns == _NEWEST, newest, around + LAGS * _ORDER)
    ahead = state.longest_queue >= _AHEAD
    useful = jnp.where(_ORDER < 0, ahead, leads < newest)
    useful = jnp.where(turns == _NEWEST, newest > around, useful)
    turn = jnp.where(useful & (turns > state.turn), turns, _IDLE).min()

    heard, left = state.powers
    begin = (turn == _IDLE) & (state.age >= _REST - PERIOD)
    begin &= (left > _REMOVED * heard) & (ahead | (state.spare.min() >= 1))
    turn = jnp.where(begin, 0, turn)
    lead = jnp.where(turns == turn, leads, 0).sum()
    return state._replace(turn=turn, lead=lead, age=jnp.where(begin, -PERIOD, state.age))
