"""Reading large text tables beside `numpy.loadtxt`: python -m benchmarks.tables

Each reading is a process of its own. Time is the CPU time of the reading, the best of three, and
memory is the process's peak. `loadtxt` gets the plain form of each table, since it reads no other.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

MEASURE = """
import re, sys, time, numpy as np
{}
start = time.process_time()
{}
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time() - start, int(peak) / 1024)
"""
OURS = MEASURE.format(
    "from harmonium_jax.files.tables.reader import read_table\n"
    "from harmonium_jax.files.tables.sampling import sample",
    "table = read_table(sys.argv[1]); x, y = table.choose_both([], [])\n"
    "sample([(table, x), (table, y)])",
)
LOADTXT = MEASURE.format("", "np.loadtxt(sys.argv[1], delimiter=',', skiprows=1)")
TWO_COLUMNS = LOADTXT.replace("skiprows=1", "skiprows=1, usecols=(1, 2)")
FORMS = {
    "plain": lambda text: text,
    "semicolons, decimal commas, CRLF": lambda text: (
        text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    ),
    "spaces": lambda text: text.replace(",", " "),
    "every cell quoted": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1],
    "a nearly empty column": lambda text: (
        text.replace("\n", ",\n").replace(",\n", ",fs\n", 1).replace(",\n", ",1000\n", 1)
    ),
}


def table(rows, columns):
    """Times, then noise that repeats every 100 rows."""
    noise = np.random.default_rng(0).standard_normal((100, columns - 1))
    cells = [",".join(f"{value:.6f}" for value in row) for row in noise]
    header = ",".join(["time", "u", "y", *(f"c{index}" for index in range(columns - 3))])
    return header + "\n" + "".join(f"{row / 1000:.6f},{cells[row % 100]}\n" for row in range(rows))


def measure(program, path, text):
    path.write_bytes(text.encode())
    runs = [subprocess.check_output([sys.executable, "-c", program, path]) for _ in range(3)]
    return np.min([[float(figure) for figure in run.split()] for run in runs], axis=0)


def report(name, ours, peer):
    time, memory = ours / peer
    print(f"{name:44} {ours[0]:5.2f} s {ours[1]:4.0f} MB  {time:4.1f}x time {memory:4.1f}x memory")


def main():
    with tempfile.TemporaryDirectory() as folder:
        path, long, wide = Path(folder) / "table.csv", table(10**6, 3), table(10**4, 1000)
        peer = measure(LOADTXT, path, long)
        report("1,000,000 x 3, by loadtxt", peer, peer)
        for name, form in FORMS.items():
            report(f"  {name}", measure(OURS, path, form(long)), peer)
        ours = measure(OURS, path, wide)
        report("10,000 x 1,000, over loadtxt of all", ours, measure(LOADTXT, path, wide))
        report("  over loadtxt of two columns", ours, measure(TWO_COLUMNS, path, wide))


if __name__ == "__main__":
    main()
