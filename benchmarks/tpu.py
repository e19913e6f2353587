"""What the TPU compiler makes of the layer, the lattices, `identify` and the canceller.

python -m benchmarks.tpu [lattices transform layer identify canceller]

It needs Linux, Python 3.12 or later and `pip install ".[tpu]"`, but no TPU. The compiler's library
would ask a cloud's metadata server where it is, so it runs with that off, and with no network.
Cycles are the compiler's estimates for one v5e core. They leave out launches, and are not times.
"""

import argparse
import functools
import os
import shutil
import socket
import subprocess
import sys
import time
from importlib import metadata

from benchmarks.common import print_table
from benchmarks.cycles import estimated_cycles

OLDEST_LIBTPU = 0, 0, 53
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
GROUPS = "lattices", "transform", "layer", "identify", "canceller"


def programs(group):
    """Each is a name, a function, and its arguments or their shapes."""
    import jax
    import jax.numpy as jnp

    import harmonium_jax as hj
    from benchmarks.lattices import LARGE, LATTICES, SMALL, estimate, loss

    def signal(*shape, dtype=jnp.float32):
        return jax.ShapeDtypeStruct(shape, dtype)

    if group == "lattices":
        for frames, bands, stages in SMALL, LARGE:
            for kind in LATTICES:
                x = signal(frames, bands, dtype=jnp.complex64)
                name = f"`{kind.__name__}`, {frames, bands, stages}"
                yield name, functools.partial(estimate, stages=stages), (kind(), x, x)
        for kind in LATTICES:
            losses = jax.vmap(functools.partial(loss, stages=16), (None, 0, 0))
            gradient = jax.grad(lambda *arguments, f=losses: f(*arguments).sum(), (0, 1))
            x = signal(16, 512, 128, dtype=jnp.complex64)
            yield f"`{kind.__name__}`, gradient, 16 × (512, 128, 16)", gradient, (kind(), x, x)
    if group == "transform":
        bank = hj.Filterbank(256, 64, "hann")
        yield "`Filterbank(256, 64).analyze`, 16 × 2 s", jax.vmap(bank.analyze), [signal(16, 32000)]
    if group == "layer":
        gradient = jax.grad(lambda layer, x, y: jnp.mean((y - layer(x, y)) ** 2), (0, 1))
        arguments = hj.Layer(256, 64, 16), signal(16, 32000), signal(16, 32000)
        yield "`Layer(256, 64, 16)`, gradient, 16 × 2 s", gradient, arguments
    if group == "identify":
        arguments = hj.Harmonium(32, 16, 15), signal(16000), signal(16000)
        yield "`identify` at (32, 16, 15), 1 s", lambda *given: hj.identify(*given).error, arguments
    if group == "canceller":
        canceller = hj.EchoCanceller()
        hop = signal(canceller.hop_size)
        yield "`EchoCanceller.step`", type(canceller).step, (canceller, canceller.init(), hop, hop)


def compile_for_tpu(name, function, arguments):
    import jax
    import numpy as np
    from jax.experimental import topologies

    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices[:1]
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "core"), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    start = time.process_time()
    compiled = jax.jit(function).lower(*shapes).compile()
    seconds, text = time.process_time() - start, compiled.as_text()
    cycles, open_loops = estimated_cycles(text)
    megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
    waits = open_loops + text.count(" conditional(")
    return name, f"{seconds:.0f}", f"{cycles / 1e6:.1f}", f"{megabytes:.0f}", waits


def is_offline():
    interfaces = {name for _, name in socket.if_nameindex()}
    return interfaces <= {"lo"} and OFFLINE.items() <= os.environ.items()


def rerun_offline():
    """Runs this program again in a network namespace of its own, or not at all."""
    try:
        version = tuple(map(int, metadata.version("libtpu").split(".")[:3]))
    except metadata.PackageNotFoundError:
        version = ()
    if version < OLDEST_LIBTPU:
        raise SystemExit('This needs libtpu 0.0.53 or later: pip install ".[tpu]", on Python 3.12.')
    if not shutil.which("unshare") or OFFLINE.items() <= os.environ.items():
        raise SystemExit("The network is still in reach: start this under Linux's `unshare -n`.")
    namespaces = ["-n"] if os.geteuid() == 0 else ["-n", "--map-root-user"]
    command = ["unshare", *namespaces, sys.executable, "-m", "benchmarks.tpu", *sys.argv[1:]]
    return subprocess.run(command, env=os.environ | OFFLINE).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", default=GROUPS, help=", ".join(GROUPS))
    groups = parser.parse_args().groups
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"{min(unknown)} is unknown: choose from {', '.join(GROUPS)}")
    if not is_offline():
        raise SystemExit(rerun_offline())
    header = ["program", "compiling, CPU s", "million cycles", "scratch MB", "branches on data"]
    print_table(header, (compile_for_tpu(*each) for name in groups for each in programs(name)))


if __name__ == "__main__":
    main()
