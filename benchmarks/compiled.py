"""Compiles what `hj.export_c` wrote, and runs it on arrays."""

import re
import struct
import subprocess
from pathlib import Path

import numpy as np

STRICT = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"
SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
EXAMPLES = Path(__file__).parents[1] / "examples" / "c"


def call(*command, **options):
    """The command's output. It must succeed, and say nothing on standard error."""
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    if done.returncode or done.stderr:
        raise RuntimeError(f"{command[0]} ended with {done.returncode}:\n{done.stderr.decode()}")
    return done.stdout


class Compiled:
    """The model named "plant" in a folder, with `run_model.c` around it."""

    def __init__(self, folder, compiler, *flags):
        header = (folder / "plant.h").read_text()
        self.block, self.inputs, self.outputs, self.latency = (
            int(re.search(rf"PLANT_{name} (\d+)", header)[1])
            for name in ("BLOCK", "INPUTS", "OUTPUTS", "LATENCY")
        )
        self.program = folder / "_".join([compiler, *flags])
        sources = folder / "plant.c", Path(__file__).with_name("run_model.c")
        call(compiler, *STRICT, *flags, "-I", folder, *sources, "-lm", "-o", self.program)

    def state_size(self):
        return int(call(self.program, "--size"))

    def __call__(self, *signals, times=None):
        """The output for these input channels, with the latency taken out."""
        x = np.column_stack(signals).astype(np.float32)
        assert x.shape[1] == self.inputs
        padding = self.latency + -(len(x) + self.latency) % self.block
        padded = np.pad(x, [(0, padding), (0, 0)], "edge" if self.block == 1 else "constant")
        output = call(self.program, *[times] * bool(times), input=padded.tobytes())
        return np.frombuffer(output, np.float32).reshape(-1, self.outputs)[self.latency :][: len(x)]


class Live:
    """The canceller named "plant" in a folder, with `run_live.c` around it."""

    def __init__(self, folder, compiler, *flags):
        self.program = folder / "_".join(["live", compiler, *flags])
        sources = folder / "plant.c", Path(__file__).with_name("run_live.c")
        call(
            compiler, *STRICT, *flags, "-I", folder, *sources, "-lm", "-pthread", "-o", self.program
        )

    def __call__(self, events, threads=False):
        """For the events of `echo_stack`: the output as floats, and the program's last words."""
        script = b"".join(struct.pack("2i", kind, len(x)) + x.tobytes() for kind, x in events)
        data = call(self.program, *["threads"] * threads, input=script)
        names = "latency", "realignments", "delay", "refused", "seconds", "slowest"
        status = dict(zip(names, np.frombuffer(data[-8 * len(names) :]), strict=True))
        return np.frombuffer(data[: -8 * len(names)], "<i2") / 32768, status


def difference_db(wanted, found):
    wanted = np.asarray(wanted, np.float64)
    error = np.sum((wanted - np.reshape(found, wanted.shape)) ** 2)
    return 10 * np.log10(error / np.sum(wanted**2) + 1e-30)
