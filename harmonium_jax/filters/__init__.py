"""Adaptive filters that mix subbands, behind one init/step contract."""

from harmonium_jax.filters.base import AbstractFilter, FilterOutput
from harmonium_jax.filters.block import BlockLeastSquares
from harmonium_jax.filters.controller import Controller
from harmonium_jax.filters.diagonal import DiagonalKalman
from harmonium_jax.filters.driver import apply, detect, run
from harmonium_jax.filters.kalman import Kalman
from harmonium_jax.filters.lattice import KalmanLattice, LeastSquaresLattice
from harmonium_jax.filters.neural import NeuralKalman
from harmonium_jax.filters.nlms import NLMS
from harmonium_jax.filters.parallel import ParallelLattice

__all__ = [
    "NLMS",
    "AbstractFilter",
    "BlockLeastSquares",
    "Controller",
    "DiagonalKalman",
    "FilterOutput",
    "Kalman",
    "KalmanLattice",
    "LeastSquaresLattice",
    "NeuralKalman",
    "ParallelLattice",
    "apply",
    "detect",
    "run",
]
