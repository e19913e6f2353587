"""`hj.discover` with one rule taken out at a time, for the benchmarks' `--rules`.

A rule that acts after the search is taken out of that step alone, so the search runs only once.
"""

import contextlib
import time
from unittest import mock

import numpy as np

import harmonium_jax as hj
from benchmarks.common import print_table
from harmonium_jax.discovery import driver
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.results import chain, packing
from harmonium_jax.discovery.search import selection

_NEVER = property(lambda _: False)
# What each rule's absence changes: an attribute, which candidates there are, or an argument.
PATCHES = {
    "paired test": (selection, "_beats", lambda other, kept: other.error < kept.error),
    "winsorising": (selection, "_ALIKE", 1),
    "least gain": (selection, "TOLERANCE", 0),
    "risk of following a disturbance": (selection.Scored, "rank", property(lambda e: e.complexity)),
    "bias under control": (selection, "_BIAS", 0),
    "stable network": (Fit, "runs_away", _NEVER),
}
KEPT = {
    "whitened candidates": lambda each: not each.is_whitened,
    "lags": lambda each: "lag" not in each.name,
    "ARX": lambda each: each.name != "ARX",
    "two poles": lambda each: each.name != "two poles",
    "structures": lambda each: not each.structure,
    "networks": lambda each: "feedback" not in each.structure,
}
ARGUMENTS = {"screening": ("Left out", "screen"), "closed loop": ("loop is taken", "closed_loop")}


def discover(x, y, with_rules):
    """The model, its CPU seconds, and by rule each other model that its absence gives."""
    start = time.process_time()
    with mock.patch.object(driver, "conclude", wraps=packing.conclude) as spy:
        found = hj.discover(x, y, progress=False)
    seconds, others = time.process_time() - start, {}
    if not with_rules:
        return found, seconds, others
    (table, _, log, context), known = spy.call_args
    usual, models = selection.choose(table), {}

    def model(winner, *patch):
        with (
            context.budget.at_least(),
            mock.patch.object(*patch) if patch else contextlib.nullcontext(),
        ):
            return packing.pack(*packing.rescreen(winner, log, context), table, **known)

    winners = {name: selection.choose(filter(keeps, table)) for name, keeps in KEPT.items()}
    for name, patch in PATCHES.items():
        with mock.patch.object(*patch):
            winners[name] = selection.choose(table)
    for name, winner in winners.items():
        if winner is not usual:
            others[name] = models[winner] = models.get(winner) or model(winner)
    text = str(found)
    if "as on its own log" in text:
        others["own log"] = model(usual)
    if "warm-up" in text:
        others["warm-up"] = model(usual, chain, "find_warm_up", lambda _: (0, 0))
    for name, (words, argument) in ARGUMENTS.items():
        if words in text and with_rules == "all":
            others[name] = hj.discover(x, y, progress=False, **{argument: False})
    return found, seconds, others


def print_worth(losses):
    """`losses` has, for each case, the decibels that each rule's absence adds to the error."""
    names = sorted({*PATCHES, *KEPT, *(name for each in losses for name in each)})
    columns = {name: np.array([each.get(name, 0) for each in losses]) for name in names}
    rows = [
        (n, np.count_nonzero(c), f"{c.mean():.2f}", f"{c.max():.1f}") for n, c in columns.items()
    ]
    print_table(["without", "models changed", "mean loss, dB", "worst loss, dB"], rows)
