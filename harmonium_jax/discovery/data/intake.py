"""From whatever the user has to records of float64 numbers, with NaN where a sample is missing."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from harmonium_jax._internal.checks import MAX_CHANNELS

MIN_SAMPLES = 100  # Fewer leave too little to validate on.
MIN_RECORD = 20

Signal = Float[np.ndarray, "channels samples"]


class Layout(NamedTuple):
    """How a signal came. A complex channel becomes two: its real and its imaginary part."""

    channels: int
    is_flat: bool
    is_complex: bool


def as_records(
    x: Any, y: Any, fewest: int = MIN_SAMPLES
) -> tuple[list[Signal], list[Signal], Layout, Layout]:
    """The inputs, the outputs, and the layout of each."""
    xs, ys = _split(x), _split(y)
    if len(xs) != len(ys):
        raise ValueError(
            f"x holds {len(xs)} records and y holds {len(ys)}: pass one output for each input."
        )
    (inputs, x_layout), (outputs, y_layout) = _convert(xs, "x"), _convert(ys, "y")
    for index, (first, second) in enumerate(zip(inputs, outputs, strict=True)):
        where = f"In record {index}, " if len(inputs) > 1 else ""
        if first.shape[1] != second.shape[1]:
            raise ValueError(
                f"{where}x has {first.shape[1]} samples and y has {second.shape[1]}: "
                "trim them to the same length."
            )
        if first.shape[1] < min(MIN_RECORD, fewest):
            raise ValueError(
                f"{where}x has {first.shape[1]} samples: pass at least {MIN_RECORD} in each "
                f"record, and {MIN_SAMPLES} in all."
            )
    for name, records in (("x", inputs), ("y", outputs)):
        known = sum(np.isfinite(record).sum(axis=1) for record in records)
        if np.min(known) < fewest:
            raise ValueError(
                f"{name} has a channel with {np.min(known)} known samples, which is too few to "
                f"validate a model on: pass at least {MIN_SAMPLES}."
            )
    return inputs, outputs, x_layout, y_layout


def names_of(value: Any) -> tuple[str, ...]:
    """The names of a data frame's columns, or of a series. Records must agree on them."""
    found = {
        tuple(getattr(record, "columns", [getattr(record, "name", None)]))
        for record in _split(value)
    }
    named = [names for names in found if all(isinstance(name, str) for name in names)]
    if len(named) > 1 and len(named[0]) > 1 and len(set(map(frozenset, named))) == 1:
        raise ValueError(
            f"The records have the columns {named[0]} and {named[1]}: order them alike."
        )
    return named[0] if len(named) == 1 else ()


def as_numbers(value: Any, name: str) -> np.ndarray:
    """An array of float64 or complex128. Masked and infinite values, and pandas' NA, are NaN."""
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            value = value.to_numpy(na_value=np.nan)
        array: Any = np.ma.asarray(value)
        if array.dtype.kind not in "biufcOV":
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float).filled(np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold numbers, in rows of equal length: leave out text and dates."
        ) from None
    return np.where(np.isfinite(array), array, np.nan)


def fill_gaps(signal: Signal) -> Signal:
    """Draws straight lines across the NaNs. A channel with nothing known becomes zero."""
    filled, time = np.nan_to_num(signal), np.arange(signal.shape[1])
    for channel, known in zip(filled, np.isfinite(signal), strict=True):
        if known.any() and not known.all():
            channel[:] = np.interp(time, time[known], channel[known])
    return filled


def shift(signal: np.ndarray, delay: int) -> np.ndarray:
    """Delays along the last axis, or advances if `delay` is negative, filling with zeros."""
    if delay == 0:
        return signal
    shifted = np.zeros_like(signal)
    if delay > 0:
        shifted[..., delay:] = signal[..., :-delay]
    else:
        shifted[..., :delay] = signal[..., -delay:]
    return shifted


def _split(value: Any) -> list[Any]:
    """A list of arrays is several records. A list of numbers, or of short rows, is one."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "__len__"):
        is_scalar = getattr(value[0], "ndim", 1) == 0
        if not is_scalar and (len(value[0]) >= MIN_RECORD or len(value) < MIN_RECORD):
            return list(value)
    return [value]


def _convert(records: list[Any], name: str) -> tuple[list[Signal], Layout]:
    arrays = [as_numbers(record, name) for record in records]
    for array in arrays:
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(
                f"{name} has shape {array.shape}: pass (samples,), (samples, channels), or a list "
                "of such records."
            )
        if array.ndim == 2 and array.shape[1] > min(len(array), MAX_CHANNELS // 2):
            raise ValueError(
                f"{name} has shape {array.shape}, which means {array.shape[1]} channels: pass "
                f"(samples, channels) with at most {MAX_CHANNELS // 2}, or a list of records."
            )
    tables = [array.reshape(len(array), -1) for array in arrays]
    if len({table.shape[1] for table in tables}) > 1:
        raise ValueError(
            f"The records of {name} have unequal numbers of channels: make them alike."
        )
    is_complex = any(map(np.iscomplexobj, tables))
    layout = Layout(tables[0].shape[1], arrays[0].ndim == 1, is_complex)
    if is_complex:
        tables = [np.where(np.isnan(table), complex(np.nan, np.nan), table) for table in tables]
        tables = [np.ascontiguousarray(table).view(float) for table in tables]
    return [np.ascontiguousarray(table.T) for table in tables], layout
