"""The simple linear models that every search tries: lags with a dead time, and ARX."""

import numpy as np

from harmonium_jax.discovery.data.disturbance import lagged, regress
from harmonium_jax.discovery.data.records import Stretch, with_whitening
from harmonium_jax.discovery.estimation.attempt import Attempt, best_of
from harmonium_jax.discovery.estimation.budget import CORRELATION, Budget
from harmonium_jax.discovery.estimation.training import restart, train
from harmonium_jax.discovery.linear.orders import filter_of
from harmonium_jax.discovery.linear.poles import fit_poles, margin_for
from harmonium_jax.discovery.links import sections
from harmonium_jax.discovery.links.cascade import Cascade
from harmonium_jax.discovery.links.lags import LagsLink

_MOST_PATHS = 18  # Each has states of its own, and more than this many are no simple model.
_RISEN = 0.3  # Of the impulse response's peak. The dead time is first taken to end there.
_FALLBACK = 20  # A second start has no dead time, and a lag of one part in this many of the record.
_SECOND_LAG = 0.25  # It starts at this part of the first, or at the dead time if that is less.
_STEPS, _STALLED = 25, 0.005  # Steps are cheap, and a time constant settles slowly. In dB.
_ORDERS = (1, 2, 4, 6, 8, 12)
_SAMPLES_PER_WEIGHT = 6
_ROUGH_STEPS, _ROUGH_DAMPING = 6, 0.1  # Enough to tell two guesses apart, in short steps.


def fit_lags(best: Attempt, budget: Budget) -> list[Attempt]:
    """One lag, and then two. They start from what the best filter's response suggests."""
    stretches, link = best.stretches, filter_of(best)
    (outputs, inputs, _), slowest = link.gains.shape, 1 / margin_for(stretches)
    if inputs * outputs > _MOST_PATHS:
        return []
    response = link.response(int(slowest))
    sizes = np.abs(response).sum(axis=0)
    rises = np.argmax(sizes >= _RISEN * sizes.max(axis=1, keepdims=True), axis=1)
    settled = np.argmax(sizes.cumsum(axis=1) >= (1 - 1 / np.e) * sizes.sum(axis=1)[:, None], axis=1)
    guess = np.maximum(rises + link.delay, 0), np.maximum(settled - rises, 1)
    attempts = []
    for dead_times, times in (guess, (0 * rises, np.full(inputs, slowest / _FALLBACK))):
        start = LagsLink(
            gains=response.sum(axis=2),
            offsets=link.offsets[:, 0],
            times=np.tile(np.log(times)[:, None], (outputs, 1, 1)),
            dead_times=dead_times + 0.5,
            slowest=slowest,
        )
        attempts.append(
            train(Cascade((start,)), stretches, budget, _ROUGH_STEPS, damping=_ROUGH_DAMPING)
        )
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


def settle(lags: Cascade, stretches: list[Stretch], budget: Budget) -> Attempt:
    return train(lags, stretches, budget, _STEPS, tolerance=_STALLED)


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
