"""Recursive filters by vector fitting in the time domain.

With `S` the states of some sections, it solves `y + c·S(y) ≈ w·S(x)` by least squares. The zeros
of `1 + c·S` are better poles, and repeating that is the Steiglitz-McBride iteration. It needs no
good start, and stays well conditioned at high orders.
"""

from typing import Any

import numpy as np
import scipy.fft

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import PRECISION, FilterBlock
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import PADDING, Segment
from harmonium_jax.discovery.estimation.budget import CALL, ELEMENT, PRODUCT, Budget
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.estimation.training import solve

_START_RIDGE = 1e-3  # A transient that has died away before the first scored sample stays small.
_RIDGE = 1e-12  # Relative to each column's energy: what a float64 factorisation needs.
_EMPTY, _RAISE = 1e-6, 100  # The energy granted to an empty column, and each failure's factor.
_SPECTRUM = 16_384  # The most samples from which the first poles are placed.
_HIGHEST, _APART = 3.0, 0.01  # In radians a sample. Poles stay below Nyquist's, and distinct.
_DAMPING = 0.3  # Of one first section. Several are sharper, so that they overlap less.


def spread_sections(residuals: list[Signal], count: int) -> sections.Sections:
    """Damped resonances where the residuals' power is."""
    size = min(max(residual.shape[1] for residual in residuals), _SPECTRUM)
    power = sum((np.abs(scipy.fft.rfft(each, size)) ** 2).sum(axis=0) for each in residuals)
    share = np.cumsum(power + 1e-30)
    bins = np.searchsorted(share, share[-1] * (np.arange(count) + 0.5) / count)
    angles = np.clip(
        2 * np.pi * (bins + np.arange(1, count + 1)) / size, 0, _HIGHEST - _APART * np.arange(count)
    )
    poles = np.exp(angles * (1j - _DAMPING / count**0.5))
    return sections.from_poles(np.r_[poles, poles.conj()])


def margin_for(segments: list[Segment]) -> float:
    """How near a pole may come to the unit circle. Slower than a segment, it could be anything."""
    return 1 / max(len(segment) - PADDING for segment in segments)


def fit_poles(
    segments: list[Segment],
    start: sections.Sections,
    budget: Budget,
    *,
    delay: int,
    num_taps: int = 1,
    integrators: int = 0,
    rounds: int = 4,
) -> Fit:
    """Moves the poles `rounds` times, and then solves for the weights and the initial states."""
    inputs, outputs = len(segments[0].x), len(segments[0].y)
    width = inputs * (num_taps + start.size + integrators) + 1 + integrators
    sizes: dict[str, Any] = {
        "num_inputs": inputs,
        "num_taps": num_taps,
        "delay": delay,
        "integrators": integrators,
        "margins": margin_for(segments),
    }
    start = sections.stabilize(start, sizes["margins"])
    block = FilterBlock(weights=np.zeros((outputs, width)), sections=start, **sizes)
    for _ in range(rounds if start.size else 0):
        reduced = np.zeros((start.size + 1,) * 2)
        for gram in _grams(block, segments, budget, with_output=True)[0]:
            cross = gram[:width, width:]
            reduced += gram[width:, width:] - cross.T @ _solve(gram[:width, :width], cross)
        matrix, vector = sections.state_space(block.sections)
        feedback = _solve(reduced[:-1, :-1], reduced[:-1, -1])
        poles = 1 + np.linalg.eigvals(matrix + np.outer(vector, feedback))
        block = block.replace(
            sections=sections.stabilize(sections.from_poles(poles), block.margins)
        )

    grams, projections = _grams(block, segments, budget, with_output=False)
    counted = sum(int(segment.training.sum()) for segment in segments) / outputs
    weights = []
    for gram in grams:
        own, products = gram[:-1, :-1], gram[:-1, -1]
        noise = max(gram[-1, -1] - products @ _solve(own, products), 0) / counted
        weights.append(_solve(own + PRECISION * noise * np.eye(width), products))
    whole = np.column_stack([-np.array(weights), np.ones(outputs)])
    starts = {
        key: np.einsum("osb,ob->os", each, whole).ravel() for key, each in projections.items()
    }
    return Fit.of(
        Cascade((block.replace(weights=np.array(weights), starts=starts),)), segments, budget
    )


def _grams(
    block: FilterBlock, segments: list[Segment], budget: Budget, with_output: bool
) -> tuple[np.ndarray, dict]:
    """For each output, the products of (basis, its own sections' states, itself), once each
    segment's transients are taken out. Also the transients' weights in each of those."""
    total, projections, order = 0.0, {}, block.order
    for segment in segments:
        shared = segment.whiten(np.vstack([block.transients(len(segment)), block.basis(segment.x)]))
        own = [sections.respond(each, segment.y) for each in block.sections] if with_output else []
        own_rows = segment.whiten(np.concatenate([*own, segment.y[None]])).swapaxes(0, 1)
        grams, weights, last_mask = [], [], None
        for rows, mask in zip(
            own_rows, segment.counted(segment.settled(block.lags[1])), strict=True
        ):
            if last_mask is None or (mask != last_mask).any():
                masked, last_mask = shared * mask, mask
                corner = masked @ masked.T
            cross = masked @ rows.T
            gram = np.block([[corner, cross], [cross.T, (rows * mask) @ rows.T]])
            rings = gram[:order, :order] + _START_RIDGE * max(
                gram[-1, -1] / len(segment), _RIDGE
            ) * np.eye(order)
            weights.append(_solve(rings, gram[:order, order:]))
            grams.append(gram[order:, order:] - gram[order:, :order] @ weights[-1])
        total += np.array(grams) * (segment.burn_in is None)
        projections[segment.key] = np.array(weights)
        count = len(shared) + own_rows[:, :, 0].size
        budget.spend(
            CALL * (4 + order) + len(segment) * count * (ELEMENT + PRODUCT * len(shared) / 2)
        )
    return np.asarray(total), projections


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With as little ridge as lets the factorisation through."""
    diagonal, ridge = np.abs(gram.diagonal()), _RIDGE
    while True:
        try:
            return solve(gram + np.diag(ridge * (diagonal + _EMPTY) + 1e-30), right)
        except np.linalg.LinAlgError:
            ridge *= _RAISE
