"""SysIdentPy's polynomial NARX on the measured systems that have one input and one output.

It needs an older NumPy, so it runs in an environment of its own, without this package:

    python -m venv peer && peer/bin/pip install sysidentpy==0.9.0 "numpy<=2.3.5" soundfile
    peer/bin/python -m benchmarks.discovery_peer --data DIR [SET ...]

The lags, the degree and the number of terms are chosen by the free-run error on the last fifth of
the training data. It fits at most 10,000 samples, and is given the first outputs of each free run.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

from benchmarks.common import data_folder, print_table
from benchmarks.measured_sets import SETS, score

NAMES = ("wiener_hammerstein", "silverbox", "bouc_wen", "tanks", "exchanger", "robot_arm")
SHAPES = ((2, 2), (2, 3), (3, 3), (5, 2), (8, 2))  # Lags and degree.
TERMS = (8, 16, 32)
MOST_FITTED, MOST_VALIDATED = 10_000, 2_000


def fit(x, y, lags, degree, terms):
    (x_mean, x_scale), (y_mean, y_scale) = ((s.mean(), s.std()) for s in (x, y))
    model = FROLS(
        ylag=lags,
        xlag=lags,
        order_selection=False,
        n_terms=terms,
        basis_function=Polynomial(degree),
        estimator=LeastSquares(),
    )
    # It reads the input from lag 1 on, so the input is moved up to let lag 0 in.
    inputs = lambda x: (np.r_[x[1:], x[-1]][:, None] - x_mean) / x_scale  # noqa: E731
    model.fit(X=inputs(x)[-MOST_FITTED:], y=(y[-MOST_FITTED:, None] - y_mean) / y_scale)

    def simulate(x, y):
        first = (y[:lags, None] - y_mean) / y_scale
        return model.predict(X=inputs(x), y=first)[:, 0] * y_scale + y_mean

    return simulate


def measure(name, split):
    start, (x,), (y,), errors = time.process_time(), split.x, split.y, {}
    cut = len(x) * 4 // 5
    held = slice(cut, cut + MOST_VALIDATED)
    for (lags, degree), terms in itertools.product(SHAPES, TERMS):
        if terms < (2 * lags + 1) ** degree / degree:
            estimate = fit(x[:cut], y[:cut], lags, degree, terms)(x[held], y[held])
            errors[lags, degree, terms] = np.nan_to_num(
                np.mean((estimate - y[held]) ** 2), nan=np.inf
            )
    best = min(errors, key=errors.get)
    simulate = fit(x, y, *best)
    seconds = time.process_time() - start
    return name, score(split, lambda test: simulate(test.x, test.y)), *best, f"{seconds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=NAMES, help=", ".join(NAMES))
    parser.add_argument("--data")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Many of the models that are tried overflow in free run.
    folder = data_folder(options.data) / "systems"
    rows = (measure(name, SETS[name](folder)) for name in options.sets)
    print_table(["set", "SysIdentPy", "lags", "degree", "terms", "CPU s"], rows)


if __name__ == "__main__":
    main()
