"""After the choice: screening the outputs once more, and refitting on all the data."""

import dataclasses

import numpy as np

from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.disturbance import fit_whitening
from harmonium_jax.discovery.data.records import PADDING, with_whitening
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import disturbances, restart
from harmonium_jax.discovery.linear.alignment import SAMPLE
from harmonium_jax.discovery.search.cleaning import Log
from harmonium_jax.discovery.search.finalists import weigh
from harmonium_jax.discovery.search.selection import TOLERANCE, Evidence
from harmonium_jax.discovery.structures.base import Context

_PIECE, _LONG_PIECE = 8_192, 65_536  # Samples between fresh starts. An integrator needs long ones.
_VETO = 2.0  # A better noise model may not multiply the plain error by more.
_SETTLINGS = 10  # A piece is at least this many times as long as its unscored start.


def refit(evidence: Evidence, context: Context) -> Fit:
    """Trains on everything. The result is kept if it is as stable, and validates as well."""
    fit = evidence.fits[-1]
    cascade, longest = fit.cascade, max(_PIECE, *map(len, fit.segments))
    for index, block in enumerate(cascade.blocks):
        if isinstance(block, FilterBlock) and block.order:
            x = np.hstack([s[:, :-PADDING] for s in fit.cascade.signals(fit.segments[:2], index)])
            cascade = cascade.swap(index, block.without_idle_poles(x))
            longest = max(longest, _LONG_PIECE * bool(block.integrators))
    pieces = context.records.pieces(max(longest, _SETTLINGS * cascade.settling), split=None)
    segments = with_whitening(pieces, fit.segments[0].whitening)
    final = evidence.finalist.fit(Fit(cascade, fit.segments), segments, context)
    finals = [final]
    if evidence.is_whitened:  # All the data tell the disturbance better too.
        segments = with_whitening(pieces, fit_whitening(disturbances(final, context.budget)))
        again = evidence.finalist.fit(final, segments, context)
        plain = [Evidence.of(evidence.finalist, [each]).power("known") for each in (final, again)]
        finals = [again] * (plain[1] < _VETO * plain[0]) + finals
    for final in finals:
        error = restart(final.cascade, fit.segments, context.budget).error
        if error < fit.error + TOLERANCE and final.runs_away <= fit.runs_away:
            return final
    return fit


def rescreen(evidence: Evidence, log: Log, context: Context) -> tuple[Evidence, Log, Context]:
    """A nonlinear model shows smaller faults than the linear one did, and explains real peaks."""
    cascade, whitening = evidence.fits[-1].cascade, evidence.segments[0].whitening
    if not evidence.structure or (screened := log.screened_by(cascade)) is log:
        return evidence, log, context
    changed = dataclasses.replace(context, records=screened.records)
    segments = with_whitening(screened.records.sample(SAMPLE), whitening)
    fit = evidence.finalist.fit(evidence.finalist.fit, segments, changed)
    (other,) = weigh([evidence.finalist._replace(fit=fit)], changed)
    # Real peaks that come back may raise the error, and rightly. Leaving more out must not.
    before, after = (sum(map(np.count_nonzero, each.flags[1])) for each in (log, screened))
    is_kept = other.error < (0 if after < before else evidence.error + TOLERANCE)
    return (other, screened, changed) if is_kept else (evidence, log, context)
