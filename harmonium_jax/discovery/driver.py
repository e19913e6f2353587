"""`hj.discover`."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax.discovery.data.intake import as_records, names_of
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.results.discovery import Discovery
from harmonium_jax.discovery.results.packing import pack, tabulate
from harmonium_jax.discovery.search.cleaning import clean
from harmonium_jax.discovery.search.finalists import compete
from harmonium_jax.discovery.search.refitting import rescreen
from harmonium_jax.discovery.search.selection import choose
from harmonium_jax.discovery.structures import BUILT_IN
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.features import FrontEnd
from harmonium_jax.features.base import check_front_end

_CLEANING, _SEARCH = 0.3, 0.85  # Of the budget that is left. The rest is for the last fit.
NAMES = tuple(dict.fromkeys(structure.name for structure in BUILT_IN))
_REFIT = 0.2  # Of all of it: the least that the last fit gets. On a short log it has no limit.


def discover(
    x: Any,
    y: Any,
    *,
    sample_rate: float | None = None,
    structures: Sequence[str | FrontEnd] | None = None,
    seed: int = 0,
    time_budget: float | None = None,
    progress: bool = True,
) -> Discovery:
    """Finds a model of the system that turns `x` into `y`, with no settings.

    It leaves out bad samples, and sets aside whole records or the end of each. It fits linear
    models and nonlinear structures, with and without a model of the disturbance. It keeps the
    simplest that no other clearly beats on what was set aside, and refits it on all the data.
    Doubts about the result are raised as warnings, and kept in its `warnings`.

    Args:
        x: The input: (samples,), (samples, channels), or a list of such records. Arrays or pandas
            objects, real or complex. Integers are plain numbers, and NaN is a missing sample.
        y: The output, likewise. Records need not start at rest.
        sample_rate: In hertz. It puts the result's times in seconds.
        structures: What to try beside the linear models: names of built-in structures, and front
            ends of your own with their starting values. The default is all the built-in ones.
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
    if sample_rate is not None:
        check_range(sample_rate, "sample_rate", 0, open_below=True)
    names, own = _sort(structures)
    inputs, outputs, x_layout, y_layout = as_records(x, y)
    known: dict[str, Any] = {
        "layouts": (x_layout, y_layout),
        "sample_rate": None if sample_rate is None else float(sample_rate),
        "input_names": names_of(x),
        "output_names": names_of(y),
    }

    with progress_bar("Discovering", 1.0, progress) as advance:
        budget = Budget(sum(record.shape[1] for record in inputs), time_budget, advance)
        budget.note = "linear"
        with budget.share(_CLEANING):
            log = clean(inputs, outputs, budget)
        allowed = frozenset([*names, *(type(each).__name__ for each in own)])
        context = Context.after(log.linear, log.records, budget, random, allowed)
        with budget.share(_SEARCH):
            table = compete(log, context, own)
        is_closed = log.control == "closed"
        chosen = choose(table, is_closed)
        linear = choose([each for each in table if not each.structure], is_closed)

        budget.note = "refitting"
        share = np.inf if log.records.is_short else _REFIT
        with budget.at_least(share):
            found = pack(*rescreen(chosen, log, context), **known)
        with budget.at_least(share / 2):
            baseline = pack(linear, log, context, **known) if chosen.structure else None
        others = [each for each in table if each is not chosen]
        found = dataclasses.replace(found, baseline=baseline, **tabulate(found, others, context))
        advance(1.0, f"{found.validation_error:.1f} dB")
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


def _sort(structures: Sequence[str | FrontEnd] | None) -> tuple[list[str], list[FrontEnd]]:
    """The built-in structures' names, and the user's own front ends."""
    if structures is None:
        return list(NAMES), []
    given = [structures] if isinstance(structures, str | FrontEnd) else list(structures)
    names = [each for each in given if isinstance(each, str)]
    own = [each for each in given if not isinstance(each, str)]
    for name in set(names) - set(NAMES):
        raise ValueError(
            f"structures names {name!r}, which is not built in: choose from "
            f"{', '.join(map(repr, NAMES))}. Linear models are always tried."
        )
    for each in own:
        check_front_end(each, "Each of structures that is not a name")
    return names, own
