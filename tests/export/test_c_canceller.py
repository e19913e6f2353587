"""The echo canceller in C and in WebAssembly, and the examples that use it."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

import harmonium_jax as hj
from benchmarks.compiled import EXAMPLES, SANITIZERS, STRICT, Live, call, difference_db
from benchmarks.echo_stack import CAPTURE, PLAY, Fault, removed, run, simulate
from harmonium_jax import cli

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


def test_another_rate_agrees_with_jax(in_c):
    pair = scene(48_000)
    model = in_c(hj.EchoCanceller(48_000), "clang")
    assert difference_db(hj.cancel_echo(*pair, 48_000), model(*pair)) < CLOSE


def test_the_command_exports_several_channels_with_its_settings(tmp_path, build):
    options = "--sample-rate 8000 --inputs 2 --microphones 2 --comfort-noise --max-delay 0.5"
    with pytest.raises(SystemExit, match="0"):
        cli.main(
            ["export", "canceller", "-o", str(tmp_path), "--queue-seconds=2", *options.split()]
        )
    far, microphone = scene(8000)
    x, y = np.stack([far, far[::-1]], 1), np.stack([microphone, np.roll(microphone, 50)], 1)
    wanted = hj.cancel_echo(x, y, 8000, comfort_noise=True, max_delay=0.5)
    assert difference_db(wanted, build(tmp_path, "clang")(x, y)) < CLOSE

    # Playback began 2.5 s before capture, so the queue overflows, and is then late.
    stack = stack_call(Fault("early playback", 2.5), 7, rate=8000)
    events = [(kind, np.stack([x // 2, x], 1)) for kind, x in stack.events]
    output, status = Live(tmp_path, "clang", "-O0", *SANITIZERS)(events)
    assert status["realignments"] == 1 and 4000 < status["refused"] < 4500
    assert status["latency"] == 255
    heard, left = stack.microphone[3 * 8000 :], output.reshape(-1, 2)[3 * 8000 :]
    assert np.all(left.std(axis=0) < 0.03 * heard.std())


def stack_call(fault, seconds, rate=RATE, **options):
    far = np.array(hj.systems.speech_like(jax.random.key(0), 3 * rate))
    turns = [far[:: (-1) ** n] * np.sign(np.cos(n * np.arange(3 * rate) / 999)) for n in range(30)]
    far_end = 0.3 * np.concatenate(turns)[: round(seconds * rate)]
    return simulate(1, far_end, np.array([1, 0, -0.4, 0.2]), fault, rate=rate, **options)


@pytest.fixture(scope="module")
def live(folder, need):
    need("gcc")
    return Live(folder, "gcc", "-O2")


@pytest.mark.parametrize(
    ("fault", "ahead"), [(Fault("lost capture", 0.2, 1), 0), (Fault("playback stall", 1.5, 1), 2)]
)
def test_play_and_capture_do_what_the_stream_does(live, fault, ahead):
    stack, stream = stack_call(fault, 6, ahead=ahead), hj.EchoStream()
    wanted, (found, status) = run(stream, stack), live(stack.events)
    assert status["realignments"] == stream.realignments == 1
    assert (status["latency"], status["delay"]) == (stream.latency, pytest.approx(stream.delay))
    np.testing.assert_allclose(found, wanted, atol=3 / 32768)


@pytest.mark.parametrize("ppm", [500, -500])
def test_clocks_may_differ(live, ppm):
    stack = stack_call(Fault(), 90, ppm=ppm)
    output, status = live(stack.events)
    starts = range(3 * RATE, 85 * RATE, 3 * RATE)
    assert min(removed(stack.microphone, output[511:], n, 3 * RATE) for n in starts) > 30
    assert (status["realignments"] > 0) == (ppm > 0) and status["delay"] > 0.01


def test_a_full_queue_takes_no_more_and_loud_output_is_clipped(live):
    square = np.resize(np.repeat(np.array([32767, -32768], "<i2"), [300, 20]), 4000)
    silence = np.zeros(4 * RATE + 7, "<i2")
    events = [(PLAY, silence), (PLAY, silence[:0]), (CAPTURE, square), (PLAY, silence[:4001])]
    output, status = live(events)
    assert status["refused"] == 7 + 1
    wanted = hj.EchoStream().capture(square.tobytes())
    np.testing.assert_allclose(32768 * output, np.frombuffer(wanted, "<i2"), atol=3)
    assert output.min() == -1


def test_two_threads_do_not_race(folder, need):
    need("clang")
    stack = stack_call(Fault("lost capture", 0.2, 0.1), 1.8)
    status = Live(folder, "clang", "-O0", "-fsanitize=thread")(stack.events, threads=True)[1]
    assert status["realignments"] == 1


def test_flags_that_drop_the_checks_for_nan_are_refused(folder, need):
    need("gcc")
    for flag in "-ffast-math", "-ffinite-math-only":
        with pytest.raises(RuntimeError, match="checks for NaN"):
            call("gcc", flag, "-E", "plant.c", cwd=folder)


def test_the_command_keeps_its_input_and_a_saved_models_settings(tmp_path, capsys):
    hj.save(path := tmp_path / "plant.c", hj.features.Play())
    for more, message in ([], "also an input"), (["--name=other", "--tail=1"], "leave out --tail"):
        with pytest.raises(SystemExit):
            cli.main(["export", str(path), "-o", str(tmp_path), *more])
        assert message in capsys.readouterr().err
    assert isinstance(hj.load(path), hj.features.Play)


class Friction(eqx.Module):
    size: jax.Array

    def init(self, num_channels):
        return jnp.zeros((1, num_channels))

    def step(self, state, x):
        return x, jnp.copysign(self.size, x) + state * 0 / (0 * x + jnp.finfo(x.dtype).tiny)


def test_the_export_is_in_float32_under_x64(in_c):
    with jax.enable_x64():
        model = in_c(Friction(jnp.array(2.0, float)), state=jnp.ones((1, 1), float))
    assert model([-3, 0.5]).tolist() == [[-2], [2]]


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

    files = "far.wav", "mic.wav", "clean.wav"
    said = call("node", EXAMPLES / "cancel_wav.mjs", "canceller.wasm", *files, "--live", cwd=folder)
    far, microphone, clean = (soundfile.read(folder / name)[0] for name in files)
    assert difference_db(hj.cancel_echo(far, microphone), clean) < -50  # It has 16 bits.
    assert b"a delay of 0.096 s" in said or b"a delay of 0.104 s" in said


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
