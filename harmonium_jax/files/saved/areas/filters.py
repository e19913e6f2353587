"""The saved types of the adaptive filters, and their migrations."""

import jax.numpy as jnp

from harmonium_jax._internal.numerics import Split
from harmonium_jax._internal.stacked import Stacked
from harmonium_jax.files.saved.areas import Area, Parts
from harmonium_jax.filters.levels import Energies


def _stack_splits(fields: Parts) -> Parts:
    return {
        name: Stacked.of(field.join()) if isinstance(field, Split) else field
        for name, field in fields.items()
    }


def _join_columns(fields: Parts) -> Parts:
    """Version 1 has a separate array for each column of U, and for each variance."""
    columns = [column.join()[..., :-1, :] for column in fields["columns"]]
    return {
        "upper": Stacked.of(jnp.stack(columns, -2)) if columns else None,
        "variances": jnp.stack(fields["variances"], -2),
    }


def _add_energies(fields: Parts) -> Parts:
    """Without energies there is no prior, so the frozen taps are what they were."""
    each = jnp.zeros_like(fields["predictor"].peak)
    return _stack_splits(fields) | {"energies": Energies(each, *[each[..., 0, :]] * 3)}


def _replace_covariance(fields: Parts) -> Parts:
    """The weights stay, and their covariance goes on from that of least squares."""
    fields = _add_energies(fields)
    noise = fields.pop("levels").noise
    del fields["covariance"]
    return fields | {"spread": jnp.ones_like(noise), "noise": noise}


def _add_record(fields: Parts) -> Parts:
    """Empty statistics cast no suspicion on a band filter."""
    return fields | dict.fromkeys(["missed", "heard"], jnp.zeros_like(fields["peak"]))


AREA = Area(
    modules={
        "filters.BlockLeastSquares": "filters.block.BlockLeastSquares",
        "filters.Controller": "filters.controller.Controller",
        "filters.DiagonalKalman": "filters.diagonal.DiagonalKalman",
        "filters.Kalman": "filters.kalman.Kalman",
        "filters.KalmanLattice": "filters.lattice.KalmanLattice",
        "filters.LeastSquaresLattice": "filters.lattice.LeastSquaresLattice",
        "filters.NLMS": "filters.nlms.NLMS",
        "filters.NeuralKalman": "filters.neural.NeuralKalman",
        "filters.ParallelLattice": "filters.parallel.ParallelLattice",
    },
    records={
        "filters.BlockLeastSquaresState": "filters.block.BlockLeastSquaresState",
        "filters.Covariance": "filters.covariance.Covariance",
        "filters.DiagonalKalmanState": "filters.diagonal.DiagonalKalmanState",
        "filters.Energies": "filters.levels.Energies",
        "filters.KalmanLatticeState": "filters.lattice.KalmanLatticeState",
        "filters.KalmanState": "filters.kalman.KalmanState",
        "filters.LeastSquaresLatticeState": "filters.lattice.LeastSquaresLatticeState",
        "filters.Levels": "filters.levels.KalmanLevels",
        "filters.NLMSState": "filters.nlms.NLMSState",
        "filters.NeuralKalmanState": "filters.neural.NeuralKalmanState",
        "filters.Output": "filters.base.FilterOutput",
        "filters.ParallelLatticeState": "filters.parallel.ParallelLatticeState",
        "filters.ParallelLattice.Stage": "filters.parallel.Stage",
        "filters.Predictor": "filters.prediction.Predictor",
        "filters.Stacked": "_internal.stacked.Stacked",
        "filters.Statistics": "filters.statistics.Statistics",
    },
    converters={
        1: {
            "State.Blend": _add_record,
            "filters.Covariance": _join_columns,
            "filters.KalmanLatticeState": _replace_covariance,
            "filters.LeastSquaresLatticeState": _add_energies,
            "filters.Predictor": _stack_splits,
        }
    },
)
