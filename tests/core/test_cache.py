"""`hj.enable_cache`, in processes of their own, since it changes JAX's settings."""

import os
import subprocess
import sys

import pytest

from harmonium_jax._internal import cache, effort

SCRIPT = """
import sys, jax, jax.monitoring, harmonium_jax as hj
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
hj.enable_cache(sys.argv[1])
print(jax.jit(lambda x: x ** int(sys.argv[2]))(2), sum("cache_hits" in each for each in events))
"""


def start(folder, power, home):
    environment = {k: v for k, v in os.environ.items() if "JAX_" not in k} | {"HOME": str(home)}
    command = [sys.executable, "-c", SCRIPT, str(folder), str(power)]
    return subprocess.Popen(command, text=True, env=environment, stdout=subprocess.PIPE, cwd=home)


def outcome(process):
    """The result, and the programs that came from the cache."""
    return tuple(map(int, process.communicate()[0].split()))


def test_processes_share_a_cache_in_which_a_short_entry_heals(tmp_path):
    both = [start("~/kept", power, tmp_path) for power in (2, 3)]
    assert [outcome(each) for each in both] == [(4, 0), (8, 0)]
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
    for path in tmp_path.glob("kept/*-cache"):
        path.write_bytes(path.read_bytes()[:-9])
    assert [outcome(start("~/kept", 3, tmp_path)) for _ in range(2)] == [(8, 0), (8, 1)]


def test_the_oldest_entries_go_first_and_other_files_never(tmp_path):
    names = [f"jit_f-{digit * 64}-cache" for digit in "abc"] + ["my-notes-cache"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    (tmp_path / cache._STAMP).touch()
    cache._tidy(tmp_path, 250)
    assert [(tmp_path / name).exists() for name in names] == [True, True, False, True]


def test_the_command_goes_on_without_a_cache_and_says_that_it_is_compiling(tmp_path):
    (tmp_path / "home").write_text("A file, so that even root can make no folder in it.")
    code = (
        "import jax, harmonium_jax.cli.cache as c; c._PATIENCE = 0; c.enable_compilation_cache();"
        "print(jax.jit(lambda x: jax.numpy.sin(x) + 1)(0))"
    )
    environment = {k: v for k, v in os.environ.items() if "JAX_" not in k and "XDG" not in k}
    environment["HOME"] = str(tmp_path / "home")
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.returncode, done.stdout.strip()) == (0, b"1.0")
    assert done.stderr.count(b"Compiling. Set XDG_CACHE_HOME") == 1


@pytest.mark.parametrize("level", ["full", "least"])
def test_an_option_that_xla_lacks_does_not_cost_the_others(level, monkeypatch):
    expected = effort.compiler_options("least")
    monkeypatch.setitem(effort._OPTIONS[level], "xla_no_such_option", True)
    assert effort.compiler_options.__wrapped__("least") == expected
