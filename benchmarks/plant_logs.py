"""Fourteen short public plant logs, each as its input and its output."""

import numpy as np
import scipy.io

_BATTERY_STEP = 10.0  # Seconds. The tester logged every 0.1, 1 or 60.


def dryer(folder):
    return np.loadtxt(folder / "dryer.dat").T


def gas_furnace(folder):
    return _table(folder / "gas_furnace.csv").T


def actuator(folder):
    data = scipy.io.loadmat(folder / "actuator.mat")
    return data["u"][:, 0], data["p"][:, 0]


def glass_furnace(folder):
    data = scipy.io.loadmat(folder / "glassfurnace.mat")["glassfurnace"]
    return data[:, 1:4], data[:, 4:10]


def heater_step(folder):
    return np.loadtxt(folder / "heater_step.csv", delimiter=",").T[1:3]


def two_heaters(folder):
    data = _table(folder / "two_heaters.txt")
    return data[:, 1:3], data[:, 3:5]


def building(folder):
    data = _table(folder / "building.csv", usecols=(1, 3, 2))
    return data[:, :2], data[:, 2]


def ship(folder):
    return _table(folder / "ship.csv", ";", usecols=(1, 5)).T


def cd_arm(folder):
    return np.split(np.loadtxt(folder / "cd_arm.dat"), [2], axis=1)


def winding(folder):
    return np.split(np.loadtxt(folder / "winding.dat"), [5], axis=1)


def lamp(folder):
    return np.loadtxt(folder / "lamp.dat").T[1:]


def damper(folder):
    data = scipy.io.loadmat(folder / "damper.mat")
    return data["X"].ravel(), data["y"].ravel()


def runoff(folder):
    """From the first year in which the discharge was measured."""
    data = _table(folder / "runoff.csv", ";", usecols=(1, 2, 3))
    data = data[np.isfinite(data[:, 2]).argmax() :]
    return data[:, :2], data[:, 2]


def battery(folder):
    """On an even clock: the mean current in each step, and the voltage at its end."""
    time, current, voltage = _table(folder / "battery_pulses.csv", usecols=(1, 8, 9)).T
    even = np.arange(time[0], time[-1], _BATTERY_STEP)
    charge = np.interp(even, time, np.cumsum(current * np.diff(time, prepend=time[0])))
    return np.diff(charge) / _BATTERY_STEP, np.interp(even[1:], time, voltage)


def _table(path, delimiter=",", **options):
    return np.loadtxt(path, delimiter=delimiter, skiprows=1, **options)


LOGS = {
    load.__name__: load
    for load in (
        *(dryer, gas_furnace, actuator, glass_furnace, heater_step, two_heaters, building),
        *(ship, cd_arm, winding, lamp, damper, runoff, battery),
    )
}
