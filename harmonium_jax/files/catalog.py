"""The types that a saved file may name. Nothing else is ever built from a file.

The names on the left belong to the format and never change. The classes on the right may move.
"""

import importlib
import inspect
import operator
from typing import Any

# Stored as their constructor's arguments, and the weights that those arguments do not give.
MODULES = {
    "Filterbank": "filterbank.Filterbank",
    "Harmonium": "model.Harmonium",
    "EchoCanceller": "echo.canceller.EchoCanceller",
    "detectors.Correlation": "dependency.base.Correlation",
    "detectors.Fixed": "dependency.base.Fixed",
    "detectors.Network": "dependency.network.Network",
    "detectors.PaperNetwork": "dependency.paper_network.PaperNetwork",
    "features.BoucWen": "features.hysteresis.BoucWen",
    "features.Chain": "features.combine.Chain",
    "features.Play": "features.hysteresis.Play",
    "features.Polynomial": "features.polynomial.Polynomial",
    "features.Recurrent": "features.recurrent.Recurrent",
    "features.Stack": "features.combine.Stack",
    "features.Wiener": "features.wiener.Wiener",
    "filters.DiagonalKalman": "filters.diagonal.DiagonalKalman",
    "filters.Kalman": "filters.kalman.Kalman",
    "filters.KalmanLattice": "filters.lattice.KalmanLattice",
    "filters.LeastSquaresLattice": "filters.lattice.LeastSquaresLattice",
}

# Named tuples, stored as their fields.
RECORDS = {
    "Output": "model.Output",
    "Result": "_identify.Result",
    "Split": "_numerics.Split",
    "State": "_hop.State",
    "State.Blend": "_blend.Blend",
    "State.Lanes": "_lanes.Lanes",
    "State.Ring": "_ring.Ring",
    "State.Search": "_search.Search",
    "detectors.TrainingCurves": "dependency.training.TrainingCurves",
    "echo.ChannelState": "echo.canceller.ChannelState",
    "echo.DelayState": "echo.delay.DelayState",
    "echo.DriftState": "echo.drift.DriftState",
    "echo.GainState": "echo.gain.GainState",
    "echo.Levels": "echo.observation.Levels",
    "echo.LinearState": "echo.linear.LinearState",
    "echo.PaperState": "echo.paper.PaperState",
    "echo.Result": "echo.canceller.EchoResult",
    "echo.State": "echo.canceller.EchoState",
    "echo.StreamState": "echo.stream.StreamState",
    "echo.SuppressorState": "echo.suppressor.SuppressorState",
    "filters.Covariance": "filters._covariance.Covariance",
    "filters.DiagonalKalmanState": "filters.diagonal.DiagonalKalmanState",
    "filters.KalmanLatticeState": "filters.lattice.KalmanLatticeState",
    "filters.KalmanState": "filters.kalman.KalmanState",
    "filters.LeastSquaresLatticeState": "filters.lattice.LeastSquaresLatticeState",
    "filters.Levels": "filters._levels.Levels",
    "filters.Output": "filters.base.FilterOutput",
    "filters.Predictor": "filters._prediction.Predictor",
    "filters.Statistics": "filters.diagonal.Statistics",
}

# These only choose starting weights, which the stored ones replace. One is a path, which a file
# must never get to choose.
_UNSTORED_ARGUMENTS = {"delay", "key", "weights"}
_ATTRIBUTES = {
    ("Harmonium", name): f"filterbank.{name}"
    for name in ("window_size", "hop_size", "window", "analytic")
}
_PLACES = {name: f"harmonium_jax.{place}" for name, place in (MODULES | RECORDS).items()}
_NAMES = {place: name for name, place in _PLACES.items()}


def name_of(value: Any) -> str | None:
    """The format's name for the type of `value`. A user's subclass has none."""
    return _NAMES.get(f"{type(value).__module__}.{type(value).__qualname__}")


def class_of(name: str) -> Any:
    module, _, attribute = _PLACES[name].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def part_names(name: str) -> list[str]:
    """A module's settings, or a record's fields."""
    if name in RECORDS:
        return list(class_of(name)._fields)
    return [part for part in _parameters(name) if part not in _UNSTORED_ARGUMENTS]


def parts_of(value: Any, name: str) -> dict[str, Any]:
    places = {part: _ATTRIBUTES.get((name, part), part) for part in part_names(name)}
    return {part: operator.attrgetter(place)(value) for part, place in places.items()}


def construct(name: str, settings: dict[str, Any]) -> Any:
    if any(each.kind is each.VAR_POSITIONAL for each in _parameters(name).values()):
        return class_of(name)(*settings["parts"])
    return class_of(name)(**settings)


def _parameters(name: str) -> Any:
    return inspect.signature(class_of(name)).parameters
