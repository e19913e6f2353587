"""A chain's state space about a constant input, and its reduction."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from harmonium_jax.discovery.results import running
from harmonium_jax.features import Chain

_HOLD, _MOST_HOLDS = 4_096, 64  # Samples of constant input at a time, and the most times.
_SETTLED = 1e-4  # The slopes may change by this part of their size from one hold to the next.
_MARGIN = 1e-6  # A pole this near the unit circle is not reduced away.
_SLOW = 1.01  # Paths are sized by their gain at this z, where even a very slow one is moderate.


class System(NamedTuple):
    """`s[n + 1] = a s[n] + b x[n]` and `y[n] = c s[n] + d x[n]`."""

    a: Float[np.ndarray, "order order"]
    b: Float[np.ndarray, "order inputs"]
    c: Float[np.ndarray, "outputs order"]
    d: Float[np.ndarray, "outputs inputs"]


def linearize(chain: Chain, at: Float[np.ndarray, " inputs"]) -> System | None:
    """The input is held until the slopes settle, as an integrator's do. None if they never do."""
    x: Any = np.tile(at.astype(np.float32), (_HOLD, 1))
    state = last = None
    for hold in range(_MOST_HOLDS):
        state = running.run(chain, state, x)[0]
        if hold & (hold + 1):  # Twice as long each time, so that a slow change shows.
            continue
        slopes = [np.asarray(each, float) for each in _slopes(chain, state, x[0])]
        if not all(np.isfinite(each).all() for each in slopes):
            return None
        pairs = zip(slopes, last or slopes, strict=True)
        if last and all(np.linalg.norm(a - b) <= _SETTLED * np.linalg.norm(a) for a, b in pairs):
            return _connected(System(*slopes))
        last = slopes
    return None


@eqx.filter_jit
def _slopes(chain: Chain, state: PyTree, x: Array) -> tuple[Array, ...]:
    moving, counters = eqx.partition(state, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(moving)

    def step(flat: Array, x: Array) -> tuple[Array, Array]:
        state, output = chain.step(eqx.combine(unravel(flat), counters), x[None])
        return ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0].astype(x.dtype), output[0]

    (a, b), (c, d) = jax.jacfwd(step, (0, 1))(flat.astype(x.dtype), x)
    return a, b, c, d


def _connected(system: System) -> System:
    """Without the states that no input reaches, or that reach no output."""
    a, b, c, d = system
    keep = _reached(a != 0, b.any(axis=1)) & _reached(a.T != 0, c.any(axis=0))
    return System(a[np.ix_(keep, keep)], b[keep], c[:, keep], d)


def _reached(leads_to: np.ndarray, first: Any) -> np.ndarray:
    reached, newest = first.copy(), first
    while (newest := leads_to[:, newest].any(axis=1) & ~reached).any():
        reached |= newest
    return reached


def reduce(system: System, order: int) -> System:
    """Balanced reduction that keeps the steady gain (singular perturbation), and any integrator."""
    a, b, c, d = system
    if order >= len(a):
        return system
    a, turn, stable = scipy.linalg.schur(a, sort=lambda re, im: np.hypot(re, im) < 1 - _MARGIN)
    if (kept := order - (len(a) - stable)) < 0:
        raise ValueError(
            f"order is {order}, and the model has {len(a) - stable} integrators or unstable "
            "poles: pass at least that."
        )
    fast, slow, b, c = slice(stable), slice(stable, None), turn.T @ b, c @ turn
    if 0 < stable < len(a):  # Makes the two parts independent.
        block = scipy.linalg.solve_sylvester(a[fast, fast], -a[slow, slow], -a[fast, slow])
        b[fast] -= block @ b[slow]
        c[:, slow] += c[:, fast] @ block
    part = _balance(System(a[fast, fast], b[fast], c[:, fast], d))
    first, rest = slice(kept), slice(kept, None)
    whole = np.block([[part.a, part.b], [part.c, part.d]])
    dropped = np.zeros(len(whole), bool), np.zeros(whole.shape[1], bool)
    for mask in dropped:
        mask[: len(part.a)][rest] = True
    settled = np.linalg.solve(
        np.eye(dropped[0].sum()) - whole[np.ix_(*dropped)], whole[np.ix_(dropped[0], ~dropped[1])]
    )
    whole = (
        whole[np.ix_(~dropped[0], ~dropped[1])] + whole[np.ix_(~dropped[0], dropped[1])] @ settled
    )
    size = len(part.a[first])
    return System(
        scipy.linalg.block_diag(whole[:size, :size], a[slow, slow]),
        np.vstack([whole[:size, size:], b[slow]]),
        np.hstack([whole[size:, :size], c[:, slow]]),
        whole[size:, size:],
    )


def _balance(system: System) -> System:
    """The states in order of how much they carry from input to output, less those that carry none.

    Inputs and outputs count alike, whatever their units.
    """
    a, b, c, d = system
    if not len(a):
        return system

    def root(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        sizes = np.linalg.norm(c @ np.linalg.solve(_SLOW * np.eye(len(a)) - a, b), axis=0)
        b = b / np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh(scipy.linalg.solve_discrete_lyapunov(a, b @ b.T))
        return vectors * np.sqrt(np.maximum(values, 0))

    driven, seen = root(a, b, c), root(a.T, c.T, b.T)
    left, values, right = np.linalg.svd(seen.T @ driven)
    keep = values > _MARGIN * values[0]
    into, back = (
        (seen @ left[:, keep] / values[keep] ** 0.5).T,
        driven @ right[keep].T / values[keep] ** 0.5,
    )
    return System(into @ a @ back, into @ b, c @ back, d)
