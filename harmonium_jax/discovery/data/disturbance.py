"""What the input does not explain: its colour, and whether the input reacts to it."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import scipy.fft
import scipy.signal
from jaxtyping import Float

from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.data.records import PADDING, PLAIN, Segment, spread

_MOST_LAGS = 16
_SAMPLES_PER_LAG = 20
_MANY = 1_000  # Independent samples.
_FLOOR = 1e-4  # Of the residual's power. Whitening lifts nothing that is weaker.
_RIDGE = 1e-10  # Relative to the rows' energy. It lets exact copies through.
_OWN_LAGS, _LAW_LAGS = 8, 4  # An input's own past, and the outputs that a PID controller reads.
_HORIZON = 50  # Samples after a step, at which the sign of the plant's gain is read.
_SIGNIFICANT = 40.0  # Chi-square for those few lags. Chance is far below it.
_CALM = 0.9  # The share of samples that are kept. In the others the set point may have jumped.
_LEAST_REACTION = 0.1  # Of an input's changes. A smaller share biases a model by under -30 dB.
_FULL_REACTION = 0.9
_SLOW = 0.7  # The least correlation between neighbouring samples of a load, and of a reaction.
WARM_UP = 0.5  # Its time constant, in records. A slower one would extrapolate further.
_LARGEST = 0.4  # Of the output's spread. A larger one would do too much harm if it were drift.
_WARM_UP_EVIDENCE = 6.6  # Chi-square, which chance reaches once in a hundred records.
# What a warm-up leaves must be no drift, which has 16 times more power in the first of these ranges
# of half cycles in the record than in the second.
_SLOWEST, _SLOWER, _TILT = slice(2, 7), slice(7, 25), 2.5
_FEWEST_PER_LAG = 5  # What gaps must leave of those.
_ROUNDING = 1e-8  # An input that its own past predicts to this share of its variance is exact.

Control = Literal["open", "closed", "only reacts"]


def lagged(signal: Signal, lags: Iterable[int]) -> Float[np.ndarray, "channels*lags samples"]:
    return np.stack([shift(signal, lag) for lag in lags], axis=1).reshape(-1, signal.shape[1])


def regress(targets: Signal, rows: Signal) -> tuple[Float[np.ndarray, "targets rows"], Signal]:
    """The least-squares weights, and what they leave of the targets."""
    gram = rows @ rows.T
    ridge = (_RIDGE * gram.diagonal().mean() + 1e-100) * np.eye(len(gram))
    weights = np.linalg.solve(gram + ridge, rows @ targets.T).T
    return weights, targets - weights @ rows


def noise_level(residuals: list[Signal]) -> float:
    """The residual's variance, times the number of its samples that are worth one independent one.

    This is the weight of the prior against the sum of squared errors.
    """
    top = bottom = 0.0
    for residual in residuals:
        size = scipy.fft.next_fast_len(residual.shape[1], real=True)
        power = np.abs(scipy.fft.rfft(residual, size)) ** 2
        top += (np.mean(power**2, axis=1) / np.maximum(np.count_nonzero(residual, axis=1), 1)).sum()
        bottom += np.mean(power, axis=1).sum()
    return top / (2 * bottom + 1e-300)


def mean_power(residuals: list[Signal]) -> float:
    """Over the known samples, which are those that are not zero."""
    energy = sum(float(np.sum(each**2)) for each in residuals)
    return energy / max(int(sum(map(np.count_nonzero, residuals))), 1)


def fit_whitening(residuals: list[Signal]) -> Float[np.ndarray, " lags"]:
    """The filter that turns residuals into prediction errors. Zero marks an unknown sample.

    Its order is chosen by the Bayesian information criterion.
    """
    known = sum(np.count_nonzero(each) for each in residuals)
    for most in range(min(_MOST_LAGS, known // _SAMPLES_PER_LAG), 0, -1):
        masks = [~spread(row == 0, most + 1, before=True) for each in residuals for row in each]
        if (count := sum(int(mask.sum()) for mask in masks)) > max(
            known // 3, _FEWEST_PER_LAG * most
        ):
            break
    else:
        return np.ones(1)
    gram = np.zeros((most + 1, most + 1))
    for row, mask in zip((row for each in residuals for row in each), masks, strict=True):
        past = lagged(row[None], range(most + 1))[:, mask]
        gram += past @ past.T
    gram += (_FLOOR * gram[0, 0] + 1e-100) * np.eye(most + 1)
    filters = [np.linalg.inv(gram[: n + 1, : n + 1])[0] for n in range(most + 1)]
    best = min(filters, key=lambda row: len(row) * np.log(count) - count * np.log(row[0]))
    roots = np.roots(best)
    return np.atleast_1d(np.poly(roots / np.maximum(np.abs(roots), 1) ** 2).real)


def slow_whitening(residuals: list[Signal]) -> Float[np.ndarray, " lags"]:
    """The same for a residual of few independent samples. With many, the plain loss is as good."""
    energy = sum(np.sum(each**2) for each in residuals)
    is_slow = energy < _MANY * len(residuals[0]) * noise_level(residuals)
    return fit_whitening(residuals) if is_slow and mean_power(residuals) > _ROUNDING else PLAIN


def prediction_errors(residuals: list[Signal], whitening: np.ndarray) -> list[Signal]:
    """The residuals through that filter, and zero wherever it reads an unknown sample."""
    known = (~spread(each == 0, len(whitening), before=True) for each in residuals)
    return [
        scipy.signal.lfilter(whitening, 1, r) * k for r, k in zip(residuals, known, strict=True)
    ]


def find_control(segments: list[Segment], residuals: list[Signal]) -> Control:
    """Whether a controller set an input: the newest outputs then predict it beyond its own past.

    A plant that answers within the sample does that too. But a controller pushes against the
    plant's gain, and either works against a slow load, or has a set point whose jumps the outputs
    do not share. `residuals` are a linear model's.
    """
    inputs, outputs = len(segments[0].x), len(segments[0].y)
    signals = [np.vstack([w.x, w.y])[:, :-PADDING] for w in segments]
    masks = [
        ~spread(~(w.training | w.validation).all(axis=0), _OWN_LAGS + 1, True) for w in segments
    ]
    past = np.hstack(
        [
            lagged(s, range(_OWN_LAGS + 1))[:, m[:-PADDING]]
            for s, m in zip(signals, masks, strict=True)
        ]
    )
    if past.shape[1] < 3 * len(past):
        return "open"
    past = (past - past.mean(axis=1, keepdims=True)).reshape(inputs + outputs, _OWN_LAGS + 1, -1)
    (x, y), count = np.split(past, [inputs]), past.shape[2]
    earlier, found = x[:, 1:].reshape(-1, count), "open"
    for i, o in np.ndindex(inputs, outputs):
        surprise = regress(x[i, :1], earlier)[1][0] ** 2
        calm = surprise <= np.quantile(surprise, _CALM)
        rows = np.vstack([x[i, :1], y[o, :_LAW_LAGS], earlier, np.ones(count)])
        own = np.sum(regress(rows[:1, calm], rows[1 + _LAW_LAGS :, calm])[1] ** 2)
        (law,), left = regress(rows[:1, calm], rows[1:, calm])
        share, push = 1 - np.sum(left**2) / (own + 1e-100), law[:_LAW_LAGS]
        is_reacting = share > max(_LEAST_REACTION, _SIGNIFICANT / count) and own > _ROUNDING * count
        if not is_reacting or not _is_slow(x[i, 0]):
            continue
        if _is_regulator(x[i], y[o]):
            return "only reacts"
        plant = regress(y[o, :1], np.vstack([y[o, 1:], earlier]))[0][0].reshape(-1, _OWN_LAGS)
        gain = scipy.signal.lfilter(plant[1 + i], np.r_[1, -plant[0]], np.ones(_HORIZON))[-1]
        first = push[np.argmax(np.abs(push) > np.abs(push).max() / 4)]
        missed = np.sum((rows[0] - law @ rows[1:])[~calm] ** 2) / np.sum(surprise[~calm])
        has_load = _is_slow(np.hstack(residuals)[o], _SLOW / 2)
        if first * gain < 0 and (has_load or 1 - missed < share / 2):
            found = "closed"
    return found  # type: ignore[return-value]


def _is_slow(signal: np.ndarray, least: float = _SLOW) -> bool:
    return bool(signal[1:] @ signal[:-1] > least * signal @ signal)


def _is_regulator(x: Signal, y: Signal) -> bool:
    """Whether a slow input is all made by a PID law with a fixed set point. Rows are lags.

    A law without an integral has to act against the output, or any static gain would be one.
    With one, a set point that moves seldom shows only in the sum of what the law leaves.
    """
    change = x[:1] - x[1:2]
    most = (1 - _FULL_REACTION) * np.mean(change**2)
    (gains,), left = regress(x[:1], y[:_LAW_LAGS])
    if np.mean(left**2) < most:
        return bool(np.abs(gains).sum() < -gains.sum() / _FULL_REACTION)
    left = regress(change, y[:_LAW_LAGS])[1]
    is_fixed = np.var(np.cumsum(left)) < (1 - _FULL_REACTION) * np.var(x[0])
    return bool(np.mean(left**2) < most and is_fixed and np.median(abs(change)))


def find_warm_up(residual: np.ndarray) -> tuple[float, float]:
    """The size of a decay from the record's start, and the level that it settles at.

    The size is zero unless the decay is beyond chance, for a disturbance like what it leaves.
    """
    known = residual != 0
    rows = (
        np.stack([np.exp(-np.arange(len(known)) / (WARM_UP * len(known))), np.ones(len(known))])
        * known
    )
    (weights,), left = regress(residual[None], rows)
    whitening = fit_whitening([left])
    counted = ~spread(~known, len(whitening), before=True)
    white = scipy.signal.lfilter(whitening, 1, np.vstack([residual, rows]))[:, counted]
    without, best = (np.sum(regress(white[:1], white[first:])[1] ** 2) for first in (2, 1))
    power = scipy.fft.dct(left[0]) ** 2
    is_flat = power[_SLOWEST].mean() < _TILT * power[_SLOWER].mean()
    is_clear = (without - best) * counted.sum() > _WARM_UP_EVIDENCE * best
    return (
        (weights[0], weights[1]) if is_clear and is_flat and abs(weights[0]) < _LARGEST else (0, 0)
    )
