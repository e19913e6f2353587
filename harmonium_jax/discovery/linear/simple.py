"""The simple linear models that every search tries: lags with a dead time, and ARX."""

import itertools

import numpy as np
import scipy.signal

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.lags import LagsBlock
from harmonium_jax.discovery.data.disturbance import lagged, regress
from harmonium_jax.discovery.data.intake import shift
from harmonium_jax.discovery.data.records import Segment, spread, with_whitening
from harmonium_jax.discovery.estimation.budget import CALL, CORRELATION, ELEMENT, Budget
from harmonium_jax.discovery.estimation.fit import Fit, best_of
from harmonium_jax.discovery.estimation.training import restart, train
from harmonium_jax.discovery.linear.orders import Limits, filter_of
from harmonium_jax.discovery.linear.poles import fit_poles, margin_for

_MOST_PATHS = 18  # Each has states of its own, and more than this many are no simple model.
_RISEN = 0.3  # Of the impulse response's peak. The dead time is first taken to end there.
_GRID, _GRID_SEGMENTS = 10, 4  # Lags, and dead times, that are tried on this many segments.
_SECOND_LAG = 0.25  # It starts at this part of the first, or at the dead time if that is less.
_STEPS, _STALLED = 25, 0.005  # Steps are cheap, and a time constant settles slowly. In dB.
_ORDERS = (1, 2, 4, 6, 8, 12)
_SAMPLES_PER_WEIGHT = 6


def fit_lags(best: Fit, limits: Limits, budget: Budget) -> list[Fit]:
    """One lag, and then two. They start from a filter's response, and from a coarse grid."""
    segments, block = best.segments, filter_of(best)
    (outputs, inputs, _), slowest = block.gains.shape, 1 / margin_for(segments)
    if inputs * outputs > _MOST_PATHS:
        return []
    response = block.response(int(slowest))
    sizes = np.abs(response).sum(axis=0)
    rises = np.argmax(sizes >= _RISEN * sizes.max(axis=1, keepdims=True), axis=1)
    settled = np.argmax(sizes.cumsum(axis=1) >= (1 - 1 / np.e) * sizes.sum(axis=1)[:, None], axis=1)
    guess = LagsBlock(
        gains=response.sum(axis=2),
        offsets=block.offsets[:, 0],
        times=np.tile(np.log(np.maximum(settled - rises, 1))[:, None], (outputs, 1, 1)),
        dead_times=np.maximum(rises + block.delay, 0) + 0.5,
        slowest=slowest,
        latest=1 - 1e-3 if limits.is_delay_known else slowest / 4,
    )
    fits = [
        train(Cascade((start.with_parameters(start.parameters),)), segments, budget, 6, damping=0.1)
        for start in (guess, _best_on_grid(guess, segments, budget))
    ]
    one = settle(best_of(*fits).cascade, segments, budget)
    (first,) = one.cascade.blocks
    assert isinstance(first, LagsBlock)
    second = np.minimum(_SECOND_LAG * np.exp(first.times), first.dead_times[:, None] / 2 + 1)
    start = first.replace(
        times=np.concatenate([first.times, np.log(second)], axis=2),
        dead_times=np.maximum(first.dead_times - second.min(axis=(0, 2)), 0),
        starts=first.map_starts(lambda start: start.repeat(2)),
    )
    return [one, settle(Cascade((start,)), segments, budget)]


def _best_on_grid(like: LagsBlock, segments: list[Segment], budget: Budget) -> LagsBlock:
    """One lag and one dead time for all paths. Given those, least squares gives the rest."""
    segments = [each for each in segments if each.training.any()][:_GRID_SEGMENTS]

    def solved(time: float, dead_time: int) -> tuple[float, LagsBlock]:
        pole, rows = np.exp(-1 / time), []
        for each in segments:
            first, mask = each.x[:, :1], each.counted(np.asarray(each.training.all(axis=0)))
            paths = scipy.signal.lfilter([1 - pole], [1, -pole], shift(each.x - first, dead_time))
            decay = np.exp(-np.arange(len(each)) / time)
            signals = each.whiten(np.vstack([each.y, paths + first, np.ones(len(each)), decay]))
            rows.append(regress(signals[:-1, mask], signals[-1:, mask])[1])
            budget.spend(CALL + 4 * ELEMENT * signals.size)
        weights, left = regress(*np.split(np.hstack(rows), [len(like.gains)]))
        return float(np.sum(left**2)), like.replace(
            gains=weights[:, :-1],
            offsets=weights[:, -1],
            times=np.full_like(like.times, np.log(time)),
            dead_times=np.full_like(like.dead_times, dead_time + 0.5),
        )

    times = np.geomspace(1, like.slowest / 2, _GRID)
    dead_times = np.unique(np.geomspace(1, like.slowest / _GRID, _GRID).astype(int)) - 1
    fits = itertools.starmap(solved, itertools.product(times, dead_times))
    return min(fits, key=lambda each: each[0])[1]


def settle(lags: Cascade, segments: list[Segment], budget: Budget) -> Fit:
    return train(lags, segments, budget, _STEPS, tolerance=_STALLED)


def with_zeros(lags: Fit, budget: Budget) -> Fit:
    """Two lags as a filter of two poles, which may then gain zeros or begin to ring."""
    (block,) = lags.cascade.blocks
    assert isinstance(block, LagsBlock)
    poles = sections.from_poles(np.exp(-np.exp(-np.median(block.times, axis=(0, 1)))) + 0j)
    start = fit_poles(lags.segments, poles, budget, delay=block.lags[0], rounds=0)
    return settle(start.cascade, lags.segments, budget)


def arx_orders(segments: list[Segment]) -> list[int]:
    counted = sum(int(segment.training[0].sum()) for segment in segments)
    most = counted // (_SAMPLES_PER_WEIGHT * (len(segments[0].x) + 1))
    return [order for order in _ORDERS if order <= max(most, 1)]


def best_arx(segments: list[Segment], delay: int, budget: Budget) -> tuple[int, Fit]:
    """The order that does best in free run, and its model."""
    models = [(order, fit_arx(segments, order, delay, budget)) for order in arx_orders(segments)]
    return min(models, key=lambda model: model[1].score)


def solve_arx(
    segments: list[Segment], order: int, delay: int, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on `A y = B x + c`: the `A` that all outputs share, and rows of `B` and `c`."""
    rows, outputs = [], len(segments[0].y)
    for each in segments:
        x, y = lagged(each.x, range(delay, delay + order + 1)), lagged(each.y, range(order + 1))
        mask = ~spread(np.asarray(~each.training.all(axis=0)), order + 1, before=True)
        rows.append(np.vstack([y, x, np.ones(len(each))])[:, mask])
        budget.spend(CORRELATION * rows[-1].size / 10)
    weights, own = regress(*np.split(np.hstack(rows), [outputs * (order + 1)]))
    own = own.reshape(outputs, order + 1, -1).swapaxes(0, 1).reshape(order + 1, -1)
    a = np.r_[1, -regress(own[:1], own[1:])[0][0]]
    return a, a @ weights.reshape(outputs, order + 1, -1)


def fit_arx(segments: list[Segment], order: int, delay: int, budget: Budget) -> Fit:
    """As a stable filter. `A` is also its whitening filter."""
    a = solve_arx(segments, order, delay, budget)[0]
    poles = sections.from_poles(np.roots(a))
    fitted = fit_poles(with_whitening(segments, a), poles, budget, delay=delay, rounds=0)
    return restart(fitted.cascade, segments, budget)  # `A` hides the initial state.
