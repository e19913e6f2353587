"""From scored candidates to a `Discovery`."""

import dataclasses
from typing import Any

import numpy as np

from harmonium_jax.discovery.data.disturbance import fit_whitening
from harmonium_jax.discovery.data.intake import fill_gaps
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import covariance
from harmonium_jax.discovery.results import trust
from harmonium_jax.discovery.results.chain import export
from harmonium_jax.discovery.results.discovery import Candidate, Discovery
from harmonium_jax.discovery.results.gains import steady_gains
from harmonium_jax.discovery.results.running import SNAPSHOTS
from harmonium_jax.discovery.search.cleaning import Log, without
from harmonium_jax.discovery.search.refitting import refit, rescreen
from harmonium_jax.discovery.search.selection import TOLERANCE, Scored, choose
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.discovery.structures.module import ModuleBlock
from harmonium_jax.features.shapes import as_array

_TYPICAL = 8_192  # Samples of the input that are kept, to tell which states are likely.
_FLOAT32 = -60.0  # In dB. Below this, rounding is what limits the fit of an initial state.
_OWN_PART = 2  # In a chain, a user's module follows the scaling and its undoing.


def conclude(
    table: list[Scored], row: int | None, log: Log, context: Context, **known: Any
) -> Discovery:
    """The winner, or `row` of the table. `known` are fields that the search has no say in."""
    table = list(table)

    def first_sound(may_be_nonlinear: bool) -> tuple[Scored, Discovery]:
        """One whose own log belies its score takes that error instead, and all compete again."""
        while True:
            winner = choose(each for each in table if may_be_nonlinear or not each.structure)
            candidate, screened, changed = rescreen(winner, log, context)
            found = pack(candidate, screened, changed, table, **known)
            if winner.replayed is not None or (error := trust.belied(found, screened)) is None:
                return winner, found
            table[table.index(winner)] = dataclasses.replace(winner, replayed=error)

    winner, found = first_sound(True)
    linear = first_sound(False)[1] if winner.structure else None
    rows = {winner.family[:2]: (winner, found.chosen)}
    for each in sorted(table, key=lambda each: each.error):
        if not each.is_constant:  # Each row is a family under its better loss.
            rows.setdefault(each.family[:2], (each, _row(each)))
    ranked = sorted(rows.values(), key=lambda pair: pair[1][1:3])
    if row is not None and row >= len(ranked):
        raise ValueError(f"choose is {row}: pass a row of the candidates, 0 to {len(ranked) - 1}.")
    if row is not None and ranked[row][0] is not winner:
        linear, (winner, chosen) = linear or found, ranked[row]
        found = dataclasses.replace(pack(winner, log, context, table, **known), chosen=chosen)
        if winner.replayed is None and trust.belied(found, log) is not None:
            found = dataclasses.replace(found, warnings=(*found.warnings, trust.FAILS))

    estimates = {found.structure: found.estimates}
    for each, _ in ranked:  # The user's equations show their parameters even if they lost.
        if each.structure not in estimates:
            estimates[each.structure] = _estimates(each.fits[-1], context)
    return dataclasses.replace(
        found,
        baseline=linear if found.structure else None,
        candidates=tuple(candidate for _, candidate in ranked),
        estimates=sum(estimates.values(), ()),
    )


def pack(
    candidate: Scored, log: Log, context: Context, table: list[Scored], **known: Any
) -> Discovery:
    """Refits it on all the data."""
    final, (x_scaling, y_scaling) = refit(candidate, context), log.scalings
    # On a long log, the sample that was searched on tells the doubts well enough.
    sample = final
    if not log.records.is_short:
        sample = Fit.of(final.cascade, candidate.fits[0].segments, context.budget)
    alike = [each.fits[-1] for each in (candidate, *_rivals(candidate, table))]
    doubtful = steady_gains(sample, alike, context)
    gains, widths, margins = doubtful[:, y_scaling.sources][..., x_scaling.sources]
    inputs = without(log.signals[0], log.flags[0])
    longest, whole = fill_gaps(max(inputs, key=np.size)[:, :_TYPICAL]), np.hstack(inputs)
    typical = np.pad(longest, [(0, 0), (0, -longest.shape[1] % SNAPSHOTS)], "reflect")
    front_end = export(final, log.records, x_scaling, y_scaling, candidate.is_constant)
    first: Any = final.cascade.blocks[0]
    found = Discovery(
        front_end=front_end,
        candidates=(_row(candidate),),
        chosen=_row(candidate),
        delays=tuple((log.records.shifts[x_scaling.sources] + final.cascade.delay).tolist()),
        found_nothing=candidate.is_constant,
        baseline=None,
        typical_input=as_array(typical.T, "x"),
        noise=as_array(y_scaling.scale * 10 ** (max(candidate.error, _FLOAT32) / 20), "noise"),
        disturbance=as_array(_noise_model(final)[y_scaling.sources], "disturbance"),
        input_range=as_array([np.nanmin(whole, axis=1), np.nanmax(whole, axis=1)], "x"),
        own_part=_OWN_PART if isinstance(first, ModuleBlock) else None,
        estimates=_estimates(sample, context),
        gain_margins=as_array(np.minimum(margins / (gains + 1e-15), 1e30), "gain_margins"),
        observer=as_array(first.observer, "observer") if first.reads_output else None,
        notes=tuple(trust.decisions(log, final, front_end)),
        **known,
    )
    doubts = trust.doubts(found, log, candidate, widths / np.maximum(gains, 1))
    return dataclasses.replace(found, warnings=tuple(doubts))


def _rivals(candidate: Scored, table: list[Scored]) -> list[Scored]:
    """The others of its kind that are about as good."""

    def kind(each: Scored) -> tuple:
        return *each.family[1:], each.fits[0].cascade.integrates, each.is_constant

    others = (e for e in table if kind(e) == kind(candidate) and e.family != candidate.family)
    return [each for each in others if each.error < candidate.error + 2 * TOLERANCE]


def _row(candidate: Scored) -> Candidate:
    fit, name = candidate.fits[0], candidate.name
    text = fit.describe() + ", as on its own log" * (candidate.replayed is not None)
    text = name if candidate.is_constant else text if text.startswith(name) else f"{name}: {text}"
    return Candidate(candidate.structure, candidate.error, fit.cascade.size, text)


def _estimates(fit: Fit, context: Context) -> tuple[tuple[str, float, float], ...]:
    if not isinstance(block := fit.cascade.blocks[0], ModuleBlock):
        return ()
    return tuple(block.estimates(np.sqrt(covariance(fit, context.budget).diagonal())))


def _noise_model(final: Fit) -> np.ndarray:
    """For each output, the weights with which its error follows from its earlier ones."""
    residuals = [(each - final.offset[:, None]) * (each != 0) for each in final.residuals()]
    filters = [fit_whitening([each[[o]] for each in residuals]) for o in range(len(final.offset))]
    lags = max(2, *map(len, filters))
    return np.array([-np.pad(each, (0, lags - len(each)))[1:] for each in filters])
