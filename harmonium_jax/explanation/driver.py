"""`explain`: the report on an identified system."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from harmonium_jax._internal import checks
from harmonium_jax._internal.numerics import LARGEST_SAMPLE
from harmonium_jax._internal.pieces import compile_brief, is_traced
from harmonium_jax.explanation import branches, diagnosis, drifting, stepwise
from harmonium_jax.explanation.regression import Branch, Fit
from harmonium_jax.explanation.result import Explanation, Finding, decibels, path_of
from harmonium_jax.features import Warp, adapting, running
from harmonium_jax.model import Harmonium, State, states
from harmonium_jax.model.harmonium import check_model

_LEAST_SAMPLES = 64
_SAMPLES_FOR_A_TAP = 8  # With fewer, only strong paths can be told from noise.
_CONSTANT = 1e-13  # A variance below this share of the squared mean is rounding.
_WILD = 30.0  # Deviations of the rest, beyond which a lone sample is a logger's error.


class NothingToExplain(ValueError):
    """The target is constant, missing or too short."""


def explain(model: Harmonium, state: State, x: ArrayLike, y: ArrayLike) -> Explanation:
    """Says how much of `y` each channel explains, which paths there are, and how much is left.

        y ≈ Σ_path response[path] ∗ (channel[path] · carrier(shift[path]))

    The model gives the candidates: its channels, with the front end as learned, and the shifts in
    its map. Their responses are fitted anew to `x` and `y`, on half of the samples at a time, so
    the levels are those of the system, whatever `filter` made of it. A path is listed only if it
    helps on the other half by more than chance would (Clark and West, "Approximately normal tests
    for equal predictive accuracy in nested models", 2007), and is above −60 dB. The same test
    looks for a longer memory, a curve, a shift, a drifting delay and hysteresis in what is left.
    A shift that it finds there is listed too, and a `Warp`'s rate is fitted anew.

    It runs on the host, and not under `jit`.

    Args:
        model: The model that made `state`.
        state: What it learned.
        x: An input, (samples,) or (samples, channels). The one that it learned from will do.
            The front end runs from rest, so a `Warp` takes it to start at sample 0.
        y: The system's output for it. NaN or a mask marks a missing sample.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (16000,))
        >>> y = x + jnp.roll(hj.systems.modulate(x, 0.25), 80)
        >>> model = hj.Harmonium(32, 16, 15)
        >>> shown = hj.explain(model, hj.identify(model, x, y).state, x, y)
        >>> [(path.shift, path.delay, round(path.level)) for path in shown.paths]
        [(0.0, 0.0, -2), (0.25, 80.0, -5)]
    """
    check_model(model)
    if is_traced(model, state, x, y):
        raise TypeError("explain runs on the host: call it outside jit, vmap and grad.")
    inputs, target = (np.asarray(each, float) for each in checks.as_pair(x, y, "x", "y"))
    states.check_state(model, state, num_inputs := inputs.shape[1])
    memory, front_end = model.num_stages * model.hop_size, model.front_end(state)
    inputs, counted = _usable(inputs, target, memory)
    if counted.sum() < _LEAST_SAMPLES or not _varies(target[counted]):
        raise NothingToExplain(
            f"y has {counted.sum()} usable samples, and there is nothing to explain: pass at least "
            f"{_LEAST_SAMPLES} that vary, beyond the start that fills the model's memory."
        )
    rest = running.init(front_end, num_inputs)
    extended = compile_brief(running.extend)(
        front_end, rest, inputs.astype(jnp.result_type(float))
    )[1]
    channels = np.concatenate([inputs, np.asarray(extended)[:, num_inputs:]], axis=1).T
    candidates = branches.candidates(model, state, front_end, channels, num_inputs)
    direct = [each for each in candidates if each.channel < num_inputs and not each.shift]

    start = Fit.start((target - target[counted].mean()) / target[counted].std(), counted)
    within, gains = stepwise.forward(start, candidates)
    stand_ins = [each for each in gains if within.power(each) < gains[each] / 2]
    within = stepwise.backward(within, stand_ins)
    fit, findings = diagnosis.lengthen(within, direct, model.hop_size)
    if fit is not within:
        fit = _revise(fit, within, candidates)
    for part, own in [] if front_end is None else adapting.spans(front_end, num_inputs):
        if isinstance(part, Warp):
            fit, rates = drifting.follow(fit, direct, part, own)
            fit, longer = diagnosis.lengthen(fit, direct, model.hop_size) if rates else (fit, [])
            findings = (longer or findings) + rates
    fit, lacking = diagnosis.probe(fit, direct, front_end) if direct else (fit, [])
    findings += lacking
    if any(each.rate for each in fit.taps) or any(f.kind == "unsteady" for f in findings):
        held = diagnosis.bounds(front_end, len(target))
        findings = held + [each for each in findings if not (held and each.kind == "unsteady")]
    if counted.sum() < _SAMPLES_FOR_A_TAP * memory:
        fact = f"{counted.sum()} samples are few for a memory of {memory}, so paths may be missed"
        findings.append(Finding("few", fact))

    powers = {each: fit.power(each) for each in fit.taps}
    paths = [path_of(fit, each, p) for each, p in powers.items() if p > stepwise.FAINTEST]
    return Explanation(
        channels=_by_channel(gains, fit, num_inputs, len(channels)),
        paths=tuple(sorted(paths, key=lambda path: -path.level)),
        unexplained=decibels(within.noise),
        names=tuple(branches.names_of(front_end, num_inputs)),
        memory=memory,
        findings=tuple(findings),
    )


def _varies(signal: Float[np.ndarray, " samples"]) -> bool:
    return bool(signal.var() > _CONSTANT * signal.mean() ** 2)


def _usable(
    x: Float[np.ndarray, "samples inputs"], y: Float[np.ndarray, " samples"], memory: int
) -> tuple[np.ndarray, Bool[np.ndarray, " samples"]]:
    """The input with its gaps filled, and the samples of the target whose causes are known."""
    known, counted = np.abs(x) <= LARGEST_SAMPLE, np.abs(y) <= LARGEST_SAMPLE
    x = np.where(known, x, np.where(known, x, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    gaps = np.cumsum(~known.all(axis=1))
    clear = gaps == np.pad(gaps, (memory, 0))[: len(gaps)]
    # Where gaps are everywhere, their effect has to count as noise.
    counted &= clear if clear.mean() > 0.5 else known.all(axis=1)
    counted[: min(memory, len(y) // 4)] = False
    if counted.any():
        sizes = np.where(counted, np.abs(y - np.median(y[counted])), 0)
        beside = np.maximum(np.roll(sizes, 1), np.roll(sizes, -1))
        counted &= sizes <= _WILD * np.maximum(beside, np.quantile(sizes[counted], 0.9))
    return x, counted


def _revise(fit: Fit, within: Fit, candidates: list[Branch]) -> Fit:
    """Drops what stood in for the response beyond the memory, and adds what that hid."""
    fit = stepwise.backward(fit, sorted(fit.taps, key=fit.power)[:-1])
    if fit.noise > within.noise / 2:
        return fit
    absent = [c for c in candidates if all(c.signals is not each.signals for each in fit.taps)]
    return stepwise.forward(fit, absent)[0]


def _by_channel(
    gains: dict[Branch, float], fit: Fit, num_inputs: int, num_channels: int
) -> Float[np.ndarray, " channels"]:
    """A branch that was dropped counts only if it is an input, which comes before what beat it."""
    shares = np.zeros(num_channels)
    for branch, gain in gains.items():
        kept = any((branch.channels, branch.shift) == (e.channels, e.shift) for e in fit.taps)
        if kept or (branch.channel < num_inputs and not branch.shift):
            shares[list(branch.channels)] += gain / len(branch.channels)
    return np.array([decibels(min(share, 1)) for share in shares])
