"""Compares the C that `hj.export_c` writes with JAX, and times its canceller beside WebRTC AEC3.

python -m benchmarks.export --data DIR [--tables speed microphones scores soak structures]

It needs gcc, clang, Node and what examples/c/build_webassembly.sh names.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr

import harmonium_jax as hj
from benchmarks import echo_soak, peers
from benchmarks.common import data_folder, print_table
from benchmarks.compiled import EXAMPLES, Compiled, call, difference_db
from benchmarks.discovery_generated import KINDS, draw
from benchmarks.echo_scoring import COLUMNS, ratio_db, read_all_clips, score, summarize

NATIVE = "gcc", "-O3", "-march=native"
BUILDS = NATIVE, ("clang", *NATIVE[1:]), ("gcc", "-O2"), ("clang", "-O2")
RATE, HOPS_PER_SECOND, ROUNDS = peers.SAMPLE_RATE, 125, 3


def aec3_seconds(pair, rate):
    """For one hop's worth, from a single call on the whole signals, which is its quickest."""
    from pywebrtc_audio import EchoCanceller

    canceller, start = EchoCanceller(sample_rate=rate), time.process_time()
    canceller.process(pair[1], pair[0])
    return (time.process_time() - start) * rate / len(pair[0]) / HOPS_PER_SECOND


def speed_table(clips, folder):
    """A minute of double talk. Each row takes turns with AEC3, and the median ratio counts."""
    talk = [(c.reference, c.microphone) for c in clips if c.group == "double_talk"]
    talk = np.concatenate(talk, axis=1)[:, : 60 * RATE]

    def timed(name, rate, hop_seconds, pair, size, compiling):
        rounds = [(hop_seconds(), aec3_seconds(pair, max(rate, RATE))) for _ in range(ROUNDS)]
        ratio = np.median([np.mean(hops) / peer for hops, peer in rounds])
        hops = np.array([hops for hops, _ in rounds])
        # A hop does the same work in each round, so its least time has the fewest interruptions.
        slowest = f"{1e6 * hops.min(0).max():.0f} ({1e6 * hops.max():.0f})" if hops.ndim > 1 else ""
        figures = f"{1e6 * np.median(hops.mean(-1)):.0f}", f"{ratio:.2f}", slowest
        return [rate // 1000, name, *figures, f"{size / 1e6:.1f}", f"{compiling:.0f}"]

    def native(rate, build):
        pair, start = [soxr.resample(x, RATE, rate) for x in talk], _children_seconds()
        model, times = Compiled(folder, *build), folder / "times"
        compiling = _children_seconds() - start

        def hop_seconds():
            model(*pair, times=times)
            return np.fromfile(times)

        heard = pair if rate >= RATE else talk  # AEC3 has no 8 kHz mode.
        size = model.program.stat().st_size
        return timed(f"`{' '.join(build)}`", rate, hop_seconds, heard, size, compiling)

    def webassembly():
        hj.export_c(hj.EchoCanceller(), folder, "canceller")
        start = _children_seconds()
        call("sh", EXAMPLES / "build_webassembly.sh", folder)
        compiling, module = _children_seconds() - start, folder / "canceller.wasm"
        files = [folder / f"{name}.wav" for name in ("far", "near", "clean")]
        for path, signal in zip(files[:2], talk, strict=True):
            soundfile.write(path, signal, RATE, "FLOAT")

        def hop_seconds():
            return 1e-6 * float(
                call("node", EXAMPLES / "cancel_wav.mjs", module, *files).split()[0]
            )

        return timed("WebAssembly", RATE, hop_seconds, talk, module.stat().st_size, compiling)

    def rows():
        yield webassembly()
        for rate in RATE, 8_000, 32_000, 48_000:
            source = hj.export_c(hj.EchoCanceller(rate), folder)[1]
            yield from (native(rate, build) for build in (BUILDS if rate == RATE else [NATIVE]))
            state = Compiled(folder, "gcc", "-O0").state_size()
            sizes.append(f"{rate} Hz: source {source.stat().st_size:,} bytes, state {state:,}")

    sizes = []
    header = "kHz", "build", "µs a hop", "over AEC3", "slowest hop, µs", "MB", "compiling, s"
    print_table(header, rows())
    print("\n".join(sizes))


def microphones_table(folder, rate=48_000, count=4):
    """One export for several microphones, in turns with as many runs of an export for one."""
    x = np.random.default_rng(0).normal(0, 0.1, 4 * rate)
    y, models, times = [0.5 * np.roll(x, 900 + n) for n in range(count)], [], folder / "times"
    for size in 1, count:
        hj.export_c(hj.EchoCanceller(rate), folder / str(size), num_microphones=size)
        models.append(Compiled(folder / str(size), *NATIVE))

    def seconds(model, *signals):
        model(x, *signals, times=times)
        return np.fromfile(times).sum()

    rounds = [seconds(models[1], *y) / sum(seconds(models[0], s) for s in y) for _ in range(5)]
    sizes = models[1].state_size() / 1e6, count * models[0].state_size() / 1e6
    row = count, f"{np.median(rounds):.2f}", *(f"{size:.1f}" for size in sizes)
    print_table(["microphones", "time over as many cancellers'", "MB", "their MB"], [row])


def _children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _canceller(folder):
    hj.export_c(hj.EchoCanceller(), folder)
    return Compiled(folder, *NATIVE)


def scores_table(clips, folder):
    model = _canceller(folder)
    outputs = {
        "JAX": [np.asarray(hj.cancel_echo(c.reference, c.microphone)) for c in clips],
        "C": [model(c.reference, c.microphone)[:, 0] for c in clips],
    }
    scores = {name: list(map(score, clips, each)) for name, each in outputs.items()}
    columns = [(*column[:3], 3) for column in COLUMNS]
    rows = ([name, *summarize(clips, each, columns)] for name, each in scores.items())
    print_table(["", *(column[0] for column in COLUMNS)], rows)
    gaps = [abs(a[key] - b[key]) for a, b in zip(*scores.values(), strict=True) for key in a]
    differences = list(map(difference_db, *outputs.values()))
    print(f"The largest gap in any score of any clip is {max(gaps):.3f}.")
    print(f"C less JAX, in dB: median {np.median(differences):.0f}, worst {max(differences):.0f}.")


def soak_table(folder):
    """The hour of `echo_soak`, through one instance."""
    random, conditions = np.random.default_rng(0), echo_soak.CONDITIONS * 6
    minutes = np.array([[*echo_soak.make_minute(random, each)] for each in conditions], np.float32)
    output = _canceller(folder)(*np.hstack(minutes), times=folder / "times").reshape(60, -1)
    hops, last = np.fromfile(folder / "times"), slice(-10 * RATE, None)
    erle = [ratio_db(y[last], e[last]) for y, e in zip(minutes[:, 1], output, strict=True)]
    figures = np.isfinite(output).all(), f"{min(erle):.1f}", f"{1e6 * hops.max():.0f}"
    print_table(["all finite", "least ERLE after a hardship, dB", "slowest hop, µs"], [figures])


def structures_table(folder):
    def rows():
        for kind in KINDS:
            x, y, x_new, _ = draw(kind, 1)
            found = hj.discover(x, y, progress=False)
            hj.export_c(found, folder)
            wanted, model = np.array(found.simulate(x_new)), Compiled(folder, *NATIVE)
            output = model(x_new)
            name = ", ".join(found.structure) or "linear"
            yield kind, name, f"{difference_db(wanted, output):.0f}"

    print_table(["plant", "structure", "C less JAX, dB"], rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder that holds echo/ and echo-more/")
    tables = {
        "speed": lambda: speed_table(read_all_clips(data_folder(options.data)), Path(folder)),
        "microphones": lambda: microphones_table(Path(folder)),
        "scores": lambda: scores_table(read_all_clips(data_folder(options.data)), Path(folder)),
        "soak": lambda: soak_table(Path(folder)),
        "structures": lambda: structures_table(Path(folder)),
    }
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.tables:
            tables[name]()
            print()


if __name__ == "__main__":
    main()
