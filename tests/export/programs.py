"""Small random programs of the operations that the export accepts, with random parameters.

python -m tests.export.programs FIRST LAST   compares those of these seeds in C and in JAX.

The numbers that pass from one operation to the next are small and whole, or not finite. So both
sides compute them exactly, and no comparison or index turns on a rounding error. An operation that
rounds only gives an output.
"""

import functools
import math
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import harmonium_jax as hj
from benchmarks.compiled import SANITIZERS, Compiled

FLOAT, COMPLEX, BOOL = ["float32"], ["complex64"], ["bool"]
WHOLE = ["int32", "int32", "uint32", "int8", "uint8", "int16", "uint16"]
REAL = 6 * FLOAT + WHOLE
NUMBERS = REAL + 3 * COMPLEX
ANY = NUMBERS + 2 * BOOL
INPUTS, STEPS, LENGTH = 24, 6, 5
EXACT, ROUNDING = [], []


def exact(function):
    EXACT.append(function)
    return function


def rounding(function):
    ROUNDING.append(function)
    return function


class Draw:
    """Draws while it is traced. Operands come from the values so far, most often the latest."""

    def __init__(self, seed, values, depth=0):
        self.random, self.values, self.depth = np.random.default_rng(seed), list(values), depth

    def number(self, low, high):
        return int(self.random.integers(low, high + 1))

    def pick(self, options):
        return options[self.number(0, len(options) - 1)]

    def flag(self):
        return self.pick([False, True])

    def some(self, count):
        return tuple(axis for axis in range(count) if self.flag())

    def order(self, count):
        return tuple(self.random.permutation(count).tolist())

    def shape(self, rank):
        return tuple(self.pick([1, 2, 3, 4, 5, 9, 19][: 8 - rank]) for _ in range(rank))

    def array(self, kinds=ANY, shape=None, rank=0, finite=False):
        x = self.values[-min(int(self.random.geometric(0.5)), len(self.values))]
        x = x if x.size else jnp.append(x, self.values[0].ravel()[0].astype(x.dtype))
        if shape is None and (x.ndim < rank or x.size > 100 or self.number(0, 3) == 0):
            shape = self.shape(self.number(rank, 3))
        dtype = x.dtype.name if x.dtype.name in kinds and self.flag() else self.pick(kinds)
        return cast(bounded(x) if finite else x, dtype, x.shape if shape is None else shape)

    def like(self, x, shape=None):
        return self.array([x.dtype.name], x.shape if shape is None else shape)

    def fraction(self, kinds=FLOAT, shape=None, rank=0):
        """Finite, and away from zero and from the branch cuts."""
        x = self.array(kinds, shape, rank, finite=True)
        return x / 4 + (0.125 + 0.125j if jnp.iscomplexobj(x) else 0.125)

    def apply(self, operation):
        self.values += jax.tree.leaves(operation(self))

    def body(self, *results):
        """A function of any values, whose results are shaped like these."""
        seed, outer = self.number(0, 2**30), list(self.values)

        def body(*values):
            inner = Draw(seed, [*outer, *jax.tree.leaves(values)], self.depth + 1)
            for _ in range(inner.number(0, 2) * (self.depth < 2)):
                inner.apply(inner.pick(EXACT))
            return [inner.like(each) for each in results]

        return body


def cast(x, dtype, shape):
    x = x if x.shape == shape else jnp.resize(x, shape)
    if x.dtype == dtype:
        return x
    x = x.real - x.imag if jnp.iscomplexobj(x) else x
    if dtype == "complex64":  # JAX leaves open what a complex infinity does.
        x = bounded(x.astype(float))
        return lax.complex(x, jnp.flip(x) - 1)
    return bounded(x.astype(dtype)) if dtype == "float32" else x.astype(dtype)


def bounded(x):
    return small(jnp.where(jnp.isfinite(x), x, 3) if x.dtype == "float32" else x)


def small(x):
    if jnp.iscomplexobj(x):
        return lax.complex(small(x.real), small(x.imag))
    return lax.rem(x, np.float32(7)) if x.dtype == "float32" else x


@exact
def unary(d):
    options = [(lax.neg, NUMBERS), (lax.sign, REAL), (lax.bitwise_not, WHOLE + BOOL)]
    options += [(lax.abs, [*FLOAT, "int8", "int32"]), (lax.is_finite, FLOAT), (jnp.conj, COMPLEX)]
    options += [(lax.square, NUMBERS), (lambda x: lax.integer_pow(x, d.number(0, 3)), NUMBERS)]
    options += [(lax.stop_gradient, ANY), (lax.optimization_barrier, ANY), (jnp.copy, ANY)]
    function, kinds = d.pick(options)
    return small(function(d.array(kinds)))


@exact
def to_whole(d):
    ways = [functools.partial(lax.round, rounding_method=each) for each in lax.RoundingMethod]
    return d.pick([lax.floor, lax.ceil, *ways])(d.array(FLOAT) / 2)


@exact
def binary(d):
    options = [("add sub mul", NUMBERS), ("max min lt le gt ge", REAL + BOOL), ("eq ne", ANY)]
    options += [("rem", REAL), ("bitwise_and bitwise_or bitwise_xor", WHOLE + BOOL)]
    options += [("div shift_left shift_right_logical shift_right_arithmetic", WHOLE)]
    names, kinds = d.pick(options)
    x = d.array(kinds)
    other = d.like(x, d.pick([(), x.shape, tuple(d.pick([1, n]) for n in x.shape)]))
    return small(getattr(lax, d.pick(names.split()))(*d.pick([(x, other), (other, x)])))


@exact
def convert(d):
    x, kind = d.array(REAL + BOOL), d.pick(REAL + BOOL)
    return small(lax.convert_element_type(x * 99 if x.dtype == "float32" else x, kind))


@exact
def bits(d):
    old, new = d.pick([("float32", "int32"), ("float32", "uint32"), ("int8", "uint8")])
    x = d.array([old], finite=True)
    x = lax.bitcast_convert_type(jnp.where(x == 0, 1, x), new)
    return x, lax.bitcast_convert_type(x, old)


@exact
def choose(d):
    x, count = d.array(), d.number(1, 3)
    which = d.array(BOOL if count == 2 else WHOLE, d.pick([(), x.shape]))
    return lax.select_n(which if count == 2 else which % count, *map(d.like, [x] * count))


@exact
def clamp(d):
    x = d.array(REAL)
    return lax.clamp(d.like(x, d.pick([(), x.shape])), x, d.like(x, d.pick([(), x.shape])))


@exact
def rearrange(d):
    x = d.array()
    x = lax.rev(lax.transpose(x, d.order(x.ndim)), d.some(x.ndim))
    shape = d.pick(
        [x.shape[::-1], (x.size,), (1, *x.shape), (*x.shape[2:], math.prod(x.shape[:2]))]
    )
    return jnp.squeeze(lax.reshape(x, shape, d.pick([None, d.order(x.ndim)])))


@exact
def broadcast(d):
    x = d.array(shape=d.shape(d.number(0, 2)))
    axes = sorted(d.order(3)[: x.ndim])
    sizes = dict(zip(axes, x.shape, strict=True))
    shape = [sizes[axis] if sizes.get(axis, 1) > 1 else d.number(1, 3) for axis in range(3)]
    return lax.broadcast_in_dim(x, shape, axes)


@exact
def cut(d):
    x = d.array(rank=1)
    starts = [d.number(0, n // 2) for n in x.shape]
    limits = [d.number(max(start, n - 2), n) for start, n in zip(starts, x.shape, strict=True)]
    return lax.slice(x, starts, limits, [d.number(1, 3) for _ in starts])


@exact
def join(d):
    x = d.array(rank=1)
    axis = d.number(0, x.ndim - 1)
    return d.pick([
        lambda: jnp.concatenate([*jnp.split(x, [d.number(0, 1)], axis)[::-1], d.like(x)], axis),
        lambda: jnp.stack(jnp.unstack(x, axis=axis)[::-1], d.number(0, x.ndim - 1)),
        lambda: jnp.tile(x, [d.number(1, 2) for _ in x.shape]),
    ])()  # fmt: skip


@exact
def pad(d):
    x = d.array()
    margins = [(d.number(-(n // 2), 2), d.number(-(n // 2), 2), d.pick([0, 0, 1])) for n in x.shape]
    return lax.pad(x, d.like(x, ()), margins)


@exact
def window(d):
    x, kind = d.array(rank=1), d.pick(WHOLE)
    starts, sizes = list(d.array([kind], (x.ndim,))), [d.number(1, n) for n in x.shape]
    if d.flag():
        return lax.dynamic_slice(x, starts, sizes)
    return lax.dynamic_update_slice(x, d.like(x, tuple(sizes)), starts)


def indexing(d, x):
    """Indices, the sizes and shape of what they select, and the numbers that say so."""
    *axes, last = d.order(x.ndim)
    batch = tuple(axes[: d.number(0, 1)])
    indexed = (last, *(axis for axis in axes[len(batch) :] if d.flag()))
    dropped = tuple(sorted(axis for axis in indexed if d.flag()))
    sizes = [1 if axis in batch + dropped else d.number(1, n) for axis, n in enumerate(x.shape)]
    outer = [d.number(1, 3) for _ in range(d.number(0, 1))] + [x.shape[axis] for axis in batch]
    inner = [n for axis, n in enumerate(sizes) if axis not in batch + dropped]
    places = tuple(sorted(d.order(len(outer + inner))[: len(inner)]))
    indices = d.array(WHOLE, (*outer, len(indexed)))
    numbers = places, dropped, indexed, batch, (len(outer) - 1,) * len(batch)
    shape = [(inner if axis in places else outer).pop(0) for axis in range(len(outer + inner))]
    return d.pick([indices, indices % 3]), sizes, tuple(shape), numbers


@exact
def gather(d):
    indices, sizes, _, numbers = indexing(d, x := d.array(rank=1))
    fill = d.pick([None, 1]) if x.dtype != "complex64" else 1 + 2j
    options = {"mode": d.pick(["clip", "fill"]), "fill_value": fill}
    return lax.gather(x, indices, lax.GatherDimensionNumbers(*numbers), sizes, **options)


@exact
def scatter(d):
    options = [(lax.scatter, ANY), (lax.scatter_add, NUMBERS), (lax.scatter_sub, REAL)]
    options += [(lax.scatter_mul, REAL), (lax.scatter_min, REAL + BOOL), (lax.scatter_max, REAL)]
    function, kinds = d.pick(options)
    indices, _, shape, numbers = indexing(d, x := d.array(kinds, rank=1))
    # JAX leaves open which of two writes to one entry lasts.
    new = jnp.full(shape, d.like(x, ())) if function is lax.scatter else d.like(x, shape)
    numbers, mode = lax.ScatterDimensionNumbers(*numbers), d.pick(["clip", "drop"])
    return small(function(x, indices, new, numbers, mode=mode))


def factors(x):
    return jnp.sign(x) if x.dtype == "float32" else x


@exact
def reduce(d):
    options = [("sum", NUMBERS), ("prod max min", REAL), ("and or xor max min", WHOLE + BOOL)]
    names, kinds = d.pick(options)
    x, name = d.array(kinds), d.pick(names.split())
    x = x[:0] if x.ndim and d.number(0, 5) == 0 else x
    return small(
        getattr(lax, f"reduce_{name}")(factors(x) if name == "prod" else x, d.some(x.ndim))
    )


@exact
def accumulate(d):
    name = d.pick(["cumsum", "cumprod", "cummax", "cummin"])
    x = d.array(NUMBERS if name == "cumsum" else REAL, rank=1)
    x = factors(x) if name == "cumprod" else x
    return small(getattr(lax, name)(x, d.number(0, x.ndim - 1), d.flag()))


@exact
def order(d):
    x = d.array(REAL + BOOL, rank=1)
    axis = d.number(0, x.ndim - 1)
    # Where NaN and minus zero rank in `top_k` differs from one JAX to the next.
    plain = jnp.where(jnp.isnan(x) | (x == 0), jnp.ones_like(x), x)
    return d.pick([
        lambda: lax.sort([x, d.array(REAL, x.shape), d.like(x)], axis, True, d.number(1, 2)),
        lambda: d.pick([lax.argmax, lax.argmin])(x, axis, d.pick(["int32", "uint32", "int16"])),
        lambda: lax.top_k(plain, d.number(1, x.shape[-1])),
        lambda: jnp.searchsorted(jnp.sort(x.ravel()), d.like(x), d.pick(["left", "right"])),
    ])()  # fmt: skip


def product_types(d, kinds):
    kind = d.pick(kinds)
    wider = {"int8": "int32", "uint8": "uint32", "int16": "int32"}.get(kind, kind)
    return [kind], {"preferred_element_type": d.pick([None, wider]), "precision": "highest"}


@exact
def dot(d):
    batch, summed, *frees = (d.shape(d.number(0, most)) for most in (1, 2, 1, 1))
    (kinds, options), operands, numbers = product_types(d, ANY), [], []
    for free in frees:
        shape = tuple(min(n, 3) for n in batch + free) + summed
        axes = d.order(len(shape))
        operands.append(d.array(kinds, shape).transpose(np.argsort(axes)))
        numbers.append((axes[len(batch + free) :], axes[: len(batch)]))
    return small(lax.dot_general(*operands, tuple(zip(*numbers, strict=True)), **options))


@exact
def convolve(d):
    rank, groups, channels = d.number(1, 2), d.number(1, 2), d.number(1, 2)
    kinds, options = product_types(d, [*FLOAT, *FLOAT, *COMPLEX, "int8"])
    specs = [d.order(rank + 2) for _ in range(3)]
    shapes = (d.number(1, 2), groups * channels, *[5] * rank), (2 * groups, channels, *[2] * rank)
    x, kernel = (
        d.array(kinds, shape, finite=True).transpose(np.argsort(spec))
        for shape, spec in zip(shapes, specs, strict=False)
    )
    strides, *dilations = ([d.number(1, 2) for _ in range(rank)] for _ in range(3))
    padding = [(d.number(-1, 2), d.number(-1, 2)) for _ in range(rank)]
    numbers = lax.ConvDimensionNumbers(*specs)
    return small(
        lax.conv_general_dilated(
            x, kernel, strides, padding, *dilations, numbers, groups, **options
        )
    )


@exact
def branch(d):
    results = d.array(), d.array()
    branches = [d.body(*results) for _ in range(d.number(2, 3))]
    if d.number(0, 3) == 0:
        return lax.platform_dependent(*results, cpu=branches[0], default=branches[1])
    return lax.switch(d.array(["int32"], ()), branches, *results)


@exact
def scan(d):
    carry, xs = [d.array(), d.array()], d.array(rank=1)[: d.number(0, 4)]
    body, options = d.body(*carry, d.array()), {"reverse": d.flag(), "unroll": d.number(1, 2)}
    return lax.scan(lambda *both: ((new := body(*both))[:2], new[2]), carry, xs, **options)


@exact
def loop(d):
    carry, ends = [d.array(), d.array()], d.array(["int32"], (2,)) % 4
    body = d.body(*carry)

    def run(end):
        return lax.while_loop(lambda c: c[0] < end, lambda c: (c[0] + 1, body(c)), (0, carry))

    return run(ends[0]) if d.flag() else jax.vmap(run)(ends)


@exact
def call(d):
    x = d.array(rank=1)
    wrap = d.pick([jax.jit, jax.checkpoint, jax.custom_batching.sequential_vmap, lambda f: f])
    body = d.body(d.array(shape=d.shape(1)))
    return jax.vmap(lambda row: wrap(lambda *given: body(*given[:-1]))(row, row))(x[:3])


@rounding
def function(d):
    names = "sqrt rsqrt cbrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp exp2"
    names += " expm1 log log1p logistic erf erfc log2 sinpi cospi one_minus_square"
    x = d.fraction()
    return [getattr(lax, name)(x) for name in names.split() if hasattr(lax, name) and d.flag()]


@rounding
def functions_of_two(d):
    x = d.fraction()
    y, count = d.fraction(shape=x.shape), d.array(["int8"], x.shape) % 4 - 2
    fused = [getattr(lax, name)(x, y, x) for name in ("fma", "fmuladd") if hasattr(lax, name)]
    powers = lax.pow(x, y), lax.pow(x, count), x ** d.number(-3, -1), jnp.polyval(y.ravel()[:3], x)
    return x / y, lax.atan2(x, y), lax.nextafter(x, y), powers, fused


@rounding
def complex_functions(d):
    z = d.fraction(COMPLEX)
    return z / d.fraction(COMPLEX, z.shape), abs(z), jnp.exp(z), jnp.log(z), jnp.sqrt(z), z**-2


@rounding
def fourier(d):
    name = d.pick(["fftn", "ifftn", "rfftn", "irfftn"])
    x = d.fraction(FLOAT if name == "rfftn" else COMPLEX, rank=2)
    sizes = (d.number(1, 4), d.pick([2, 3, 8, 15, 50, 53]))[d.number(0, 1) :]
    return getattr(jnp.fft, name)(x / 16, sizes, range(-len(sizes), 0))


@rounding
def matrices(d):
    kinds, size, batch = d.pick([FLOAT, COMPLEX]), d.number(1, 4), d.pick([(), (2,)])
    a, b = (d.fraction(kinds, (*batch, size, size)) for _ in range(2))
    diagonal = jnp.broadcast_to(12 * jnp.eye(size, dtype=a.dtype), a.shape)
    flags = ["left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"]
    solved = lax.linalg.triangular_solve(a / 4 + diagonal, b, **{k: d.flag() for k in flags})
    square = a @ a.conj().mT + diagonal * d.pick([1, 1, -9])  # The last has no factor.
    shuffled = (a + diagonal)[..., d.order(size), :]
    factored = lax.linalg.lu(shuffled[..., : d.number(1, size)])
    return solved, factored, jnp.linalg.solve(shuffled, b), jnp.linalg.cholesky(square)


@rounding
def gradient(d):
    x, kernel = d.fraction(rank=1), d.fraction(shape=(2,))
    rows = d.array(["int32"], (3,))
    return jax.grad(lambda x: jax.nn.softmax(jnp.convolve(x[rows].ravel(), kernel))[0])(x)


def step(seed, state, x):
    """Successive seeds end with each operation in turn."""
    draw = Draw(seed, [x, *state])
    for operation in (*(draw.pick(EXACT) for _ in range(LENGTH - 1)), EXACT[seed % len(EXACT)]):
        draw.apply(operation)
    # A value that is no output may be fused into those that read it.
    shown = [each for each in draw.values[:-1] if draw.flag()] + draw.values[-1:]
    rounded = jax.tree.leaves(ROUNDING[seed % len(ROUNDING)](draw))
    return [draw.like(each) for each in state], [*map(_as_floats, shown + rounded)]


def _as_floats(x):
    x = jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x
    return (x if x.dtype == "float32" else x.astype("uint32") % 1009).astype(float).ravel()


class Programs:
    """A front end with a program for each seed."""

    def __init__(self, seeds):
        self.seeds = seeds

    def init(self, num_channels):
        return {n: [np.arange(6, dtype="int32"), np.ones((3, 4), "float32")] for n in self.seeds}

    def results(self, state, x):
        steps = {seed: step(seed, state[seed], x) for seed in self.seeds}
        return [{seed: both[index] for seed, both in steps.items()} for index in (0, 1)]

    def step(self, state, x):
        state, outputs = self.results(jax.tree.map(jnp.asarray, state), x[0])
        return state, jnp.concatenate(jax.tree.leaves(outputs))[None]


def differences(seeds, folder, compiler="gcc", flags=("-O0", *SANITIZERS)):
    """A line for each output of these programs on which C and JAX disagree."""
    programs, random = Programs(seeds), np.random.default_rng(seeds[0])
    x = random.integers(-5, 6, (STEPS, INPUTS)).astype(np.float32)
    x[-2:, ::5] = random.choice([np.nan, np.inf, -np.inf], (2, 5))
    hj.export_c(programs, folder, num_inputs=INPUTS)
    found = Compiled(folder, compiler, *flags)(x)
    run = jax.jit(lambda x: lax.scan(programs.results, programs.init(INPUTS), x)[1])
    if not any(_mismatches(found, run(x))):
        return []
    with jax.disable_jit():  # XLA itself gets some updates in place wrong.
        return list(_mismatches(found, run(jnp.asarray(x))))


def _mismatches(found, expected):
    for path, wanted in jax.tree.leaves_with_path(expected):
        part, found = np.hsplit(found, [wanted.shape[1]])
        if (wrong := ~np.isclose(part, wanted, 2e-5, 2e-5, equal_nan=True)).any():
            place = f"{jax.tree_util.keystr(path)}, step {np.argwhere(wrong)[0, 0]}"
            yield f"{place}: C {part[wrong][:4]}, JAX {np.asarray(wanted)[wrong][:4]}"


if __name__ == "__main__":
    builds = [("gcc", ("-O0", *SANITIZERS)), ("clang", ("-O2",)), ("gcc", ("-O2",))]
    for first in range(*map(int, sys.argv[1:]), 4):
        with tempfile.TemporaryDirectory() as name:
            lines = list(differences(range(first, first + 4), Path(name), *builds[first % 3]))
        print(f"{first} to {first + 3}:", *lines or ["agree"], flush=True)
        jax.clear_caches()
