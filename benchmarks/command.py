"""Start-up time and peak memory of the `harmonium` command, on generated 16 kHz audio.

python -m benchmarks.command
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

RATE = 16_000
CANCEL = "cancel far.wav mic.wav -o out.wav"
IDENTIFY = "identify far.wav mic.wav"
# Memory depends on the model's size, not on the length, so a small model saves time.
SMALL_IDENTIFY = f"{IDENTIFY} --window-size 256 --num-stages 8 --max-sources 1"


def write_audio(folder, seconds):
    random = np.random.default_rng(0)
    with (
        soundfile.SoundFile(folder / "far.wav", "w", RATE, 1) as far,
        soundfile.SoundFile(folder / "mic.wav", "w", RATE, 1) as microphone,
    ):
        for _ in range(seconds):
            noise = random.uniform(-0.5, 0.5, RATE)
            far.write(noise)
            microphone.write(0.5 * np.roll(noise, 200))


def measure(folder, line, status=0):
    """CPU seconds and peak megabytes of one run, with a compilation cache inside `folder`."""
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    process = subprocess.Popen(
        [sys.executable, "-c", "from harmonium_jax.cli import main; main()", *line.split()],
        cwd=folder,
        env=environment | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache" / line.split()[0])},
        stdout=subprocess.DEVNULL,
    )
    _, result, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(result) != status:
        raise SystemExit(f"harmonium {line} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6


def start_up(folder):
    write_audio(folder, 10)
    print("| Command | First run (CPU s) | Second run (CPU s) |\n|---|---|---|")
    for line, status in [
        ("--help", 0),
        ("identify absent.wav", 1),
        ("demo", 0),
        (IDENTIFY, 0),
        (CANCEL, 0),
    ]:
        first, second = (measure(folder, line, status)[0] for _ in range(2))
        print(f"| `{line}` | {first:.1f} | {second:.1f} |", flush=True)


def memory(folder):
    print("| Command | Four minutes (MB) | One hour (MB) |\n|---|---|---|")
    for line in (CANCEL, SMALL_IDENTIFY):
        write_audio(folder, 240)  # Long enough for `cancel` to use the same program as for an hour.
        measure(folder, line)  # Compiling takes memory of its own.
        short = measure(folder, line)[1]
        write_audio(folder, 3600)
        print(f"| `{line}` | {short:.0f} | {measure(folder, line)[1]:.0f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["start_up", "memory"])
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as name:
        for table in (start_up, memory):
            if only in (None, table.__name__):
                table(Path(name))
