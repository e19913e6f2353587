"""Six short public plant logs, each as its input, its output and the samples to train on."""

import numpy as np
import scipy.io


def dryer(folder):
    return *np.loadtxt(folder / "dryer.dat").T, 500


def gas_furnace(folder):
    return *_table(folder / "gas_furnace.csv").T, 148


def actuator(folder):
    data = scipy.io.loadmat(folder / "actuator.mat")
    return data["u"][:, 0], data["p"][:, 0], 512


def glass_furnace(folder):
    data = scipy.io.loadmat(folder / "glassfurnace.mat")["glassfurnace"]
    return data[:, 1:4], data[:, 4:10], 831


def heater_step(folder):
    return *np.loadtxt(folder / "heater_step.csv", delimiter=",").T[1:3], 400


def two_heaters(folder):
    data = _table(folder / "two_heaters.txt")
    return data[:, 1:3], data[:, 3:5], 150


def _table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


LOGS = {
    load.__name__: load
    for load in (dryer, gas_furnace, actuator, glass_furnace, heater_step, two_heaters)
}
