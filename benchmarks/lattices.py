"""`ParallelLattice` beside `LeastSquaresLattice`: CPU time, memory, and the error on speech.

python -m benchmarks.lattices [--data DIR]
"""

import argparse
import functools
import os

import jax
import numpy as np

import harmonium_jax as hj
from benchmarks.common import data_folder, print_table
from benchmarks.timing import best_cpu_seconds

SMALL, LARGE = (4096, 16, 15), (1024, 128, 60)  # Frames, bands and stages.
LATTICES = hj.filters.LeastSquaresLattice, hj.filters.ParallelLattice
FRAMES_A_MINUTE, CALLS = 7500, 12


def estimate(filter, x, y, stages):
    return hj.filters.run(filter, x, y, stages)[1].estimate


def loss(filter, x, y, stages):
    error = y - estimate(filter, x, y, stages)
    return (error.real**2 + error.imag**2).mean()


def times():
    for frames, bands, stages in SMALL, LARGE:
        x, y = jax.random.normal(jax.random.key(0), (2, frames, bands), complex)
        for name, function in ("forward", estimate), ("gradient", jax.grad(loss, (0, 1))):
            compiled = jax.jit(function, static_argnums=3)
            calls = [functools.partial(compiled, kind(), x, x + y, stages) for kind in LATTICES]
            old, new = best_cpu_seconds(*calls, repeats=5)
            yield (frames, bands, stages), name, f"{1e3 * new:.0f}", f"{new / old:.2f}"


def scratch_megabytes(minutes):
    x = jax.ShapeDtypeStruct((minutes * FRAMES_A_MINUTE, 128), np.complex64)
    lowered = jax.jit(estimate, static_argnums=3).lower(hj.filters.ParallelLattice(), x, x, 16)
    return lowered.compile().memory_analysis().temp_size_in_bytes / 1e6


def settled_errors(folder):
    """In the second half of each call, with a band's own bin, or with its neighbours too."""
    from benchmarks.scenes import Scenes, decibels

    bank, drawn = hj.Filterbank(256, 64, "hann"), Scenes(folder, "test").calls(CALLS, seconds=8)
    for shifts in [0], [-1, 0, 1]:
        errors = []
        for x, echo, _, noise in zip(*drawn, strict=True):
            sources = np.stack([np.roll(bank.analyze(x), each, -1) for each in shifts], axis=1)
            target = bank.analyze(echo + noise)
            left = (target - estimate(kind(), sources, target, 16) for kind in LATTICES)
            errors.append([decibels(bank.synthesize(each, len(x)), echo, 0.5) for each in left])
        old, new = np.transpose(errors)
        yield len(shifts), f"{old.mean():.1f}", f"{new.mean():.1f}", f"{(new - old).max():+.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", default=os.environ.get("HARMONIUM_DATA"))
    folder = parser.parse_args().data
    print_table(["frames, bands, stages", "pass", "CPU ms", "over the other lattice"], times())
    print("Scratch MB for a minute and an hour:", *(f"{scratch_megabytes(n):.1f}" for n in (1, 60)))
    if folder:
        header = ["sources", "least-squares lattice, dB", "parallel, dB", "worst difference"]
        print_table(header, settled_errors(data_folder(folder)))


if __name__ == "__main__":
    main()
