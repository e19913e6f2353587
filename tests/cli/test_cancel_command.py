import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

import harmonium_jax as hj
from harmonium_jax.files.audio.sound import AudioWriter

RATE = 8000
FAR = np.random.default_rng(0).uniform(-0.5, 0.5, 5 * RATE + 17).astype(np.float32)
CANCEL = ["cancel", "far.wav", "mic.wav", "-o", "out.wav", "--json"]


def write_pair(far, microphone, far_rate=RATE, subtype="FLOAT"):
    soundfile.write("far.wav", far, far_rate, "FLOAT")
    soundfile.write("mic.wav", microphone, RATE, subtype)


def echo(seconds):
    return 0.5 * np.roll(np.pad(FAR, (0, len(FAR))), round(seconds * RATE))[: len(FAR)]


def test_the_command_gives_what_cancel_echo_gives(run):
    write_pair(FAR, echo(0.1))
    results = run(*CANCEL).json
    output, rate = soundfile.read("out.wav")
    np.testing.assert_allclose(output, hj.cancel_echo(FAR, echo(0.1), RATE), atol=1e-5)
    assert (rate, results["warnings"]) == (RATE, [])
    assert results["delay_seconds"] == pytest.approx(0.1, abs=0.01)
    erle = 10 * np.log10(np.sum(echo(0.1) ** 2) / np.sum(output**2))
    assert results["reduction_db"] == pytest.approx(erle, abs=0.01)


def test_the_output_has_the_microphones_rate_length_channels_and_encoding(run):
    far = scipy.signal.resample_poly(scipy.signal.resample_poly(FAR, 3, 4), 4, 3)[: len(FAR)]
    microphones = 0.5 * np.c_[np.roll(far, 80), np.roll(far, 400)]
    write_pair(scipy.signal.resample_poly(far, 441, 80)[:-4410], microphones, 44_100, "PCM_24")
    warnings = " ".join(run(*CANCEL, "--no-suppress", "--weights", "unused.npz").json["warnings"])
    assert "from 44100 Hz to 8000 Hz" in warnings and "0.1 s shorter" in warnings
    output, rate = soundfile.read("out.wav")
    assert (output.shape, rate) == (microphones.shape, RATE)
    assert soundfile.info("out.wav").subtype == "PCM_24"
    assert np.all(output[-RATE:-1000].std(axis=0) < 0.2 * microphones.std(axis=0))


@pytest.mark.parametrize(("delay", "cause"), [(-0.3, "after its echo"), (1.5, "more than the 1 s")])
def test_a_reference_out_of_reach_is_named_and_can_be_aligned(run, delay, cause):
    write_pair(FAR, echo(delay))
    (warning,) = run(*CANCEL).json["warnings"]
    assert cause in warning and "--align" in warning
    results = run(*CANCEL, "--align").json
    assert results["warnings"] == []
    assert results["delay_seconds"] == pytest.approx(delay, abs=0.02)
    assert soundfile.read("out.wav")[0][3 * RATE : 4 * RATE].std() < 0.1 * echo(delay).std()


def test_the_same_signal_twice_gets_a_warning(run):
    write_pair(FAR, 0.5 * FAR, subtype="PCM_16")
    outcome = run(*CANCEL[:-1])
    assert outcome.status == 0
    assert "warning: far.wav and mic.wav hold the same signal" in outcome.err


def test_clipping_is_announced(run):
    write_pair(0 * FAR, 8 * FAR)
    results = run(*CANCEL, "--max-attenuation", 0, "-o", "out.flac").json
    assert results["clipped_samples"] > len(FAR) / 2
    assert "is silent" in results["warnings"][0] and "clipped" in results["warnings"][1]


def test_ctrl_c_leaves_the_earlier_output_whole(run, monkeypatch):
    def interrupted(self, block, write=AudioWriter.write):
        write(self, block)
        raise KeyboardInterrupt

    write_pair(FAR, echo(0.1))
    Path("out.wav").write_bytes(b"earlier")
    monkeypatch.setattr(AudioWriter, "write", interrupted)
    assert run(*CANCEL).status == 130
    assert Path("out.wav").read_bytes() == b"earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", "mic.wav", "out.wav"]


def test_a_second_run_compiles_nothing_and_other_settings_get_their_own_program(run):
    script = "import harmonium_jax.cli as cli; cli.main()"

    def cancel(*options):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "cache"}
        command = [sys.executable, "-c", script, *CANCEL, "--no-suppress", *options]
        subprocess.check_output(command, env=environment)
        return len(list(Path("cache").iterdir())), Path("out.wav").read_bytes()[-4000:]

    write_pair(FAR, echo(0.1))
    entries, output = cancel()
    assert cancel() == (entries, output)
    more, other = cancel("--tail", "0.1")
    assert more > entries and other != output


def test_a_curve_from_a_calibration_undoes_a_loudspeaker_that_clips(run):
    def clipped(far):
        return scipy.signal.lfilter([0, 0, 0.5, 0.2], [1, -0.3], far.clip(-0.2, 0.2))

    write_pair(FAR[::-1], clipped(FAR[::-1]))
    learn = "--features=curve", "--window-size=32", "--hop-size=4", "--num-stages=8"
    outcome = run("identify", *CANCEL[1:3], *learn, "--detector=fixed", "--save=speaker.hj")
    assert outcome.status == 0
    write_pair(FAR, np.roll(clipped(FAR), 400))
    left = []
    for options in [], ["--features", "speaker.hj"]:
        assert run(*CANCEL, "--no-suppress", "--weights", "unused.npz", *options).status == 0
        left.append(soundfile.read("out.wav")[0][-2 * RATE : -500].std())
    assert left[1] < 0.4 * left[0]
    hj.save("none.hj", [1])
    assert "must hold one front end" in run(*CANCEL, "--features", "none.hj").err
