"""`hj.enable_cache`, in processes of their own, since it changes JAX's settings."""

import os
import subprocess
import sys

SCRIPT = """
import sys, equinox as eqx, numpy as np
import harmonium_jax as hj
from harmonium_jax.model import pipeline

class Own(eqx.Module):
    def init(self, num_channels):
        return ()
    def step(self, state, x):
        return state, x ** int(sys.argv[2])

traces, advance = [], pipeline.advance
pipeline.advance = lambda *arguments: traces.append(1) or advance(*arguments)
hj.enable_cache(sys.argv[1])
x = np.random.default_rng(0).standard_normal(2000)
features = Own() if sys.argv[2:] else None
model = hj.Harmonium(4, 4, 1, detector=hj.detectors.Fixed(), features=features)
error = hj.identify(model, x, x + 0.5 * x**3).error
print(len(traces), float(np.std(error[1000:])))
"""


def run(*arguments):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    traces, error = subprocess.check_output(command, text=True, env=environment).split()
    return int(traces), float(error)


def test_a_second_process_does_not_trace_and_a_damaged_program_is_made_again(tmp_path):
    traces, error = run(tmp_path)
    assert traces == 1
    assert run(tmp_path) == (0, error)
    for path in tmp_path.glob("*.program"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run(tmp_path) == (1, error)


def test_a_users_own_code_is_never_taken_from_the_cache(tmp_path):
    assert run(tmp_path, 2)[1] > 0.5
    assert run(tmp_path, 3)[1] < 0.01
