"""How run time and compile time grow, and how near the lattice runs to the machine's limit."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import harmonium_jax as hj
from benchmarks.common import print_table
from benchmarks.timing import best_seconds

USUAL = {"frames": 480, "stages": 60, "bands": 128, "batch": 1}


def _error(model, x, y):
    return hj.identify(model, x, y).error


def _identification(whole, frames, stages, bands, batch):
    """One source a band: the whole result with the network, or the error with a fixed map."""
    function, detector = (hj.identify, None) if whole else (_error, hj.detectors.Fixed())
    model = hj.Harmonium(2 * bands, bands, stages, max_sources=1, detector=detector)
    x, y = np.random.default_rng(0).standard_normal((2, batch, frames * bands), np.float32)
    if batch == 1:
        return jax.jit(function), (model, x[0], y[0])
    return jax.jit(jax.vmap(function, (None, 0, 0))), (model, x, y)


@functools.cache
def _compiled(grown, whole):
    """A compiled call with one size grown tenfold, and the seconds that compiling took."""
    sizes = {name: size * (10 if name == grown else 1) for name, size in USUAL.items()}
    function, arguments = _identification(whole, **sizes)
    start = time.perf_counter()
    compiled = function.lower(*arguments).compile()
    return functools.partial(compiled, *arguments), time.perf_counter() - start


def run_time():
    def growth(name, whole):
        usual, grown = best_seconds(_compiled(None, whole)[0], _compiled(name, whole)[0])
        return f"{grown / usual:.1f}"

    rows = (
        [f"{name}: {size} to {10 * size}", growth(name, True), growth(name, False)]
        for name, size in USUAL.items()
    )
    print_table(["`identify`, ten times the", "time grows by", "error alone, fixed map"], rows)


def compile_time():
    rows = ([name or "usual", f"{_compiled(name, True)[1]:.1f}"] for name in (None, *USUAL))
    print_table(["`identify`, ten times the", "compile, s"], rows)


def _filter_run(filter, stages, sources, bands, frames):
    x = jax.random.normal(jax.random.key(0), (frames, sources + 1, bands), complex)

    @jax.jit
    def run(filter, state, x):
        return jax.lax.scan(lambda state, x: filter.step(state, x[1:], x[0]), state, x)[0]

    return functools.partial(run, filter, filter.init(stages, sources, bands), x)


def against_taps(figures):
    import matplotlib.pyplot as plt

    taps, frames = [4, 8, 16, 32, 64, 128, 256], 50
    filters = {"lattice": hj.filters.LeastSquaresLattice(), "full Kalman": hj.filters.Kalman()}
    runs = ([_filter_run(f, count, 1, 128, frames) for f in filters.values()] for count in taps)
    times = np.array([best_seconds(*pair) for pair in runs]) / frames * 1e6
    rows = ([count, *np.round(row).astype(int)] for count, row in zip(taps, times, strict=True))
    print_table(["taps", *(f"{name}, µs a frame" for name in filters)], rows)

    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    ax.loglog(taps, times, "o-", label=list(filters))
    ax.set(xlabel="Taps in each of 128 bands", ylabel="Time for one frame (µs)")
    ax.set_xticks(taps, map(str, taps))
    ax.tick_params(axis="x", which="minor", bottom=False)
    ax.legend()
    figures.mkdir(parents=True, exist_ok=True)
    figure.savefig(figures / "lattice-against-kalman.png")


def machine_limit():
    """Flops and bytes are XLA's own counts. The limits are measured in this run."""
    lattice, frames = hj.filters.LeastSquaresLattice(), 300
    matrix, multiply = (
        jnp.ones((512, 512)),
        jax.jit(functools.partial(jnp.dot, precision="highest")),
    )
    peak = 2 * 512**3 / best_seconds(lambda: multiply(matrix, matrix), repeats=20)[0]
    sweep = jax.jit(lambda a, b: jax.lax.fori_loop(0, 500, lambda _, a: 0.5 * a + b, a))

    def rows():
        for sources in (1, 3):
            state, frame = lattice.init(60, sources, 128), jnp.ones((sources, 128), complex)
            step = jax.jit(type(lattice).step).lower(lattice, state, frame, frame[0])
            cost = step.compile().cost_analysis()
            flops, traffic = cost["flops"], cost["bytes accessed"]
            # Two arrays as large together as the state: two reads and one write a sweep.
            half = jnp.ones(sum(leaf.size for leaf in jax.tree.leaves(state)) // 2)
            own, swept = best_seconds(
                _filter_run(lattice, 60, sources, 128, frames), functools.partial(sweep, half, half)
            )
            own, bandwidth = own / frames, 500 * 3 * half.nbytes / swept
            yield [
                sources,
                f"{own * 1e6:.0f}",
                f"{flops / 1e6:.1f}",
                f"{traffic / 1e6:.1f}",
                f"{flops / own / peak:.0%} of {peak / 1e9:.0f} GFLOP/s",
                f"{traffic / own / bandwidth:.0%} of {bandwidth / 1e9:.0f} GB/s",
            ]

    print_table(["sources", "µs a frame", "MFLOP", "MB", "arithmetic", "memory"], rows())
