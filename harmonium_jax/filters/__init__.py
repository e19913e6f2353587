"""Adaptive filters that mix subbands, behind one init/step contract."""

from harmonium_jax.filters.base import AbstractFilter, FilterOutput
from harmonium_jax.filters.controller import Controller
from harmonium_jax.filters.diagonal import DiagonalKalman
from harmonium_jax.filters.driver import detect, run
from harmonium_jax.filters.kalman import Kalman
from harmonium_jax.filters.lattice import KalmanLattice, LeastSquaresLattice
from harmonium_jax.filters.neural import NeuralKalman

__all__ = [
    "AbstractFilter",
    "Controller",
    "DiagonalKalman",
    "FilterOutput",
    "Kalman",
    "KalmanLattice",
    "LeastSquaresLattice",
    "NeuralKalman",
    "detect",
    "run",
]
