"""The public measured systems, each as lists of training records and one or more test records."""

from typing import NamedTuple

import numpy as np
import scipy.io
import soundfile

from benchmarks import plant_logs

WARM_UP = 1_000  # Input samples from before a test split that is cut from a longer record.


class Test(NamedTuple):
    """`before` is earlier input. `given` is how many first outputs may set the state."""

    x: np.ndarray
    y: np.ndarray
    before: np.ndarray | None = None
    given: int = 0


class Split(NamedTuple):
    """The root mean square error is multiplied by `factor` to be in `unit`."""

    x: list[np.ndarray]
    y: list[np.ndarray]
    tests: list[Test]
    unit: str = ""
    factor: float = 1.0


def _cut(x, y, split, *unit):
    test = Test(x[split:], y[split:], x[max(split - WARM_UP, 0) : split])
    return Split([x[:split]], [y[:split]], [test], *unit)


def _table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1).T


def wiener_hammerstein(folder):
    path = folder / "wiener_hammerstein_2009" / "WienerHammerBenchmark.csv"
    x, y = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1))[5_200:184_000].T
    return _cut(x, y, 100_000, "mV", 1e3)


def silverbox(folder):
    data = scipy.io.loadmat(folder / "silverbox" / "SNLS80mV.mat")
    return _cut(*(data[name][0, 40_650:127_400] for name in ("V1", "V2")), 65_062, "mV", 1e3)


def bouc_wen(folder):
    train, test = (
        np.load(folder / "bouc_wen" / f"{n}.npz") for n in ("train_multisine", "test_sweep")
    )
    return Split([train["u"]], [train["y"]], [Test(test["u"], test["y"])], "µm", 1e6)


def tanks(folder):
    x, x_test, y, y_test = _table(folder / "cascaded_tanks" / "dataBenchmark.csv")[:4]
    return Split([x], [y], [Test(x_test, y_test, given=5)], "V")


def guitar(folder):
    paths = [sorted((folder / "guitar_amp").glob(f"*_{kind}.wav")) for kind in ("input", "target")]
    x, y = ([soundfile.read(path)[0][:, 0] for path in each] for each in paths)
    return Split(x[:3], y[:3], [Test(x[3], y[3])])


def power_amplifier(folder):
    files = [np.load(folder / "power_amplifier" / f"{n}.npz") for n in ("train", "val", "test")]
    x, y = ([file[name] @ [1, 1j] for file in files] for name in "uy")
    return Split(x[:2], y[:2], [Test(x[2], y[2])])


def mirror(folder):
    def read(name):  # From (samples, channel, record, period) to records of both periods.
        array = np.load(folder / "steering_mirror" / f"{name}.npy")
        return list(array.transpose(2, 3, 0, 1).reshape(array.shape[2], -1, 3))

    pairs = zip(read("u_300mV_test"), read("y_300mV_test"), strict=True)
    tests = [Test(x, y, x[-WARM_UP:]) for x, y in pairs]  # The input is periodic.
    return Split(read("u_300mV_train"), read("y_300mV_train"), tests, "µm", 1e6)


def exchanger(folder):
    return _cut(*_table(folder / "daisy" / "exchanger.csv")[1:], 3_000, "°C")


def robot_arm(folder):
    return _cut(*_table(folder / "daisy" / "robot-arm.csv"), 768)


def emps(folder):
    files = [scipy.io.loadmat(folder / "emps" / f"DATA_EMPS{n}.mat") for n in ("", "_PULSES")]
    (x, y), test = ((each["vir"][:, 0] * each["gtau"].item(), each["qm"][:, 0]) for each in files)
    return Split([x], [y], [Test(*test)], "mm", 1e3)


def f16(folder):
    names = "F16Data_FullMSine_Level3.mat", "F16Data_FullMSine_Level2_Validation.mat"
    files = [scipy.io.loadmat(folder / "f16" / name) for name in names]
    (x, y), (u, v) = ((each["Force"][0], each["Acceleration"].T) for each in files)
    return Split([x], [y], [Test(u[8_192:], v[8_192:], u[:8_192])])


def damper(folder):
    return _cut(*plant_logs.damper(folder.parent / "logs"), 2_000)


SETS = {
    load.__name__: load
    for load in (
        wiener_hammerstein,
        silverbox,
        bouc_wen,
        tanks,
        guitar,
        power_amplifier,
        mirror,
        exchanger,
        robot_arm,
        emps,
        f16,
        damper,
    )
}


def score(split, simulate):
    """The error of `simulate(test)` over all test samples, in the set's unit and in dB."""
    y = np.concatenate([test.y for test in split.tests])
    error = y - np.concatenate([simulate(test) for test in split.tests])
    power = np.mean(np.abs(error) ** 2, axis=0)
    level = f"{10 * np.log10(np.mean(power) / np.mean(y.var(axis=0))):.1f} dB"
    size = f"{split.factor * np.mean(np.sqrt(power)):.3g} {split.unit}"
    return f"{size} ({level})" if split.unit else level
