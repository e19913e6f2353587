"""`explain` for the command: the report's lines and keys, and its remedies as options."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from harmonium_jax.cli.records import Signal
from harmonium_jax.cli.report import Report
from harmonium_jax.explanation.driver import NothingToExplain, explain
from harmonium_jax.explanation.result import Explanation, lines_of
from harmonium_jax.files.audio.blocks import regroup
from harmonium_jax.model import Harmonium, State

_MOST_SAMPLES = 2**18  # So that neither memory nor time grows with a long recording.
_COPY = 1e-4  # The share of a channel that another leaves unexplained.
_REMEDIES = {
    "memory": "raise --num-stages to {}, or use harmonium discover",
    "lead": "check that the two are not swapped, then delay the output, or use harmonium discover",
    "drift": "try --features warp",
    "unsteady": "try a shorter recording, over which the rate is steady",
    "rate": "try a longer recording, and --num-stages that hold the whole response",
    "upper bound": "raise --max-delay to {} or more",
    "lower bound": "give --delay {} or more",
    "curve": "try --features curve",
    "shift": "try --features carriers",
    "varying": "lower --forgetting to follow it",
    "hysteresis": "try --features bouc-wen or --features play",
    "other": "try --features wiener, or harmonium discover",
}


def check_inputs(x: Signal) -> list[str]:
    """Warnings about channels that copy others."""
    values = np.ma.masked_invalid(_start(x, x.num_samples).astype(float))
    centred = (values - values.mean(axis=0)).filled(0)
    products, originals = centred.T @ centred, dict[int, int]()
    for a, b in itertools.combinations(range(len(products)), 2):
        if products[a, b] ** 2 > (1 - _COPY) * products[a, a] * products[b, b]:
            originals.setdefault(b, a)
    return [
        f"The input's {x.channel_names[second]} is a copy of {x.channel_names[first]}, and adds "
        "only time: choose one with --input-column."
        for second, first in originals.items()
    ]


def diagnose(
    model: Harmonium, state: State, x: Signal, y: Signal, report: Report
) -> Explanation | None:
    """Explains the start of a recording, and warns of what the model lacks."""
    try:
        shown = explain(model, state, _start(x, y.num_samples), _start(y, y.num_samples)[:, 0])
    except NothingToExplain:
        return None
    for each in shown.findings:
        if each.kind != "few":  # The command has said so before it began.
            report.notice(f"{each.fact}: {_REMEDIES[each.kind].format(each.setting)}.")
    return shown


def names_of(shown: Explanation, x: Signal) -> Sequence[str]:
    """One input is called that. Several have the names of their columns."""
    count = len(x.channel_names)
    return shown.names if count == 1 else (*x.channel_names, *shown.names[count:])


def describe(
    shown: Explanation | None, x: Signal, y: Signal
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The results for JSON, and the lines for people."""
    if shown is None:
        return {"explanation": None}, {}
    names, length = names_of(shown, x), min(y.num_samples, _MOST_SAMPLES)
    keys = "channel", "shift", "delay", "level"
    results = {
        "num_samples": length,
        "names": list(names),
        "channels": shown.channels.tolist(),
        "paths": [{key: getattr(path, key) for key in keys} for path in shown.paths],
        "unexplained": shown.unexplained,
    }
    lines = lines_of(shown, names, y.sample_rate)
    if length < y.num_samples:
        lines["Explained"] += f", in the first {length} samples"
    return {"explanation": results}, lines


def _start(signal: Signal, length: int) -> Float[np.ndarray, "samples channels"]:
    length = min(length, _MOST_SAMPLES)
    return next(regroup(signal.blocks(), length, length))
