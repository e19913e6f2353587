"""What was decided for the user, and when not to trust a result, with the cause and the remedy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.ndimage

from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.results.channels import as_channels, from_channels
from harmonium_jax.discovery.results.discovery import Discovery
from harmonium_jax.discovery.search.cleaning import Log, without
from harmonium_jax.discovery.search.selection import Scored
from harmonium_jax.features import Chain

_FAR = 6.0  # In dB, from the claimed error to that on the model's own log.
_TRANSIENT = -30.0  # In dB: what a start in motion may leave in a record's second half.
_LOOSE = 1.0  # Of a gain: its sign is then in doubt.
_GOOD = -45.0  # In dB. So small an error leaves no room for a drift.
_CHECKED = 32_000  # Samples.
_PLACES = 6  # That a warning lists.

FAILS = (
    "The model does not reproduce its own log from rest, so its validation error may not hold: "
    "give simulate the first outputs, or choose another candidate."
)


def decisions(log: Log, final: Fit, chain: Chain) -> Iterator[str]:
    if log.control == "closed" and not log.declared.closed_loop:
        yield (
            "The loop is taken to be closed, since the outputs predict the input. So no path acts "
            "within the sample, and a model of the disturbance is preferred. closed_loop=False "
            "overrules that."
        )
    if final.cascade.integrates and not log.declared.integrator:
        yield "The plant is taken to integrate. integrator=False overrules that."
    last: Any = chain.parts[-1]
    if len(last.readout):
        sizes = ", ".join(f"{each:.3g}" for each in np.asarray(last.start)[:, 0])
        yield (
            f"A decay from the log's start is kept as a warm-up, of size {sizes} and time constant "
            f"{-1 / float(last.dynamics[0, 0]):.0f} samples. simulate replays it."
        )


def doubts(found: Discovery, log: Log, candidate: Scored, looseness: np.ndarray) -> Iterator[str]:
    """`looseness` is each gain's doubt, over that gain or the ratio of the signals' spreads."""
    yield from _bad_samples(log)
    if log.control == "only reacts":
        yield (
            "The input seems only to react to the output, as a controller's does with a fixed set "
            "point. The model may then be that controller's inverse: log again while moving the "
            "set point."
        )
    if found.found_nothing:
        yield (
            "Nothing was found, since the input does not explain the output: check the columns, "
            "and that the input excites the system."
        )
        return
    if found.observer is not None:
        yield (
            "The plant is unstable, so simulate diverges, and validation_error is the error of "
            "prediction one sample ahead: use predict and linearize."
        )
    if candidate.replayed is not None and candidate.replayed >= 0:
        yield FAILS
    elif looseness.max() > _LOOSE and not candidate.fits[0].cascade.has_network:
        name = "The input" if looseness.shape[1] == 1 else f"Input {looseness.max(axis=0).argmax()}"
        yield (
            f"{name} gives too little excitation to fix its gain: log more steps of it, on its "
            "own, and hold each until the output settles."
        )
    elif candidate.fits[-1].slowness > 1 and log.records.is_short and candidate.error > _GOOD:
        yield (
            "The log is short beside the model's memory, so its slow response may be a drift, and "
            "new data may leave much more: log for longer, and test on a new log."
        )


def belied(found: Discovery, log: Log) -> float | None:
    """The error on the first record, simulated as a user would, if that is far from the claim.

    Only its second half must match the claim. A run that leaves the data's range, or loses to a
    constant, counts as no better than that constant.
    """
    if found.found_nothing:
        return None
    x, y = (without(*side)[0][:, :_CHECKED].T for side in zip(log.signals, log.flags, strict=True))
    given = [from_channels(*pair, np.asarray) for pair in zip((x, y), found.layouts, strict=True)]
    run = found.simulate(given[0]) if found.observer is None else found.predict(given[0], given[1])
    scaling = log.scalings[1]
    made, y = (scaling.apply(each.T) for each in (as_channels(run, "y", found.layouts[1]), y))
    record = log.records.whole[0]
    errors = np.ma.masked_invalid(y - np.nan_to_num(made))[:, record.key[1] :] ** 2
    errors[~record.known[:, : errors.shape[1]]] = np.ma.masked
    whole, late = (np.ma.filled(each.mean(), 0) for each in (errors, errors[:, len(x) // 2 :]))
    low, high = record.y.min(axis=1, keepdims=True), record.y.max(axis=1, keepdims=True)
    room = np.maximum((high - low) / 2, 1)
    if not (((made > low - room) & (made < high + room)).all() and whole < 1):
        return max(float(10 * np.log10(np.clip(whole, 1, 1e12))), found.validation_error)
    error = float(10 * np.log10(late + 1e-30))
    return error if error > max(found.validation_error + _FAR, _TRANSIENT) else None


def _bad_samples(log: Log) -> Iterator[str]:
    for side, records in zip(("input", "output"), log.flags, strict=True):
        places = [
            f"{run.start}"
            + f" to {run.stop - 1}" * (run.stop > run.start + 1)
            + f" of record {index}" * (len(records) > 1)
            for index, flags in enumerate(records)
            for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(flags.any(axis=0))[0])
        ]
        if count := sum(int(flags.any(axis=0).sum()) for flags in records):
            more = f" and {len(places) - _PLACES} more places" * (len(places) > _PLACES)
            yield (
                f"Left out {count} bad sample{'s' * (count > 1)} of the {side}, at "
                f"{', '.join(places[:_PLACES])}{more}, counting from 0. They look like error "
                "codes, spikes or a stuck sensor: check the logger there."
            )
