"""The wait for a first result, in new processes on one core, and the kernels in each hop.

python -m benchmarks.startup [--against CHECKOUT] [CASE ...]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.command import CANCEL, write_audio
from benchmarks.common import print_table

SETUP = """
import jax, numpy as np, harmonium_jax as hj
x = np.random.default_rng(0).standard_normal(48000, np.float32)
y = x * np.resize(np.float32([0, 1, 0, -1]), len(x))
"""
DEFAULT = "model = hj.Harmonium(32, 16, 15)\n"
FIXED = "model = hj.Harmonium(32, 16, 15, max_sources=1, detector=hj.detectors.Fixed())\n"
IDENTIFY = "jax.block_until_ready(hj.identify(model, x, y))"
LOSS = "loss = lambda x: (hj.identify(model, x, y).error ** 2).sum()\n"
# A checkout without the layer is timed on the model that it would use instead.
LAYER = """
if hasattr(hj, "Layer"):
    layer = hj.Layer(32, 16, 15)
    loss = lambda x: ((y - layer(x, y)) ** 2).sum()
"""
BARE, JITTED = (
    f"{f}(x).block_until_ready()" for f in ("jax.grad(loss)", "jax.jit(jax.grad(loss))")
)
COMMAND = "import sys, harmonium_jax.cli as cli; sys.argv[1:] = {}; cli.main()"
# Each is a program, and its rows: one for each run in the same folder.
CASES = {
    "default": (SETUP + DEFAULT + LOSS + JITTED, ["gradient under `jit`"]),
    "fixed": (SETUP + FIXED + LOSS + JITTED, ["the same, one source and a fixed map"]),
    "layer": (SETUP + FIXED + LOSS + LAYER + JITTED, ["the same through `Layer`"]),
    "bare": (SETUP + DEFAULT + LOSS + BARE, ["bare gradient"]),
    "identify": (SETUP + DEFAULT + IDENTIFY, ["first `identify`"]),
    "cached": (f"{SETUP}hj.enable_cache()\n{DEFAULT}{IDENTIFY}", [None, "`identify`, cached"]),
    "demo": (COMMAND.format(["demo"]), ["`harmonium demo`"]),
    "cancel": (COMMAND.format(CANCEL.split()), ["`cancel`, first run", "`cancel`, second run"]),
}


def cpu_seconds(program, checkout, folder):
    environment = {
        name: value for name, value in os.environ.items() if name[:4] not in ("JAX_", "XLA_")
    }
    environment |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(folder), "MPLBACKEND": "agg"}
    process = subprocess.Popen(
        [sys.executable, "-c", program], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed in {checkout}:\n{program}")
    return usage.ru_utime + usage.ru_stime


def waits(cases, checkouts):
    for program, names in map(CASES.get, cases):
        columns = []
        for checkout in checkouts:
            with tempfile.TemporaryDirectory() as folder:
                write_audio(Path(folder), 10)
                columns.append([cpu_seconds(program, checkout, folder) for _ in names])
        for name, *times in zip(names, *columns, strict=True):
            if name:
                ratios = (f"{times[0] / other:.2f}" for other in times[1:])
                yield [name, *(f"{time:.1f}" for time in times), *ratios]


def kernels(model):
    """The operations that XLA runs in every hop. The detector and the blocks run seldom."""
    import jax

    import harmonium_jax as hj

    x = jax.ShapeDtypeStruct((256 * model.hop_size,), "float32")
    text = jax.jit(lambda x, y: hj.identify(model, x, y)).lower(x, x).compile().as_text()
    bodies = [body for body in text.split("\n\n") if not re.match(r"%fused|%wrapped|ENTRY", body)]
    each_hop = re.compile(r"jit\(_(frame|prepare)\)/(?!cond)")
    operations = re.compile(r" (?:fusion|copy|dot|fft|concatenate)\(")
    return sum(len(operations.findall(body)) for body in bodies if each_hop.search(body))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, help="Another checkout, to time in the same run.")
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    options = parser.parse_args()
    other = options.against
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    checkouts = [Path(__file__).parents[1], *([other.resolve()] if other else [])]
    print_table(
        ["", "CPU s", *(["the other's", "ratio"] if other else [])],
        waits(options.cases or CASES, checkouts),
    )
    if options.cases:
        return

    import harmonium_jax as hj

    models = ((n, hj.Harmonium(256, 128, 60, max_sources=n)) for n in (1, 3))
    print()
    print_table(["sources", "kernels in each hop"], ([n, kernels(model)] for n, model in models))


if __name__ == "__main__":
    main()
