"""A ridge FIR and an ARX model, each tuned by its free-run error on the training data's last fifth.

Both take lists of records, and return a function from a `Test` to its simulated output.
"""

import numpy as np
import scipy.signal

from benchmarks.measured_sets import Test

LENGTHS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
RIDGES = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)


def ridge_fir(xs, ys):
    room = min(min(map(len, xs)) // 4, 2048 // _table(xs[0]).shape[1])
    sizes = [(length, 0) for length in LENGTHS if length <= room]
    return _tune(xs, ys, sizes, RIDGES)


def arx(xs, ys):
    return _tune(xs, ys, [(order + 1, order) for order in ORDERS], RIDGES[:3])


def _tune(xs, ys, sizes, ridges):
    cuts = [len(x) * 4 // 5 for x in xs]
    early = [[signal[:cut] for signal, cut in zip(each, cuts, strict=True)] for each in (xs, ys)]
    tests = [
        Test(x[n:], y[n:], x[max(n - 4096, 0) : n]) for x, y, n in zip(xs, ys, cuts, strict=True)
    ]
    errors = {}
    for size in sizes:
        for ridge, simulate in zip(ridges, _fit(*early, *size, ridges), strict=True):
            with np.errstate(all="ignore"):
                error = sum(np.sum(np.abs(test.y - simulate(test)) ** 2) for test in tests)
            errors[size, ridge] = np.nan_to_num(error, nan=np.inf)
    # Among those that tie, the most ridge is the safest on an input of another kind.
    tied = [key for key in errors if errors[key] <= 1.01 * min(errors.values())]
    size, ridge = min(tied, key=lambda key: (-key[1], errors[key]))
    return _fit(xs, ys, *size, [ridge])[0]


def _fit(xs, ys, taps, order, ridges):
    """Each output from a constant, `taps` lags of every input and `order` lags of itself."""
    (x_mean, x_scale), (y_mean, y_scale) = (
        (whole.mean(axis=0), whole.std(axis=0))
        for whole in (_table(np.concatenate(s)) for s in (xs, ys))
    )
    outputs, grams = range(len(y_mean)), {}
    for x, y in zip(xs, ys, strict=True):
        x, y = (_table(x) - x_mean) / x_scale, (_table(y) - y_mean) / y_scale
        for start in range(0, len(x) - taps + 1, 8192):
            u, v = (_lagged(signal[start : start + 8191 + taps], taps) for signal in (x, y))
            u = np.column_stack([np.ones(len(u)), u.reshape(len(u), -1)])
            shared = u.conj().T @ u
            for o in outputs:
                own = v[:, o, order::-1]
                cross = u.conj().T @ own
                grams[o] = grams.get(o, 0) + np.block(
                    [[shared, cross], [cross.conj().T, own.conj().T @ own]]
                )

    def model(ridge):
        eye = ridge * grams[0][1, 1].real * np.eye(len(grams[0]) - 1)
        weights = [np.linalg.solve(grams[o][:-1, :-1] + eye, grams[o][:-1, -1]) for o in outputs]

        def simulate(test):
            x = test.x if test.before is None else np.concatenate([test.before, test.x])
            if test.given:  # The first input and output are taken to have lasted.
                x = np.concatenate([x[:1].repeat(taps, axis=0), x])
            x, columns = (_table(x) - x_mean) / x_scale, []
            for o, w in enumerate(weights):
                b, a = w[1 : len(w) - order].reshape(-1, taps), np.r_[1, -w[len(w) - order :][::-1]]
                drive = scipy.signal.fftconvolve(x, b.T, axes=0)[: len(x)].sum(axis=1) + w[0]
                state = np.zeros(order)
                if test.given and order:
                    drive = drive[taps:]
                    first = (_table(test.y)[0, o] - y_mean[o]) / y_scale[o]
                    state = scipy.signal.lfiltic([1], a, np.full(order, first))
                columns.append(scipy.signal.lfilter([1], a, drive, zi=state)[0] if order else drive)
            return (np.transpose(columns)[-len(test.x) :] * y_scale + y_mean).reshape(test.y.shape)

        return simulate

    return [model(ridge) for ridge in ridges]


def _table(signal):
    return signal.reshape(len(signal), -1)


def _lagged(signal, count):
    return np.lib.stride_tricks.sliding_window_view(signal, count, axis=0)[..., ::-1]
