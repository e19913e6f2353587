"""After the choice: screening the outputs once more, and refitting on all the data."""

import dataclasses

import numpy as np

from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.records import PADDING, SAMPLE, with_whitening
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.search.cleaning import Log
from harmonium_jax.discovery.search.selection import TOLERANCE, Scored
from harmonium_jax.discovery.structures.base import Context

_PIECE, _LONG_PIECE = 8_192, 65_536  # Samples between fresh starts. An integrator needs long ones.
_SETTLINGS = 10  # A piece is at least this many times as long as its unscored start.


def refit(candidate: Scored, context: Context) -> Fit:
    """Trains on everything. The result is kept if it is as stable."""
    fit = candidate.fits[-1]
    cascade, longest = fit.cascade, max(_PIECE, *map(len, fit.segments))
    for index, block in enumerate(cascade.blocks):
        if isinstance(block, FilterBlock) and block.order:
            x = np.hstack([s[:, :-PADDING] for s in fit.cascade.signals(fit.segments[:2], index)])
            cascade = cascade.swap(index, block.without_idle_poles(x))
            longest = max(longest, _LONG_PIECE * bool(block.integrators))
    pieces = context.records.pieces(max(longest, _SETTLINGS * cascade.settling), split=None)
    segments = with_whitening(pieces, fit.whitening)
    final = candidate.refit(Fit(cascade, fit.segments), segments, context)
    return final if np.isfinite(final.error) and final.runs_away <= fit.runs_away else fit


def rescreen(candidate: Scored, log: Log, context: Context) -> tuple[Scored, Log, Context]:
    """A nonlinear model shows smaller faults than the linear one did, and explains real peaks."""
    is_new = candidate.structure and candidate.replayed is None
    if not is_new or (screened := log.screened_by(candidate.fits[-1].cascade)) is log:
        return candidate, log, context
    changed, first = dataclasses.replace(context, records=screened.records), candidate.fits[0]
    segments = with_whitening(screened.records.sample(SAMPLE), first.whitening)
    other = Scored.of(candidate.refit(first, segments, changed), candidate.complexity, changed)
    other = other.completed
    # Real peaks that come back may raise the error, and rightly. Leaving more out must not.
    before, after = (sum(map(np.count_nonzero, each.flags[1])) for each in (log, screened))
    is_kept = other.error < (0 if after < before else candidate.error + TOLERANCE)
    return (other, screened, changed) if is_kept else (candidate, log, context)
