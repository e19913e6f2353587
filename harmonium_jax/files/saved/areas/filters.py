"""The saved types of the adaptive filters, and their migrations."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={
        "filters.DiagonalKalman": "filters.diagonal.DiagonalKalman",
        "filters.Kalman": "filters.kalman.Kalman",
        "filters.KalmanLattice": "filters.lattice.KalmanLattice",
        "filters.LeastSquaresLattice": "filters.lattice.LeastSquaresLattice",
    },
    records={
        "filters.Covariance": "filters._covariance.Covariance",
        "filters.DiagonalKalmanState": "filters.diagonal.DiagonalKalmanState",
        "filters.KalmanLatticeState": "filters.lattice.KalmanLatticeState",
        "filters.KalmanState": "filters.kalman.KalmanState",
        "filters.LeastSquaresLatticeState": "filters.lattice.LeastSquaresLatticeState",
        "filters.Levels": "filters._levels.Levels",
        "filters.Output": "filters.base.FilterOutput",
        "filters.Predictor": "filters._prediction.Predictor",
        "filters.Statistics": "filters.diagonal.Statistics",
    },
)
