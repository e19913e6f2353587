"""`harmonium cancel`."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from harmonium_jax._internal.paths import check_outputs
from harmonium_jax._internal.progress import progress
from harmonium_jax.cli import canceller
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.report import AsJson, Report, decibels
from harmonium_jax.files.audio.blocks import regroup, resample, shift
from harmonium_jax.files.audio.sound import AudioFile, Block, open_audio, writing_audio

if TYPE_CHECKING:
    from harmonium_jax.cli.program import Program

_SURVEY_RATE = 8_000  # The delay is found below 4 kHz.
_SURVEY_SECONDS = 30
_SURVEY_SEGMENTS = 10
_SURVEY_REACH = 4.0  # Seconds by which the survey looks beyond what the canceller tracks.
_ALIGNED_DELAY = 0.03  # What --align leaves, so that the echo's onset is never cut off.


def cancel(
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="What the loudspeakers played.")
    ],
    microphone: Annotated[Path, typer.Argument(metavar="MICROPHONE", help="What was recorded.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The file to write: .wav, .flac, .ogg or .mp3.")
    ],
    suppress: canceller.Suppress = None,
    max_attenuation: canceller.MaxAttenuation = None,
    align: Annotated[
        bool, typer.Option("--align", help="Move a reference that is late, or too far ahead.")
    ] = False,
    tail: canceller.Tail = None,
    preset: canceller.PresetName = None,
    weights: canceller.Weights = None,
    as_float: Annotated[
        bool, typer.Option("--float", help="Write a WAV of floats, which never clips.")
    ] = False,
    as_json: AsJson = False,
    max_delay: canceller.MaxDelay = None,
    comfort_noise: canceller.ComfortNoise = None,
    features: canceller.Features = None,
) -> None:
    """Remove a loudspeaker's echo from a recording, keeping its rate, length and channels."""
    report = Report(as_json)
    check_outputs([output], [reference, microphone, weights, features])
    if as_float and output.suffix.lower() != ".wav":
        raise ValueError(f"{output} cannot hold floats: end it in .wav, or leave out --float.")
    played, heard = open_audio(reference), open_audio(microphone)
    rate, length = heard.sample_rate, heard.num_samples
    subtype = "FLOAT" if as_float else heard.subtype

    with writing_audio(output, rate, (length, heard.num_channels), subtype) as writer:
        _check_limits(played, heard)
        enable_compilation_cache()
        from harmonium_jax.cli.program import Program

        settings = canceller.settings_of(
            sample_rate=rate,
            suppress=suppress,
            max_attenuation=max_attenuation,
            tail=tail,
            weights=weights,
            preset=preset,
            max_delay=max_delay,
            comfort_noise=comfort_noise,
            features=features,
        )
        program = Program(settings, (played.num_channels, heard.num_channels), length)
        report.notice(*dict.fromkeys([*played.notices, *heard.notices]))
        _announce_differences(played, heard, report)
        advance = _survey(played, heard, align, max_delay or 1.0, report)

        after = 0.0
        with progress("Cancelling", length, report.shows_progress) as step:
            for block in _cancel_in_blocks(program, played, heard, advance):
                writer.write(block)
                after += np.square(block, dtype=float).sum()
                step(len(block))
    if writer.clipped_samples:
        report.notice(
            f"{writer.clipped_samples} samples of {output} were clipped at full scale: "
            "--float keeps them."
        )
    if program.invalid_samples:
        report.notice(f"{program.invalid_samples} samples were too large, and counted as silence.")

    reduction, delay = decibels(heard.energy, after), program.delay - advance / rate
    results = {
        "output": output,
        "sample_rate": rate,
        "num_samples": length,
        "num_channels": heard.num_channels,
        "reduction_db": reduction,
        "delay_seconds": delay,
        "reference_advance_seconds": advance / rate,
        "clipped_samples": writer.clipped_samples,
    }
    lines = {
        "Output": output,
        "Length": f"{length / rate:.2f} s at {rate} Hz, {heard.num_channels} channel(s)",
        "Echo delay": f"{1000 * delay:.0f} ms",
        "Aligned": f"the reference was moved by {-advance / rate:+.3f} s" if advance else None,
        "Reduction": reduction and f"{reduction:.1f} dB (the ERLE, if the near end was silent)",
    }
    report.finish(results, lines)


def _check_limits(played: AudioFile, heard: AudioFile) -> None:
    from harmonium_jax._internal.checks import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

    for audio in (played, heard):
        if not MIN_SAMPLE_RATE <= audio.sample_rate <= MAX_SAMPLE_RATE:
            raise ValueError(
                f"{audio.path} has a sample rate of {audio.sample_rate} Hz: "
                f"resample it to between {MIN_SAMPLE_RATE} and {MAX_SAMPLE_RATE} Hz."
            )
        if audio.num_channels > MAX_CHANNELS:
            raise ValueError(
                f"{audio.path} has {audio.num_channels} channels: keep at most {MAX_CHANNELS}."
            )


def _announce_differences(played: AudioFile, heard: AudioFile, report: Report) -> None:
    rate = heard.sample_rate
    if played.sample_rate != rate:
        report.notice(f"Resampling {played.path} from {played.sample_rate} Hz to {rate} Hz.")
    if excess := round(played.num_samples * rate / played.sample_rate) - heard.num_samples:
        longer, action = ("longer", "trimmed") if excess > 0 else ("shorter", "padded with silence")
        report.notice(
            f"{played.path} is {abs(excess) / rate:.3g} s {longer} than {heard.path}, "
            f"and is {action}."
        )


def _survey(
    played: AudioFile, heard: AudioFile, align: bool, max_delay: float, report: Report
) -> int:
    """Warns of a pair that cannot work. Returns the samples by which to advance the reference."""
    from harmonium_jax.echo.alignment import estimate_delay, is_same_signal

    if played.energy == 0:
        report.notice(f"{played.path} is silent, so there is no echo to cancel.")
        return 0
    longest = max(audio.num_samples / audio.sample_rate for audio in (played, heard))
    size = math.ceil(min(longest, _SURVEY_SECONDS) * _SURVEY_RATE)
    count = min(-(-heard.num_samples // (_SURVEY_SECONDS * heard.sample_rate)), _SURVEY_SEGMENTS)
    segments = (
        regroup(resample(audio.blocks(), audio.sample_rate, _SURVEY_RATE), size, count * size)
        for audio in (played, heard)
    )
    for x, y in zip(*segments, strict=True):
        if is_same_signal(x, y):
            report.notice(
                f"{played.path} and {heard.path} hold the same signal, so everything will be "
                "removed: the reference should be what the loudspeaker played."
            )
            return 0
        if (delay := estimate_delay(x, y, _SURVEY_RATE, max_delay + _SURVEY_REACH)) is not None:
            break
    else:
        if align:
            report.notice(f"No echo of {played.path} is clear, so --align has not moved it.")
        return 0

    if 0 <= delay <= max_delay - _ALIGNED_DELAY:
        return 0
    if align:
        return round((_ALIGNED_DELAY - delay) * heard.sample_rate)
    if delay < 0:
        report.notice(
            f"{played.path} arrives {-delay:.3f} s after its echo, which is the likely cause if "
            "echo remains: add --align, or check that the reference is named first."
        )
    elif delay > max_delay:
        report.notice(
            f"The echo lags {played.path} by {delay:.3f} s, more than the {max_delay:g} s "
            "that is tracked, which is the likely cause if echo remains: add --align, or raise "
            "--max-delay."
        )
    return 0


def _cancel_in_blocks(
    program: "Program", played: AudioFile, heard: AudioFile, advance: int
) -> Iterator[Block]:
    """The output, aligned with the microphone and of its length."""
    # Silence after the end flushes the canceller, and fills the last block.
    size, length = program.block_size, heard.num_samples
    padded = -(-(length + program.latency) // size) * size
    reference = shift(resample(played.blocks(), played.sample_rate, heard.sample_rate), advance)
    x = regroup(regroup(reference, size, length), size, padded)
    late = itertools.starmap(
        program.process, zip(x, regroup(heard.blocks(), size, padded), strict=True)
    )
    return regroup(shift(late, program.latency), size, length)
