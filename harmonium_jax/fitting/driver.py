"""Training a front end, a filter's settings or a detector through the adaptive filter."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from harmonium_jax._internal.checks import (
    MAX_WINDOW_SIZE,
    as_signal,
    check_integer,
    check_range,
    check_same_length,
)
from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.features import BoucWen
from harmonium_jax.features.adapting import measure_scale
from harmonium_jax.fitting import losses, marquardt, parameters
from harmonium_jax.fitting.loop import DEFAULT_OPTIMIZER, minimize, optax_iterates
from harmonium_jax.model import Harmonium, identify

_MARQUARDT = "levenberg_marquardt"


def fit(
    model: Harmonium,
    x: ArrayLike,
    y: ArrayLike,
    *,
    train: str | Sequence[str] = ("features", "filter"),
    optimizer: optax.GradientTransformation | optax.MultiSteps | str | None = None,
    steps: int = 40,
    method: Literal["adaptive", "least_squares", "identify"] | None = None,
    max_bands: int = 32,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    validation: float = 0.0,
    patience: int = 10,
) -> tuple[Harmonium, Any]:
    """Trains the arrays of a model to lower `10 log10(Σ error² / Σ y²)`.

    The band filters are not among those arrays: run `identify` with the result to get them.
    Bounded settings stay within their bounds, and one that starts on a bound (a forgetting of 1,
    a noise of 0) stays there.

    Args:
        model: Where training starts. It is not changed.
        x: The input, (samples,) or (samples, channels), after a batch axis if `y` has one.
        y: The target, (samples,) or (batch, samples). Each element of a batch has its own band
            filters, and the loss is the mean of their decibels. NaN or a mask marks a missing
            sample, here or in `x`.
        train: Any of "features", "filter" and "detector", or names inside them, such as
            "filter.forgetting". A Python float is trained only if it is named.
        optimizer: Any Optax optimiser. The default is L-BFGS with a line search.
            "levenberg_marquardt" needs far fewer steps, each of which costs about one pass for
            each parameter. It trains only the front end, with the "least_squares" method.
        steps: The most updates to make. A line search stops sooner once it gains no more.
        method: How the error is measured.
            "adaptive", the default: the adaptive filter's error before each update, over the
            second half, on a sample of bands whose map is found once and then held.
            "least_squares": the same bands, but with the best fixed filter. It is several times
            cheaper, suits a system that does not change, and trains only the front end.
            "identify": the error of `identify` itself over the second half. It costs the most,
            and is the default if the detector is trained, or if samples are missing.
        max_bands: The size of the sample of bands. Loud bands are picked first.
        devices: Divides a batch among these devices, as `sharded_vmap` does.
        progress: Shows a bar on standard error.
        validation: The fraction at the end of each signal to set aside, such as 0.2. Training does
            not see it. With "least_squares", it is scored with the rest's filters, frozen.
        patience: With `validation`, how many steps may fail to lower its loss before training ends.

    Returns:
        The model with the lowest loss that was met, and the loss before each step, in decibels.
        With `validation`, the model with the lowest validation loss, and a dict of the "training"
        and the "validation" losses, which `hj.plot.training_curves` draws.

    Example:
        >>> x = np.random.default_rng(0).normal(size=2000)
        >>> y = np.clip(x, -1, 1)
        >>> curve = hj.features.Wiener(num_taps=1)
        >>> model = hj.Harmonium(4, 4, 1, features=curve, detector=hj.detectors.Fixed())
        >>> model, losses = hj.fit(model, x, y, method="least_squares", progress=False)
        >>> bool(losses[-1] < losses[0] - 20)
        True
    """
    if not isinstance(model, Harmonium):
        raise TypeError(f"model is a {type(model).__name__}: pass a Harmonium.")
    optimizer = _check_optimizer(optimizer)
    if is_traced(model, x, y):
        raise TypeError(
            "fit cannot run under a JAX transformation: differentiate identify instead."
        )
    steps = check_integer(steps, "steps", 1, 10**9)
    max_bands = check_integer(max_bands, "max_bands", 1, MAX_WINDOW_SIZE)
    patience = check_integer(patience, "patience", 1, 10**9)
    check_range(validation, "validation", 0, 0.9)
    if optimizer is None and (method not in (None, "least_squares") or devices is not None):
        raise ValueError(
            f"optimizer={_MARQUARDT!r} works on one device, with method='least_squares': "
            "leave method and devices out."
        )
    method = "least_squares" if optimizer is None else method
    inputs, targets = _as_batch(x, y)
    known = np.isfinite(inputs).all(axis=2) & np.isfinite(targets)
    names = (train,) if isinstance(train, str) else tuple(train)
    chosen, names = _choose_method(method, names, has_gaps=not known.all())
    held = _first_held(model, inputs.shape[1], validation)
    _check_length(model, inputs[:, :held], chosen)
    _check_known(known, held)

    model, filled = parameters.with_named_floats(model, names), _fill(inputs)
    if model.features is not None and any(name.startswith("features") for name in names):
        model = eqx.tree_at(lambda m: m.features, model, measure_scale(model.features, filled))
    start = parameters.select(model, names)
    data: Any = targets
    if chosen != "identify":
        pairs = zip(inputs, targets, strict=True)
        bands = [losses.sample_bands(model, *pair, max_bands, held) for pair in pairs]
        data = jax.tree.map(lambda *leaves: jnp.stack(leaves), *bands)
    loss = losses.Loss(inputs, data, chosen, None if devices is None else tuple(devices))
    validate = None
    if held is not None:
        loss, later = loss.split(held, model.hop_size)
        validate = functools.partial(_validate, later, model)
    if optimizer is None:
        iterates = marquardt.iterates(loss, model, start)
    else:
        iterates = optax_iterates(loss, model, start, optimizer)
    best, curve, scores = minimize(iterates, steps, progress, validate, patience)
    model = parameters.apply(best, model)
    if isinstance(model.features, BoucWen) and {"features", "features.alpha"} & set(names):
        if not known.all():
            guesses = [
                identify(model, *pair).estimate for pair in zip(inputs, targets, strict=True)
            ]
            targets = jnp.where(known, targets, jnp.stack(guesses))
        model = _match_alpha(model, model.features, filled[:, :held], targets[:, :held])
    if held is None:
        return model, jnp.array(curve)
    return model, {"training": jnp.array(curve), "validation": jnp.array(scores)}


def _validate(loss: losses.Loss, model: Harmonium, values: Any) -> float:
    return float(marquardt.evaluate(loss, model, values))


def _check_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    """None stands for Levenberg-Marquardt."""
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if optimizer is None or isinstance(optimizer, optax.GradientTransformation):
        return optimizer or DEFAULT_OPTIMIZER
    if optimizer != _MARQUARDT:
        raise TypeError(
            f"optimizer={optimizer!r} is no optimiser: pass one, as optax.adam(0.01) or "
            f"{_MARQUARDT!r}."
        )
    return None


def _first_held(model: Harmonium, length: int, validation: float) -> int | None:
    if not validation:
        return None
    if length * validation < (needed := 2 * model.window_size + model.hop_size):
        raise ValueError(
            f"validation={validation:g} sets aside {int(length * validation)} samples, and this "
            f"model needs {needed}: raise it, or pass a longer signal."
        )
    return int(length * (1 - validation)) // model.hop_size * model.hop_size


def _choose_method(
    method: str | None, names: tuple[str, ...], has_gaps: bool
) -> tuple[str, tuple[str, ...]]:
    """Also returns those of the names that the method can train."""
    detector = any(str(name).startswith("detector") for name in names)
    method = method or ("identify" if detector or has_gaps else "adaptive")
    if method not in losses.METHODS:
        raise ValueError(f"method={method!r} is unknown: choose from {', '.join(losses.METHODS)}.")
    if detector and method != "identify":
        raise ValueError(f"method={method!r} holds the map, so cannot train the detector: omit it.")
    if has_gaps and method != "identify":
        raise ValueError(
            f"x or y holds NaN or infinity, which method={method!r} cannot skip: cut those "
            "samples out, fill them, or use method='identify' with an Optax optimiser."
        )
    if method == "least_squares":
        names = tuple(name for name in names if name != "filter")
        if not names or any(str(name).startswith("filter.") for name in names):
            raise ValueError("method='least_squares' cannot train the filter's settings: omit it.")
    return method, tuple(map(str, names))


def _as_batch(
    x: Any, y: Any
) -> tuple[Float[Array, "batch samples channels"], Float[Array, "batch samples"]]:
    batched = bool(np.iterable(y)) and len(y) > 0 and np.ndim(y[0]) > 0
    if batched and (not bool(np.iterable(x)) or len(x) != len(y) or len(y[0]) == 1):
        raise ValueError(
            f"y reads as a batch of {len(y)} signals of {len(y[0])} samples, and x does not match: "
            "pass y as (samples,), or both with the batch axis first."
        )
    inputs = [as_signal(signal, "x") for signal in (x if batched else [x])]
    targets = [as_signal(signal, "y", channels=False) for signal in (y if batched else [y])]
    if len({signal.shape for signal in inputs}) > 1:
        raise ValueError("x holds signals of unequal shapes: cut them to a common length.")
    for signal, target in zip(inputs, targets, strict=True):
        check_same_length(signal, target, "x", "y")
    stacked = np.stack(inputs)
    return jnp.asarray(stacked.reshape(*stacked.shape[:2], -1)), jnp.asarray(np.stack(targets))


def _check_known(known: Bool[np.ndarray, "batch samples"], held: int | None) -> None:
    scored = [known[:, (held or known.shape[1]) // 2 : held], known[:, held:]]
    if not all(part.any(axis=1).all() for part in scored):
        raise ValueError(
            "x holds NaN, or y does, all through a part that is scored (the second half, or the "
            "validation): cut that part off."
        )


def _fill(x: Float[Array, "batch samples channels"]) -> Float[Array, "batch samples channels"]:
    return jnp.asarray(np.where(np.isfinite(x), x, np.ma.masked_invalid(x).mean(1, keepdims=True)))


def _check_length(model: Harmonium, x: Float[Array, "batch samples channels"], method: str) -> None:
    frames = 2 * losses.first_full_frame(model) + 2
    if method == "least_squares":  # With fewer frames than taps, any front end fits exactly.
        slots = len(eqx.filter_eval_shape(Harmonium.init, model, x.shape[2]).lanes.sources)
        frames += slots * model.num_stages
    if x.shape[1] < (needed := frames * model.filterbank.hop_size):
        raise ValueError(
            f"x has {x.shape[1]} samples, and this model needs at least {needed}: "
            "pass a longer signal, or lower num_stages."
        )


def _match_alpha(
    model: Harmonium,
    hysteresis: BoucWen,
    x: Float[Array, "batch samples channels"],
    y: Float[Array, "batch samples"],
) -> Harmonium:
    """Scales `s` so that the target is a filtered `μ x - s`, where the data says that it is one."""
    gains = []
    for signal, target in zip(x, y, strict=True):
        products = np.array(losses.compare_channels(model, signal, target), np.float64)
        count = signal.shape[1]
        direct, state = products.diagonal().reshape(2, count).sum(axis=1)
        cross = products.diagonal(count).sum()
        if cross**2 > 0.5 * direct * state:
            gains.append(cross / direct)
    if not gains or hysteresis.mu == 0:
        return model
    alpha = -hysteresis.mu * hysteresis.alpha * float(np.median(gains))
    return eqx.tree_at(lambda m: m.features.alpha, model, alpha)
