"""`hj.discover`."""

import dataclasses
from typing import Any

import numpy as np

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax.discovery import committees, finishing
from harmonium_jax.discovery.alignment import align, first_linear
from harmonium_jax.discovery.budget import Budget
from harmonium_jax.discovery.cascade import Trial
from harmonium_jax.discovery.context import Context
from harmonium_jax.discovery.export import export
from harmonium_jax.discovery.intake import Layout, Signal, as_records, fill_gaps
from harmonium_jax.discovery.records import Scaling
from harmonium_jax.discovery.result import Candidate, Discovery
from harmonium_jax.discovery.search import search
from harmonium_jax.discovery.starting import SNAPSHOTS
from harmonium_jax.features.shapes import as_array

_TYPICAL = 8_192


def discover(
    x: Any, y: Any, *, seed: int = 0, time_budget: float | None = None, progress: bool = True
) -> Discovery:
    """Finds a model of the system that turns `x` into `y`, with no settings.

    A fifth of the data is set aside. It fits the best linear model, and then static curves,
    carriers, hysteresis and feedback, alone and together. It keeps the simplest model whose
    free-run error on that fifth is within 1 dB of the best, and refits it on all the data.

    Args:
        x: The input: (samples,), (samples, channels), or a list of such records. Arrays or pandas
            objects, real or complex. Integers are plain numbers, and NaN is a missing sample.
        y: The output, likewise. Records need not start at rest.
        seed: Draws the networks' starting weights.
        time_budget: About the most seconds to take. The result then depends on the machine's speed.
            By default the work is counted instead, so the same seed gives the same model.
        progress: Shows a bar on standard error.

    Example:
        >>> x, x_new = np.random.default_rng(0).normal(size=(2, 2000))
        >>> system = lambda x: np.convolve(np.tanh(2 * x), [1.0, 0.5, -0.3])[: len(x)]
        >>> found = hj.discover(x, system(x) + 0.003 * x_new[::-1], progress=False)
        >>> found.structure
        ('input curve',)
        >>> bool(np.std(found.simulate(x_new) - system(x_new)) < 0.003)
        True
    """
    if is_traced():
        raise TypeError("discover cannot run under a JAX transformation: call it outside.")
    random = np.random.default_rng(check_integer(seed, "seed", 0, 2**63 - 1))
    if time_budget is not None:
        check_range(time_budget, "time_budget (in seconds)", 0, open_below=True)
    inputs, outputs, *layouts = as_records(x, y)
    scalings = Scaling.of(inputs, is_input=True), Scaling.of(outputs, is_input=False)

    with progress_bar("Discovering", 1.0, progress) as advance:
        budget = Budget(sum(record.shape[1] for record in inputs), time_budget, advance)
        budget.note = "linear"
        with budget.share(0.3):
            scaled = [
                list(map(f.apply, s)) for f, s in zip(scalings, (inputs, outputs), strict=True)
            ]
            records, responds = align(scaled[0], scaled[1], budget)
            linear = first_linear(records, budget)
        context = Context.after(linear, records, budget, random)
        with budget.share(0.75):
            table = search(linear, context)
        chosen = table.choose()
        if found_nothing := finishing.is_chance(chosen, responds, context):
            chosen = finishing.constant(context)
        shown = sorted(
            {*table.values(), chosen}, key=lambda trial: (trial.error, trial.cascade.size)
        )

        def finish(trial: Trial) -> Discovery:
            if members := table.members.get(trial):
                final = committees.refit(members, context)
            else:
                final = trial if found_nothing else finishing.refit(trial, context)
            return _package(trial, final, context, scalings, layouts, inputs)

        budget.note = "refitting"
        with budget.share(0.25):
            baseline = finish(table[()]) if chosen.cascade.structure else None
        found = dataclasses.replace(
            finish(chosen),
            candidates=tuple(map(_candidate, shown)),
            found_nothing=found_nothing,
            baseline=baseline,
        )
        advance(1.0, f"{found.validation_error:.1f} dB")
    return found


def _candidate(trial: Trial) -> Candidate:
    cascade = trial.cascade
    return Candidate(cascade.structure, trial.error, cascade.size, cascade.describe())


def _package(
    validated: Trial,
    final: Trial,
    context: Context,
    scalings: tuple[Scaling, Scaling],
    layouts: list[Layout],
    inputs: list[Signal],
) -> Discovery:
    chain = export(final.cascade, context.records, final.windows[0], *scalings)
    longest = fill_gaps(max(inputs, key=np.size)[:, :_TYPICAL])
    typical = np.pad(longest, [(0, 0), (0, -longest.shape[1] % SNAPSHOTS)], "reflect")
    # Below about -60 dB, float32 is what limits the fit of an initial state.
    noise = scalings[1].scale * 10 ** (max(validated.error, -60) / 20)
    return Discovery(
        front_end=chain,
        candidates=(_candidate(validated),),
        chosen=_candidate(validated),
        delays=tuple((context.records.shifts[scalings[0].sources] + final.cascade.delay).tolist()),
        found_nothing=False,
        baseline=None,
        layouts=(layouts[0], layouts[1]),
        typical_input=as_array(typical.T, "x"),
        noise=as_array(noise, "noise"),
    )
