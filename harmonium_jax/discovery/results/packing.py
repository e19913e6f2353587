"""From the search's evidence to a `Discovery`."""

from typing import Any

import numpy as np

from harmonium_jax.discovery.data.disturbance import fit_whitening
from harmonium_jax.discovery.data.intake import fill_gaps
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import covariance
from harmonium_jax.discovery.results.chain import export
from harmonium_jax.discovery.results.discovery import Candidate, Discovery
from harmonium_jax.discovery.results.running import SNAPSHOTS
from harmonium_jax.discovery.results.trust import warnings_of
from harmonium_jax.discovery.search.cleaning import Log, without
from harmonium_jax.discovery.search.refitting import refit
from harmonium_jax.discovery.search.selection import Evidence
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.discovery.structures.module import ModuleBlock
from harmonium_jax.features.shapes import as_array

_TYPICAL = 8_192  # Samples of the input that are kept, to tell which states are likely.
_FLOAT32 = -60.0  # In dB. Below this, rounding is what limits the fit of an initial state.
_OWN_PART = 2  # In a chain, a user's module follows the scaling and its undoing.


def pack(evidence: Evidence, log: Log, context: Context, **known: Any) -> Discovery:
    """Refits the finalist on all the data. `known` are fields that the search has no say in."""
    final, (x_scaling, y_scaling) = refit(evidence, context), log.scalings
    # On a long log, the sample that was searched on tells the doubts well enough.
    sample = (
        final if log.records.is_short else Fit.of(final.cascade, evidence.segments, context.budget)
    )
    doubts = covariance(sample, context.budget)
    inputs = without(log.signals[0], log.flags[0])
    longest, whole = fill_gaps(max(inputs, key=np.size)[:, :_TYPICAL]), np.hstack(inputs)
    typical = np.pad(longest, [(0, 0), (0, -longest.shape[1] % SNAPSHOTS)], "reflect")
    estimates, candidate = _estimates(sample, doubts), _candidate(evidence)
    return Discovery(
        front_end=export(final, log.records, x_scaling, y_scaling, evidence.is_constant),
        candidates=(candidate,),
        chosen=candidate,
        delays=tuple((log.records.shifts[x_scaling.sources] + final.cascade.delay).tolist()),
        found_nothing=evidence.is_constant,
        baseline=None,
        typical_input=as_array(typical.T, "x"),
        noise=as_array(y_scaling.scale * 10 ** (max(evidence.error, _FLOAT32) / 20), "noise"),
        warnings=tuple(warnings_of(log, evidence, final, doubts)),
        disturbance=as_array(_noise_model(final)[y_scaling.sources], "disturbance"),
        input_range=as_array([np.nanmin(whole, axis=1), np.nanmax(whole, axis=1)], "x"),
        own_part=_OWN_PART if isinstance(final.cascade.blocks[0], ModuleBlock) else None,
        estimates=estimates,
        **known,
    )


def tabulate(found: Discovery, others: list[Evidence], context: Context) -> dict[str, Any]:
    """The table, with each row under its better loss, and the parameters of all own models."""
    rows, estimates = {_row(found.chosen): found.chosen}, {found.structure: found.estimates}
    for evidence in sorted(others, key=lambda each: (each.error, each.finalist.complexity)):
        if not evidence.is_constant:
            rows.setdefault(_row(candidate := _candidate(evidence)), candidate)
        fit = evidence.fits[-1]
        if isinstance(fit.cascade.blocks[0], ModuleBlock) and evidence.structure not in estimates:
            estimates[evidence.structure] = _estimates(fit, covariance(fit, context.budget))
    candidates = sorted(
        rows.values(), key=lambda each: (each.validation_error, each.num_parameters)
    )
    return {"candidates": tuple(candidates), "estimates": sum(estimates.values(), ())}


def _row(candidate: Candidate) -> tuple:
    blocks = candidate.description.removesuffix(", whitened")
    return (
        candidate.structure,
        blocks.count("→"),
        "" if candidate.structure else blocks.split(":")[0],
    )


def _candidate(evidence: Evidence) -> Candidate:
    cascade, name = evidence.finalist.fit.cascade, evidence.finalist.name
    text = cascade.describe() + ", whitened" * evidence.is_whitened
    text = name if name == "constant" else text if text.startswith(name) else f"{name}: {text}"
    return Candidate(cascade.structure, evidence.error, cascade.size, text)


def _estimates(fit: Fit, covariance: np.ndarray) -> tuple[tuple[str, float, float], ...]:
    block = fit.cascade.blocks[0]
    return (
        tuple(block.estimates(np.sqrt(covariance.diagonal())))
        if isinstance(block, ModuleBlock)
        else ()
    )


def _noise_model(final: Fit) -> np.ndarray:
    """For each output, the weights with which its error follows from its earlier ones."""
    residuals = [(each - final.offset[:, None]) * (each != 0) for each in final.residuals()]
    filters = [fit_whitening([each[[o]] for each in residuals]) for o in range(len(final.offset))]
    lags = max(2, *map(len, filters))
    return np.array([-np.pad(each, (0, lags - len(each)))[1:] for each in filters])
