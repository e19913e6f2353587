"""Time over WebRTC AEC3's, on the same audio in the same run, on whatever device JAX finds.

python -m benchmarks.speed [ratios stream scaling compile taps limit peers cores]

Where the system allows it, all but the last part are pinned to one core.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

PARTS = ("ratios", "stream", "scaling", "compile", "taps", "limit", "peers", "cores")


def pin(cores):
    if cores:
        os.sched_setaffinity(0, cores)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--figures", type=Path, default=Path("figures"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(PARTS)}")

    # JAX and BLAS size their thread pools when they load, so pin first and import after.
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    pin(cores[:1])
    import jax

    from benchmarks import speed_peers, speed_ratios, speed_scaling

    jax.config.update("jax_enable_compilation_cache", False)

    def all_cores():
        pin(cores)  # The child inherits them.
        subprocess.run([sys.executable, "-m", "benchmarks.speed_cores"], check=True)
        pin(cores[:1])

    parts = {
        "ratios": speed_ratios.ratios,
        "stream": speed_ratios.stream,
        "scaling": speed_scaling.run_time,
        "compile": speed_scaling.compile_time,
        "taps": lambda: speed_scaling.against_taps(options.figures),
        "limit": speed_scaling.machine_limit,
        "peers": speed_peers.linear_identification,
        "cores": all_cores,
    }
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    for name in options.parts:
        print(flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
