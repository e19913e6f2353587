"""Any front end as a block. Its derivatives come from JAX, and it sees the user's own units."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from harmonium_jax._internal.pieces import cut
from harmonium_jax.discovery.blocks.base import PIECE, Block, Key, Places, Rows, Vector
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.data.intake import Signal
from harmonium_jax.discovery.data.records import Scaling, Segment
from harmonium_jax.discovery.structures.base import Context
from harmonium_jax.features import Chain, FrontEnd
from harmonium_jax.features.adapting import marking, measure_scale
from harmonium_jax.features.linear import Linear

_MOST_UNKNOWNS = 2_000  # Each is a row of the Jacobian.
_MOST_STATES = 64  # A longer memory is a buffer of past samples, and is not fitted.
_STEP = np.log(3)  # A parameter changes by at most about this in its own scale, at each step.
_DRAWS = 4  # Starts, of which all but the user's own are drawn about it.
_WORK = 40  # Passes over a signal that a small compiled loop is worth.
_IDLE = 1e-2  # The least damping, as a share of the mean. It holds a parameter with no effect yet.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ModuleBlock(Block):
    """`values` are how far the module's parameters have moved: the positive ones' logarithms, and
    the others in units of their first size. A start is the move of the module's own `init` state.

    `into` and `out_of` map to the module's input from the block's, and to the block's output from
    the module's, as matrices whose last column is a constant.
    """

    is_first = is_network = True
    takes_offset = False

    module: Any
    values: Vector
    state_sizes: Vector
    into: Float[np.ndarray, "own_inputs inputs_and_1"]
    out_of: Float[np.ndarray, "outputs own_outputs_and_1"]

    @classmethod
    def over(cls, module: FrontEnd, xs: list[Signal], scaling: Scaling) -> Self:
        """With the module's output as it comes."""
        into = np.column_stack([scaling.to_units, scaling.centre])
        x = jnp.asarray(_affine(into, max(xs, key=np.size)).T, float)
        module = measure_scale(_with_arrays(module), x[None])
        last, output = module.step(module.init(x.shape[1]), x[:PIECE])
        if output.ndim != 2 or len(output) != len(x[:PIECE]):
            raise ValueError(
                f"{type(module).__name__}.step gave shape {output.shape} for an input of shape "
                f"{x[:PIECE].shape}: return (state, an array of shape (samples, channels))."
            )
        sizes = np.abs([_flat_state(each)[0] for each in (module.init(x.shape[1]), last)])
        sizes = np.nan_to_num(sizes, posinf=0).max(axis=0)[
            : _MOST_STATES * (sizes.shape[1] <= _MOST_STATES)
        ]
        if (count := sum(leaf.size for _, leaf, _ in _trained(module))) > _MOST_UNKNOWNS:
            raise ValueError(
                f"{type(module).__name__} has {count} parameters, and discover trains at most "
                f"{_MOST_UNKNOWNS}: mark some with hj.features.HELD, or use hj.fit."
            )
        options: Any = {"into": into, "out_of": np.eye(output.shape[1], output.shape[1] + 1)}
        return cls(
            module=module, values=np.zeros(count), state_sizes=sizes + (sizes == 0), **options
        )

    @property
    def parameters(self) -> Vector:
        return self.values

    @property
    def start_size(self) -> int:
        return len(self.state_sizes)

    @property
    def has_memory(self) -> bool:
        return True

    @property
    def work(self) -> float:
        return _WORK

    @property
    def derivative_work(self) -> float:
        return 2 * self.work + 4 * (len(self.values) + self.start_size)

    @property
    def trained(self) -> Any:
        return _moved(self.module, jnp.asarray(self.values, float))

    def name(self, is_after_memory: bool, is_before_memory: bool) -> str:
        return type(self.module).__name__

    def with_parameters(self, values: Vector) -> Self:
        reach = _STEP * (1 + np.abs(self.values))
        return self.replace(values=values.clip(self.values - reach, self.values + reach))

    def damping(self, curvature: Vector) -> Vector:
        """Alike for all, since each is measured against its own size."""
        return curvature + _IDLE * curvature.sum() / max(len(curvature), 1)

    def run(self, x: Signal, key: Key) -> Signal:
        return _affine(self.out_of, self._simulate(x, key, 0)[0])

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        output, slopes = self._simulate(x, key, len(self.values) + self.start_size)
        slopes = np.tensordot(self.out_of[:, :-1], slopes, 1)
        indices = (
            places.start if places.parameters is None else np.r_[places.parameters, places.start]
        )
        rows = [Rows(indices, each[len(each) - len(indices) :]) for each in slopes]
        return _affine(self.out_of, output), rows

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Chain, Vector]:
        before, after = (Linear(m[:, :-1, None], m[:, -1]) for m in (self.into, self.out_of))
        level = self.run(rest[:, None], (-1, 0))[:, 0]
        return Chain(before, self.trained, after), level

    def describe(self) -> str:
        return type(self.module).__name__

    def estimates(self, doubts: Vector) -> Iterator[tuple[str, float, float]]:
        """Each parameter's name, value and standard error, given those of `values`."""
        errors = iter(doubts)
        for (path, first, kind), (_, now, _) in zip(
            *map(_trained, (self.module, self.trained)), strict=True
        ):
            units = np.abs(now) if kind == "positive" else np.broadcast_to(_unit(first), now.shape)
            name = f"{self.describe()}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
            for index, value in np.ndenumerate(now):
                yield (
                    name + str(list(index)) * bool(index),
                    float(value),
                    float(units[index] * next(errors)),
                )

    def _simulate(self, x: Signal, key: Key, count: int) -> tuple[Signal, np.ndarray]:
        """The module's output, and its derivatives by the first `count` unknowns."""
        unknowns: Any = self.values.astype(np.float32), self.start(key).astype(np.float32)
        sizes: Any = self.state_sizes.astype(np.float32)
        pieces = []
        piece: Any
        signal = np.pad(_affine(self.into, x), [(0, 0), (0, -x.shape[1] % PIECE)], "edge")
        carry = _begin(self.module, unknowns[0], unknowns[1], sizes, len(signal), count)
        for _, (piece,) in cut(PIECE, signal.T.astype(np.float32)):
            carry, outputs = _advance(self.module, unknowns[0], carry, piece)
            pieces.append(outputs)
        output, slopes = (
            np.concatenate(each, dtype=float)[: x.shape[1]] for each in zip(*pieces, strict=True)
        )
        return output.T, slopes.transpose(2, 1, 0)


def starts(
    module: FrontEnd, context: Context, scalings: tuple[Scaling, Scaling]
) -> Iterator[list[Cascade]]:
    """As the whole model, if it has as many channels as the output, and before a linear filter."""
    block, (_, scaling) = ModuleBlock.over(module, context.inputs, scalings[0]), scalings
    draws = (
        context.random.normal(size=(_DRAWS, len(block.values))) * (np.arange(_DRAWS) > 0)[:, None]
    )
    output = np.hstack(Cascade((block,)).signals(context.segments))
    if not np.isfinite(output).all():
        raise ValueError(
            f"{block.describe()} gives NaN or infinity on this input: start it from stable values. "
            "It sees the input in your own units."
        )
    if len(output) == len(scaling.centre):
        whole = block.replace(
            out_of=np.column_stack([scaling.from_units, -scaling.from_units @ scaling.centre])
        )
        yield [Cascade((whole.replace(values=_STEP / 2 * draw),)) for draw in draws]
    spread = np.where(output.std(axis=1) > 0, output.std(axis=1), 1)
    inner = block.replace(
        out_of=np.column_stack([np.diag(1 / spread), -output.mean(axis=1) / spread])
    )
    yield [context.with_best_filter(inner)]


def _affine(matrix: np.ndarray, x: Signal) -> Signal:
    return matrix[:, :-1] @ x + matrix[:, -1:]


def _with_arrays(module: Any) -> Any:
    """A Python float in a field is a parameter too. Going through the host moves it to the CPU."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(np.asarray(leaf), float) if _is_number(leaf) else leaf, module
    )


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _trained(module: Any) -> list[tuple[tuple, Array, str]]:
    leaves = [(p, leaf) for p, leaf in jax.tree.leaves_with_path(module) if _is_number(leaf)]
    return [(p, leaf, kind) for p, leaf in leaves if (kind := marking(module, p)) != "held"]


def _unit(leaf: Array) -> Array:
    size = jnp.abs(leaf).max(initial=0)
    return jnp.where(size > 0, size, 1)


def _moved(module: Any, values: Array) -> Any:
    moved, first = {}, 0
    for path, leaf, kind in _trained(module):
        change, first = values[first : first + leaf.size].reshape(leaf.shape), first + leaf.size
        moved[path] = leaf * jnp.exp(change) if kind == "positive" else leaf + _unit(leaf) * change
    return jax.tree.map_with_path(moved.get, module)


def _flat_state(state: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    moving, counters = eqx.partition(state, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(moving)
    return flat.astype(float), lambda flat: eqx.combine(unravel(flat), counters)


@eqx.filter_jit
def _begin(
    module: Any, values: Array, start: Array, sizes: Array, inputs: int, count: int
) -> tuple:
    """The first state, its derivatives in `count` directions, and those of the parameters."""

    def first(unknowns: Array) -> Array:
        flat = _flat_state(_moved(module, unknowns[: len(values)]).init(inputs))[0]
        return flat + sizes * unknowns[len(values) :] if len(start) else flat

    unknowns = jnp.concatenate([values, start]).astype(float)
    directions = jnp.eye(count, len(unknowns))
    flat, push = jax.linearize(first, unknowns)
    state = _flat_state(module.init(inputs))[1](flat)
    return state, jax.vmap(push)(directions), directions[:, : len(values)]


@eqx.filter_jit
def _advance(module: Any, values: Array, carry: tuple, x: Array) -> tuple:
    """Sample by sample, so that one infinite slope, as of a root at zero, spoils no later ones."""

    def advance(carry: tuple, sample: Array) -> tuple:
        state, tangents, directions = carry
        flat, to_state = _flat_state(state)

        def step(values: Array, flat: Array) -> tuple:
            state, output = _moved(module, values).step(to_state(flat), sample[None])
            return (_flat_state(state)[0], output[0]), state

        (_, output), push, state = jax.linearize(step, values.astype(float), flat, has_aux=True)
        pushed = jax.vmap(push)(directions, tangents)
        tangents, slopes = (jnp.where(jnp.isfinite(each), each, 0) for each in pushed)
        return (state, tangents, directions), (output, slopes)

    return jax.lax.scan(advance, carry, x.astype(float))
