"""`hj.discover`."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from harmonium_jax._internal.checks import check_integer, check_range
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax._internal.progress import progress as progress_bar
from harmonium_jax.discovery.data.intake import MIN_RECORD, Layout, Signal, as_records, names_of
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.results.discovery import Discovery
from harmonium_jax.discovery.results.packing import conclude
from harmonium_jax.discovery.search.cleaning import Declared, clean
from harmonium_jax.discovery.search.first import linear_candidates, own_candidates
from harmonium_jax.discovery.search.loop import search
from harmonium_jax.discovery.structures import BUILT_IN
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.features import FrontEnd
from harmonium_jax.features.base import check_front_end

NAMES = tuple(dict.fromkeys(structure.name for structure in BUILT_IN))
_STAGE, _SEARCH = 0.3, 0.85  # Of the budget that is left: for each stage before the search, and it.
_REFIT = 0.25  # Of all of it: the least that the last fits get. On a short log they have no limit.


def discover(
    x: Any,
    y: Any,
    *,
    sample_rate: float | None = None,
    structures: Sequence[str | FrontEnd] | None = None,
    seed: int = 0,
    time_budget: float | None = None,
    progress: bool = True,
    choose: int | None = None,
    screen: bool = True,
    closed_loop: bool | None = None,
    delay: int | Sequence[int] | None = None,
    integrator: bool | None = None,
) -> Discovery:
    """Finds a model of the system that turns `x` into `y`, with no settings.

    It leaves out bad samples, and fits linear models and nonlinear structures, with and without a
    model of the disturbance. Each is scored by its free-run error under forward validation. The
    simplest that is about as good as the best is refitted on all the data. Doubts about it are
    raised as warnings, and kept in its `warnings`. It runs on the CPU.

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
        choose: Keeps this row, from 0, of the `candidates` that the same call gives without it.
        screen: Whether to leave out error codes, spikes and a stuck sensor.
        closed_loop: Whether a controller set the input. None finds out, here and below.
        delay: The lag in samples at which the model first reads the input: one number, or one for
            each input. A negative one is a lead.
        integrator: Whether the plant integrates.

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
    row = None if choose is None else check_integer(choose, "choose", 0, 2**31 - 1)
    for name, value in {
        "screen": screen,
        "closed_loop": closed_loop,
        "integrator": integrator,
    }.items():
        if not (isinstance(value, bool | np.bool_) or (value is None and name != "screen")):
            raise TypeError(f"{name} is {value!r}: pass True or False, or leave it out.")
    closed_loop, integrator = (None if e is None else bool(e) for e in (closed_loop, integrator))
    declared = Declared(screen, closed_loop, _delays(delay, inputs, x_layout), integrator)
    known: dict[str, Any] = {
        "layouts": (x_layout, y_layout),
        "sample_rate": None if sample_rate is None else float(sample_rate),
        "input_names": names_of(x),
        "output_names": names_of(y),
    }

    with progress_bar("Discovering", 1.0, progress) as advance, jax.default_device(_cpu()):
        budget = Budget(sum(record.shape[1] for record in inputs), time_budget, advance)
        with budget.share(_STAGE):
            log = clean(inputs, outputs, declared, budget)
        allowed = frozenset([*names, *(type(each).__name__ for each in own)])
        limits = declared.limits(log.records)
        context = Context.after(log.linear, log.records, limits, budget, random, allowed)
        with budget.share(_STAGE):
            table, context = linear_candidates(log, context)
        with budget.share(_STAGE):
            table += own_candidates(own, log, context)
        with budget.share(_SEARCH):
            table = search(table, context)
        budget.note = "refitting"
        with budget.at_least(np.inf if log.records.is_short else _REFIT):
            found = conclude(table, row, log, context, **known)
        advance(1.0, f"{found.validation_error:.1f} dB")
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


def _cpu() -> Any:
    """The search's loops are small, and each would wait for an accelerator."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS left it out.
        return None


def _delays(delay: Any, inputs: list[Signal], layout: Layout) -> np.ndarray | None:
    """One for each real channel."""
    if delay is None:
        return None
    given = list(delay) if np.ndim(delay) else [delay]
    if len(given) not in (1, layout.channels):
        raise ValueError(f"delay has {len(given)} numbers: pass one, or one for each input.")
    most = (min(record.shape[1] for record in inputs) - MIN_RECORD // 2) // 2
    delays = [check_integer(each, "delay (in samples)", -most, most) for each in given]
    return np.repeat(delays, len(inputs[0]) // len(delays))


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
