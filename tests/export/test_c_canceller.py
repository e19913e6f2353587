"""The echo canceller in C and in WebAssembly, and the examples that use it."""

import re

import jax
import numpy as np
import pytest
import soundfile

import harmonium_jax as hj
from benchmarks.compiled import EXAMPLES, STRICT, call, difference_db

RATE = 16_000
CLOSE = -80  # In dB.


def scene(rate, seconds=3):
    far, near = (
        np.array(hj.systems.speech_like(jax.random.key(k), seconds * rate)) for k in (0, 1)
    )
    noise = np.random.default_rng(0).normal(0, 1e-3, (2, len(far)))
    far = 0.5 * far + 10 * noise[0]
    echo = 0.5 * np.roll(far, rate // 10) + 0.1 * np.roll(far, rate // 9) + noise[1]
    near[: 2 * rate] = 0
    return far.astype(np.float32), (echo + near).astype(np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("canceller")
    for path in hj.export_c(hj.EchoCanceller(RATE), folder):  # Renaming spares a second export.
        text = path.read_text().replace("plant", "canceller").replace("PLANT", "CANCELLER")
        path.with_stem("canceller").write_text(text)
    for name, signal, kind in zip(("far", "mic"), scene(RATE), ("PCM_16", "FLOAT"), strict=True):
        soundfile.write(folder / f"{name}.wav", signal, RATE, kind)
    return folder


@pytest.mark.parametrize("kind", ["gcc", "clang sanitized"])
def test_it_agrees_with_jax_through_invalid_samples_and_silence(folder, build, kind):
    far, microphone = (np.concatenate([x, np.zeros(RATE // 2), x[:RATE]]) for x in scene(RATE))
    far[5000], microphone[[9000, 9001]] = np.nan, (np.inf, 1e30)
    found = build(folder, kind)(far, microphone)
    assert difference_db(hj.cancel_echo(far, microphone), found) < CLOSE
    assert hj.metrics.erle(microphone[RATE : 2 * RATE], found[RATE : 2 * RATE, 0]) > 20


@pytest.mark.parametrize("rate, references, microphones", [(8000, 2, 2), (48_000, 1, 1)])
def test_other_rates_and_channels_agree_with_jax(in_c, rate, references, microphones):
    far, microphone = scene(rate)
    x = np.stack([far, far[::-1]][:references], 1)
    y = np.stack([microphone, np.roll(microphone, 50)][:microphones], 1)
    model = in_c(
        hj.EchoCanceller(rate), "clang", num_inputs=references, num_microphones=microphones
    )
    assert difference_db(hj.cancel_echo(x, y, rate), model(x, y)) < CLOSE


def test_the_c_example_has_no_globals_little_stack_and_only_libm(folder, need):
    need("gcc", "nm")
    flags = "-O2", "-fstack-usage", "-fno-stack-protector"
    call("gcc", *STRICT, *flags, "-c", "canceller.c", cwd=folder)
    symbols = re.findall(r"(\w) (\S+)\n", call("nm", folder / "canceller.o").decode())
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert all(re.fullmatch(r"mem\w+|[a-z0-9]+f", name) for kind, name in symbols if kind == "U")
    frames = re.findall(r"\t(\d+)\t", (folder / "canceller.su").read_text())
    assert 3 * max(map(int, frames)) < 64_000  # Calls are three deep.

    call("gcc", *STRICT, "-I.", EXAMPLES / "cancel_wav.c", "canceller.o", "-lm", cwd=folder)
    _check_example(folder, folder / "a.out")


def test_the_webassembly_example_agrees_with_jax(folder, need):
    need("clang", "wasm-ld", "node")
    try:
        call("clang", "--target=wasm32-wasi", "-E", "-", input=b"#include <math.h>")
    except RuntimeError:
        pytest.skip("wasi-libc is not installed")
    call("sh", EXAMPLES / "build_webassembly.sh", folder)
    _check_example(folder, "node", EXAMPLES / "cancel_wav.mjs", "canceller.wasm")


def _check_example(folder, *command):
    (folder / "clean.wav").unlink(missing_ok=True)
    call(*command, "far.wav", "mic.wav", "clean.wav", cwd=folder)
    far, microphone, clean = (
        soundfile.read(folder / f"{n}.wav")[0] for n in ("far", "mic", "clean")
    )
    assert difference_db(hj.cancel_echo(far, microphone), clean) < CLOSE
    soundfile.write(folder / "slow.wav", far, RATE // 2)
    with pytest.raises(RuntimeError, match=r"slow\.wav is at another rate"):
        call(*command, "slow.wav", "mic.wav", "clean.wav", cwd=folder)
