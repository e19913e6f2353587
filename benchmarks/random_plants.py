"""Random plants, logged as plants are: briefly, with drift, under control, and with bad samples."""

from typing import NamedTuple

import numpy as np
import scipy.signal

WARM_UP = 600  # Samples before each record, so that it starts in motion.
_CURVES = (
    lambda v: np.tanh(1.2 * v),
    lambda v: v + 0.25 * v**2,
    lambda v: np.clip(v, -0.9, 0.7),
    lambda v: v - np.clip(v, -0.4, 0.4),
    lambda v: np.sign(v) * np.abs(v) ** 1.6,
)


class Log(NamedTuple):
    """`y` was measured, and `clean` is what the input alone made. `before` is earlier input."""

    before: np.ndarray
    x: np.ndarray
    y: np.ndarray
    clean: np.ndarray


class Draw(NamedTuple):
    """`x` and `y` are `first` with its bad samples. `new` is another log of the same kind."""

    x: np.ndarray
    y: np.ndarray
    first: Log
    new: Log
    is_linear: bool
    notes: tuple[str, ...]
    gain: float  # That of its linear part.


def draw(seed, turn=0):
    """Odd seeds are nonlinear. A plant whose output never leaves its dead zone is drawn again."""
    random = np.random.default_rng([seed, 22 + turn])
    length = int(np.exp(random.uniform(np.log(200), np.log(5_000))))
    lag = np.exp(random.uniform(np.log(2), np.log(min(60, length / 15))))
    form = _pick(random, ("input", "output", "rate", "backlash")) if seed % 2 else "linear"
    plant, dead_time, kind = _plant(random, lag, form)
    is_closed = random.random() < 0.2 and kind != "resonance"
    source = (
        "steps" if is_closed else _pick(random, ("steps", "steps", "binary", "smooth", "white"))
    )
    source = "steps" if source == "binary" and form != "linear" else source
    hold = min(lag * random.uniform(0.7, 4) * (1 + is_closed), length / 7)
    trouble = _pick(random, ("drift", "load") + (() if is_closed else ("colour", "none", "none")))
    level, noise = 10 ** random.uniform(-1.3, -0.2), 10 ** random.uniform(-2.3, -1)
    gain = random.uniform(0.2, 0.5) * lag / (dead_time + 0.3 * lag)
    quantum = random.uniform(0.03, 0.2) * (random.random() < 0.2)

    def log(size=None):
        total = WARM_UP + length
        wanted = _input(random, source, total, hold, lag)
        size = size or plant(wanted)[0].std() or 1
        load = level * _disturbance(random, trouble, total, lag) + noise * random.normal(size=total)
        clean, x = plant(wanted * 0.6 if is_closed else wanted, size * load, gain * is_closed)
        y = clean + size * load
        y = np.round(y / (quantum * size)) * quantum * size if quantum else y
        return Log(x[:WARM_UP], x[WARM_UP:], y[WARM_UP:], clean[WARM_UP:]), size

    first, size = log()
    if not first.clean.std():
        return draw(seed, turn + 1)
    units = 10 ** random.uniform(-2, 2, 2) * [1, _pick(random, (1, -1))]
    offsets = random.uniform(-5, 5, 2) * [random.integers(2), 1]
    first, new = (
        Log(*((s + offsets[i // 2]) * units[i // 2] for i, s in enumerate(each)))
        for each in (first, log(size)[0])
    )
    fault = _pick(random, ("code", "spikes", "stuck", "input code")) * (random.random() < 0.3)
    notes = (
        form,
        kind,
        source,
        trouble,
        "closed loop" * is_closed,
        "coarse" * bool(quantum),
        fault,
    )
    notes = tuple(note for note in notes if note not in ("", "none"))
    return Draw(
        *_spoil(random, fault, first.x, first.y),
        first,
        new,
        form == "linear",
        notes,
        units[1] / units[0],
    )


def _pick(random, options):
    return options[random.integers(len(options))]


def _plant(random, lag, form):
    """A function from an input, or from a set point under PI control, to the output and input."""
    kind = _pick(random, ("one lag", "two lags", "three lags", "resonance", "zero"))
    lags = lag * np.r_[1, random.uniform(0.1, 0.6, 2)]
    poles = np.exp(-1 / lags[: {"one lag": 1, "three lags": 3}.get(kind, 2)])
    if kind == "resonance":
        poles = np.exp((-1 + np.array([1j, -1j]) * min(random.uniform(1.5, 5), lag)) / lag)
    zeros = [np.exp(-1 / (lag * random.uniform(0.4, 1.5)))] * (kind == "zero")
    a, b = np.poly(poles).real, np.atleast_1d(np.poly(zeros))
    a, b = a.tolist(), (b * a.sum() / b.sum()).tolist()
    dead_time = 1 + int(random.uniform(0, 0.6) * lag)
    curve, width = _pick(random, _CURVES), random.uniform(0.1, 0.3)
    rate = random.uniform(0.7, 2) / lag

    def plant(wanted, load=None, gain=0.0):
        x, inner, clean = wanted.tolist(), [0.0] * (dead_time + 2), []
        states, held, integral = [0.0] * 3, 0.0, 0.0
        for n, target in enumerate(wanted.tolist()):
            drive = sum(weight * inner[-dead_time - k] for k, weight in enumerate(b))
            value = drive - sum(w * s for w, s in zip(a[1:], states, strict=False))
            states = [value, *states[:2]]
            clean.append(float(curve(value)) if form == "output" else value)
            if gain:
                error = target - clean[-1] - load[n]
                integral = min(max(integral + gain * error / (1.3 * lag), -2), 2)
                x[n] = min(max(gain * error + integral, -2), 2)
            if form == "rate":
                held += min(max(x[n] - held, -rate), rate)
            elif form == "backlash":
                held = min(max(held, x[n] - width), x[n] + width)
            else:
                held = float(curve(x[n])) if form == "input" else x[n]
            inner.append(held)
        return np.array(clean), np.array(x)

    return plant, dead_time, kind


def _input(random, source, length, hold, lag):
    if source in ("smooth", "white"):
        return 0.8 * _coloured(random, length, np.exp(-2 / lag) * (source == "smooth"))
    holds = 1 + (hold * random.uniform(0.5, 1.5, length)).astype(int)
    levels = random.uniform(-1.5, 1.5, length) if source == "steps" else np.arange(length) % 2 - 0.5
    return np.repeat(levels, holds)[:length]


def _coloured(random, length, pole):
    return scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], random.normal(size=length))


def _disturbance(random, trouble, length, lag):
    if trouble == "drift":
        path = np.cumsum(random.normal(size=length))
        return (path - path[WARM_UP:].mean()) / path[WARM_UP:].std()
    pole = np.exp(-1 / (5 * lag)) if trouble == "load" else 0.8
    return _coloured(random, length, pole) * (trouble != "none")


def _spoil(random, fault, x, y):
    x, y, count = x.copy(), y.copy(), 1 + len(x) // 300
    where = random.integers(len(x), size=count)
    if fault == "code":
        y[where] = -9999
    elif fault == "input code":
        x[where] = -9999
    elif fault == "spikes":
        y[where] += y.std() * random.uniform(3, 10, count) * random.choice([-1, 1], count)
    elif fault == "stuck":
        for start in where[:3]:
            y[start : start + len(x) // 20] = y[start]
    return x, y
