"""The simple linear models that every search tries: lags with a dead time, and ARX."""

import itertools

import numpy as np
import scipy.signal

from harmonium_jax.discovery.data.disturbance import lagged, regress
from harmonium_jax.discovery.data.intake import shift
from harmonium_jax.discovery.data.records import Stretch, with_whitening
from harmonium_jax.discovery.estimation.attempt import Attempt, best_of
from harmonium_jax.discovery.estimation.budget import CALL, CORRELATION, ELEMENT, Budget
from harmonium_jax.discovery.estimation.training import restart, train
from harmonium_jax.discovery.linear.orders import filter_of
from harmonium_jax.discovery.linear.poles import fit_poles, margin_for
from harmonium_jax.discovery.links import sections
from harmonium_jax.discovery.links.cascade import Cascade
from harmonium_jax.discovery.links.lags import LagsLink

_MOST_PATHS = 18  # Each has states of its own, and more than this many are no simple model.
_RISEN = 0.3  # Of the impulse response's peak. The dead time is first taken to end there.
_GRID, _GRID_STRETCHES = 10, 4  # Lags, and dead times, that are tried on this many stretches.
_SECOND_LAG = 0.25  # It starts at this part of the first, or at the dead time if that is less.
_STEPS, _STALLED = 25, 0.005  # Steps are cheap, and a time constant settles slowly. In dB.
_ORDERS = (1, 2, 4, 6, 8, 12)
_SAMPLES_PER_WEIGHT = 6
_ROUGH_STEPS, _ROUGH_DAMPING = 6, 0.1  # Enough to tell two guesses apart, in short steps.


def fit_lags(best: Attempt, budget: Budget) -> list[Attempt]:
    """One lag, and then two. They start from a filter's response, and from a coarse grid."""
    stretches, link = best.stretches, filter_of(best)
    (outputs, inputs, _), slowest = link.gains.shape, 1 / margin_for(stretches)
    if inputs * outputs > _MOST_PATHS:
        return []
    response = link.response(int(slowest))
    sizes = np.abs(response).sum(axis=0)
    rises = np.argmax(sizes >= _RISEN * sizes.max(axis=1, keepdims=True), axis=1)
    settled = np.argmax(sizes.cumsum(axis=1) >= (1 - 1 / np.e) * sizes.sum(axis=1)[:, None], axis=1)
    guess = LagsLink(
        gains=response.sum(axis=2),
        offsets=link.offsets[:, 0],
        times=np.tile(np.log(np.maximum(settled - rises, 1))[:, None], (outputs, 1, 1)),
        dead_times=np.maximum(rises + link.delay, 0) + 0.5,
        slowest=slowest,
    )
    attempts = [
        train(Cascade((start,)), stretches, budget, _ROUGH_STEPS, damping=_ROUGH_DAMPING)
        for start in (guess, _best_on_grid(guess, stretches, budget))
    ]
    one = settle(best_of(*attempts).cascade, stretches, budget)
    (first,) = one.cascade.links
    assert isinstance(first, LagsLink)
    second = np.minimum(_SECOND_LAG * np.exp(first.times), first.dead_times[:, None] / 2 + 1)
    start = first.replace(
        times=np.concatenate([first.times, np.log(second)], axis=2),
        dead_times=np.maximum(first.dead_times - second.min(axis=(0, 2)), 0),
        starts=first.map_starts(lambda start: start.repeat(2)),
    )
    return [one, settle(Cascade((start,)), stretches, budget)]


def _best_on_grid(like: LagsLink, stretches: list[Stretch], budget: Budget) -> LagsLink:
    """One lag and one dead time for all paths. Given those, least squares gives the rest."""
    stretches = [each for each in stretches if each.training.any()][:_GRID_STRETCHES]

    def fit(time: float, dead_time: int) -> tuple[float, LagsLink]:
        pole, rows = np.exp(-1 / time), []
        for each in stretches:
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
    fits = itertools.starmap(fit, itertools.product(times, dead_times))
    return min(fits, key=lambda each: each[0])[1]


def settle(lags: Cascade, stretches: list[Stretch], budget: Budget) -> Attempt:
    return train(lags, stretches, budget, _STEPS, tolerance=_STALLED)


def with_zeros(lags: Attempt, budget: Budget) -> Attempt:
    """Two lags as a filter of two poles, which may then gain zeros or begin to ring."""
    (link,) = lags.cascade.links
    assert isinstance(link, LagsLink)
    poles = sections.from_poles(np.exp(-np.exp(-np.median(link.times, axis=(0, 1)))) + 0j)
    start = fit_poles(lags.stretches, poles, budget, delay=link.lags[0], rounds=0)
    return settle(start.cascade, lags.stretches, budget)


def best_arx(stretches: list[Stretch], delay: int, budget: Budget) -> tuple[int, Attempt]:
    """The order that does best in free run, and its model."""
    counted = sum(int(stretch.training[0].sum()) for stretch in stretches)
    most = counted // (_SAMPLES_PER_WEIGHT * (len(stretches[0].x) + 1))
    orders = [order for order in _ORDERS if order <= max(most, 1)]
    models = [(order, fit_arx(stretches, order, delay, budget)) for order in orders]
    return min(models, key=lambda model: model[1].score)


def fit_arx(stretches: list[Stretch], order: int, delay: int, budget: Budget) -> Attempt:
    """Least squares on `A y = B x`. All outputs share `A`, which is also the whitening filter."""
    rows = []
    for stretch in stretches:
        x = lagged(stretch.x, range(delay, delay + order + 1))
        mask = stretch.replace(whitening=np.ones(order + 1)).counted(
            np.asarray(stretch.training.all(axis=0))
        )
        y = lagged(stretch.y, range(order + 1))
        rows.append(np.vstack([y, x, np.ones(len(stretch))])[:, mask])
        budget.spend(CORRELATION * rows[-1].size / 10)
    own, inputs = np.split(np.hstack(rows), [len(stretches[0].y) * (order + 1)])
    own = regress(own, inputs)[1].reshape(len(stretches[0].y), order + 1, -1)
    own = own.swapaxes(0, 1).reshape(order + 1, -1)
    whitening = np.r_[1, -regress(own[:1], own[1:])[0][0]]
    poles = sections.from_poles(np.roots(whitening))
    whitened = with_whitening(stretches, whitening)
    fitted = fit_poles(whitened, poles, budget, delay=delay, rounds=0)
    return restart(fitted.cascade, stretches, budget)  # `A` hides the initial state.
