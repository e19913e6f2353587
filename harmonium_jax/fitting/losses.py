"""What `fit` minimises: the modelling error in decibels, measured in one of three ways."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from harmonium_jax._internal.numerics import SILENCE, power
from harmonium_jax._internal.scan import scan_hops
from harmonium_jax.detectors import Fixed
from harmonium_jax.detectors.selection import gather
from harmonium_jax.features import running
from harmonium_jax.fitting.least_squares import compare_filters, residual_energy
from harmonium_jax.model import Harmonium, identify
from harmonium_jax.model.bands import filtering
from harmonium_jax.sharding import sharded_vmap


class Bands(NamedTuple):
    """A sample of bands with their map. A band's weight is how many bands it stands for."""

    target: Complex[Array, "frames bands"]
    weights: Float[Array, " bands"]
    sources: Int[Array, "sources bands"]
    gates: Float[Array, "stages sources bands"]
    live: Float[Array, "sources bands"]


class Loss(eqx.Module):
    """The mean over a batch. `targets` holds signals for "identify", and otherwise `Bands`.

    With `held`, it is the validation loss: that of the samples from this one on.
    """

    x: Float[Array, "batch samples channels"]
    targets: Any
    method: str = eqx.field(static=True)
    devices: tuple[Any, ...] | None = eqx.field(static=True)
    held: int | None = eqx.field(static=True, default=None)

    def split(self, held: int, hop_size: int) -> tuple["Loss", "Loss"]:
        """The training loss, which sees nothing from sample `held` on, and the validation loss."""
        if self.method == "identify":
            early = self.targets[:, :held]
        else:
            early = self.targets._replace(target=self.targets.target[:, : held // hop_size])
        training = Loss(self.x[:, :held], early, self.method, self.devices)
        return training, Loss(self.x, self.targets, self.method, self.devices, held)

    def __call__(self, model: Harmonium) -> Float[Array, ""]:
        loss = functools.partial(METHODS[self.method], held=self.held)
        if self.devices is not None:
            batched = sharded_vmap(loss, (None, 0, 0), devices=self.devices)
        elif len(self.x) > 1:
            batched = eqx.filter_vmap(loss, in_axes=(None, 0, 0))
        else:
            return loss(model, *jax.tree.map(lambda leaf: leaf[0], (self.x, self.targets)))
        return batched(model, self.x, self.targets).mean()


def sample_bands(
    model: Harmonium,
    x: Float[Array, "samples channels"],
    y: Float[Array, " samples"],
    count: int,
    held: int | None = None,
) -> Bands:
    """Picks bands in proportion to their amplitude, and asks the detector for their sources."""
    target = _analyze(model, y)
    energy = np.asarray(power(target).sum(axis=0), np.float64)
    bands, weights = _systematic_sample(np.sqrt(energy), count)
    fixed = isinstance(model.detector, Fixed)
    state = model.init(x.shape[1]) if fixed else identify(model, x[:held], y[:held]).state
    sources, gates, live = (
        np.array(leaf)[..., bands]
        for leaf in (state.lanes.sources, state.lanes.gates, state.lanes.live)
    )
    if not fixed and model.features is not None:
        num_channels = running.count_channels(model.features, x.shape[1])
        for index, band in enumerate(bands):
            extra = range(x.shape[1], num_channels)
            _admit(sources[:, index], gates[..., index], band, extra, 2 * len(energy))
    return Bands(target[:, bands], *map(jnp.asarray, (weights, sources, gates, live)))


@eqx.filter_jit
def compare_channels(
    model: Harmonium, x: Float[Array, "samples channels"], y: Float[Array, " samples"]
) -> Float[Array, "all_channels all_channels"]:
    """Inner products of the linear filters that best lead from each channel to the target."""
    spectra, target = _analyze(model, running.from_rest(model.features, x)), _analyze(model, y)
    products = jax.lax.map(
        lambda band: compare_filters(band[0], band[1], model.num_stages),
        (spectra.T, target.T),
        batch_size=32,
    )
    return products.sum(axis=0)


def first_full_frame(model: Harmonium) -> int:
    """The first frame whose sources, at every lag, lie wholly inside the signal."""
    return model.num_stages - 1 + model.filterbank.latency // model.filterbank.hop_size


def band_sources(
    model: Harmonium, x: Array, bands: Bands
) -> Complex[Array, "frames sources bands"]:
    sources = gather(_analyze(model, running.from_rest(model.features, x)), bands.sources)
    return sources * bands.live[None].astype(sources.dtype)


def _adaptive(model: Harmonium, x: Array, bands: Bands, held: int | None) -> Float[Array, ""]:
    def step(filters: Any, frame: tuple[Array, Array]) -> tuple[Any, Array]:
        return filtering.advance(model.filter, filters, *frame)[:2]

    filters = filtering.init(model.filter, bands.sources, bands.gates)._replace(live=bands.live)
    _, estimate = scan_hops(
        step, filters, (_analyze(model, running.from_rest(model.features, x)), bands.target)
    )
    start = held // model.hop_size if held else len(estimate) // 2
    return _weighted_decibels(power(bands.target - estimate)[start:].sum(axis=0), bands, start)


def _least_squares(model: Harmonium, x: Array, bands: Bands, held: int | None) -> Float[Array, ""]:
    start, first_held = first_full_frame(model), held and held // model.hop_size
    error = jax.vmap(lambda x, y: residual_energy(x, y, model.num_stages, start, first_held))(
        band_sources(model, x, bands).T, bands.target.T
    )
    return _weighted_decibels(error, bands, first_held or start)


def _identify(model: Harmonium, x: Array, y: Array, held: int | None) -> Float[Array, ""]:
    # The last frames run past the end of the target.
    end = len(y) - model.latency - len(y) % model.filterbank.hop_size
    counted = slice(held or end // 2, end)
    error = identify(model, x, y).error
    known = jnp.where(jnp.isfinite(y) & jnp.isfinite(x).all(axis=1), y, 0)
    return _decibels(jnp.sum(error[counted] ** 2), jnp.sum(known[counted] ** 2))


METHODS: dict[str, Callable[..., Array]] = {
    "adaptive": _adaptive,
    "least_squares": _least_squares,
    "identify": _identify,
}


def _analyze(model: Harmonium, signal: Array) -> Complex[Array, "frames ... bands"]:
    """The frames that end inside the signal."""
    bank = model.filterbank
    whole_hops = signal[: len(signal) - len(signal) % bank.hop_size]
    return bank.analyze_step(bank.init(*signal.shape[1:]), whole_hops)[1]


def _weighted_decibels(error: Float[Array, " bands"], bands: Bands, start: int) -> Float[Array, ""]:
    target = power(bands.target[start:]).sum(axis=0)
    return _decibels((bands.weights * error).sum(), (bands.weights * target).sum())


def _decibels(error: Float[Array, ""], target: Float[Array, ""]) -> Float[Array, ""]:
    return 10 * (jnp.log10(error + SILENCE) - jnp.log10(target + SILENCE))


def _systematic_sample(sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` distinct indices, evenly spread over the sizes, and the inverse of their chances."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), np.ones(len(sizes))
    sizes = sizes + 1e-3 * sizes.mean() + SILENCE
    certain = np.zeros(len(sizes), bool)
    while True:
        chances = np.where(certain, 1, sizes * (count - certain.sum()) / sizes[~certain].sum())
        if chances.max() <= 1:
            break
        certain |= chances > 1
    chosen = np.searchsorted(np.cumsum(chances), np.arange(count) + 0.5)
    return chosen, 1 / chances[chosen]


def _admit(sources: np.ndarray, gates: np.ndarray, band: int, channels: range, bins: int) -> None:
    """Gives each of the channels a slot in one band, in place.

    A detector may drop an untrained front end as useless, and then no gradient would reach it.
    """
    for channel in channels:
        owners = sources // bins
        spare = np.bincount(owners)[owners] > 1
        if channel not in owners and spare.any():
            slot = np.where(spare, gates.sum(axis=0), np.inf).argmin()
            sources[slot], gates[:, slot] = channel * bins + band, 1
