"""Audio files of any length, read and written block by block through libsndfile."""

import contextlib
import dataclasses
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
from jaxtyping import Float

from harmonium_jax._internal.paths import PathLike, open_input, replacing
from harmonium_jax.files.audio.headers import Repair, check_complete, check_header

Block = Float[np.ndarray, "samples channels"]

_BLOCK_SIZE = 32_768
_UNRECOGNISED_FORMAT = 1  # libsndfile's error code.
_OUTPUT_FORMATS = {".wav": "WAV", ".flac": "FLAC", ".ogg": "OGG", ".mp3": "MP3"}
_FLOATS = ("FLOAT", "DOUBLE")
_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_MP3_RATES = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
# The most channels and the highest rate. Beyond them the encoders fail late, or crash the process.
_LIMITS = {"FLAC": (8, 655_350), "OGG": (255, 200_000), "MP3": (2, max(_MP3_RATES))}


class NotAudioError(ValueError):
    """The file is of some other kind, as opposed to being damaged audio."""


@dataclasses.dataclass(frozen=True)
class AudioFile:
    """A file that has been decoded once from end to end and found whole and finite."""

    path: Path
    sample_rate: int
    num_samples: int
    num_channels: int
    subtype: str
    energy: float
    repair: Repair | None = None

    @property
    def notices(self) -> list[str]:
        """What the user should be told about how the file was read."""
        unfinished = (
            f"{self.path} holds more audio than its header says, as when a recorder is cut off. "
            f"All {self.num_samples} samples are read."
        )
        return [unfinished] if self.repair else []

    def blocks(self) -> Iterator[Block]:
        """The samples, with full scale at 1."""
        with _open(self.path, self.repair) as file, _decoder(file, self.path) as sound:
            yield from _decode(sound, self.path)


def open_audio(path: PathLike) -> AudioFile:
    """Checks a whole file in constant memory. Its format is told by content, not by name."""
    with open_input(path) as file:
        repair = check_header(file, path)
    with _open(path, repair) as file, _decoder(file, path) as sound:
        count, energy = 0, 0.0
        for block in _decode(sound, path):
            finite = np.isfinite(block).all(axis=1)
            if not finite.all():
                seconds = (count + finite.argmin()) / sound.samplerate
                raise ValueError(
                    f"{path} holds NaN or infinity, first at {seconds:.3f} s: "
                    "repair it or cut that part out."
                )
            count += len(block)
            energy += float(np.square(block, dtype=float).sum())
        check_complete(sound, file, count, path)
        if count == 0:
            raise ValueError(f"{path} has an audio header but no samples.")
        shape = (count, sound.channels)
        return AudioFile(Path(path), sound.samplerate, *shape, sound.subtype, energy, repair)


@dataclasses.dataclass
class AudioWriter:
    """Appends blocks to a file, and counts the samples that its encoding cannot hold."""

    sound: soundfile.SoundFile
    clipped_samples: int = 0

    def write(self, block: Block) -> None:
        if not np.isfinite(block).all():
            raise ValueError("The result is not finite: check the levels of the inputs.")
        if self.sound.subtype not in _FLOATS:
            self.clipped_samples += int(np.count_nonzero(np.abs(block) > 1))
            block = np.clip(block, -1, 1)
        for start in range(0, len(block), _BLOCK_SIZE):  # Long writes crash the Vorbis encoder.
            self.sound.write(block[start : start + _BLOCK_SIZE])


@contextlib.contextmanager
def writing_audio(
    path: PathLike, sample_rate: int, shape: tuple[int, int], subtype: str
) -> Iterator[AudioWriter]:
    """Writes atomically, in the format of the extension and as near to `subtype` as it allows.

    What the format or the disk cannot hold is refused on entry, so do the work inside the block.
    """
    container, subtype = _choose_encoding(path, shape, subtype)
    _check_limits(path, container, sample_rate, shape[1])
    with replacing(path) as file:
        if container in ("WAV", "RF64"):
            _check_space(path, file, shape[0] * shape[1] * _SAMPLE_BYTES[subtype])
        try:
            with soundfile.SoundFile(
                os.dup(file.fileno()), "w", sample_rate, shape[1], subtype, format=container
            ) as sound:
                yield AudioWriter(sound)
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{path} could not be written as {container} with {shape[1]} channel(s) at "
                f"{sample_rate} Hz ({_cause(error)}): check the free space, or write a .wav file."
            ) from None
        # The encoders hold back their last block, and say nothing if writing it fails.
        if container not in ("WAV", "RF64") and not _reads_back(file.name, shape[0]):
            raise ValueError(f"{path} could not be written whole: check the free space.")


def _reads_back(path: PathLike, num_samples: int) -> bool:
    try:
        return open_audio(path).num_samples >= num_samples
    except ValueError:
        return False


def _choose_encoding(path: PathLike, shape: tuple[int, int], subtype: str) -> tuple[str, str]:
    container = _OUTPUT_FORMATS.get(Path(path).suffix.lower())
    if container is None:
        raise ValueError(f"{path} names no audio format: end it in {', '.join(_OUTPUT_FORMATS)}.")
    if container in ("OGG", "MP3"):
        return container, soundfile.default_subtype(container)
    if subtype not in ("PCM_24", "PCM_32", *_FLOATS):
        subtype = "PCM_16"
    if container == "FLAC":
        return container, subtype if subtype == "PCM_16" else "PCM_24"
    size = shape[0] * shape[1] * _SAMPLE_BYTES[subtype]
    return "WAV" if size < 2**32 - 2**16 else "RF64", subtype


def _check_limits(path: PathLike, container: str, rate: int, channels: int) -> None:
    most, highest = _LIMITS.get(container, (channels, rate))
    if channels > most:
        cause = f"{channels} channels, since {container} takes at most {most}"
    elif rate > highest:
        cause = f"{rate} Hz, since {container} goes up to {highest} Hz"
    elif container == "MP3" and rate not in _MP3_RATES:
        cause = f"{rate} Hz, since MP3 takes only {', '.join(map(str, _MP3_RATES))} Hz"
    elif container == "FLAC" and rate >= 2**16 and rate % 10:
        cause = f"{rate} Hz, since FLAC takes only multiples of 10 Hz that high"
    else:
        return
    raise ValueError(f"{path} cannot hold {cause}: write a .wav file.")


def _check_space(path: PathLike, file: BinaryIO, size: int) -> None:
    usage = shutil.disk_usage(Path(file.name).parent)
    if usage.total and usage.free < size:  # Some network drives report no size at all.
        raise ValueError(
            f"{path} will take {size / 1e6:.1f} MB, and {usage.free / 1e6:.1f} MB are free: "
            "make more free space, or write a .flac file."
        )


@contextlib.contextmanager
def _open(path: PathLike, repair: Repair | None) -> Iterator[BinaryIO]:
    """The file itself, or a repaired copy. The user's file is never changed."""
    with open_input(path) as file:
        if repair is None:
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(repair.position)
            copy.write(repair.size_field)
            copy.flush()
            yield copy


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which makes the MP3 decoder drop samples.
        return False


def _decoder(file: BinaryIO, path: PathLike) -> soundfile.SoundFile:
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    start = os.read(file.fileno(), 4)
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    try:
        with _decoder_silenced():
            return _Sequential(os.dup(file.fileno()))
    except soundfile.LibsndfileError as error:
        if error.code == _UNRECOGNISED_FORMAT and start not in (b"RIFF", b"OggS", b"fLaC"):
            raise NotAudioError(
                f"{path} is not audio in a known format: convert it to WAV, FLAC, Ogg or MP3."
            ) from None
        raise ValueError(f"{path} is truncated, damaged or not audio ({_cause(error)}).") from None


def _decode(sound: soundfile.SoundFile, path: PathLike) -> Iterator[Block]:
    quiet = _decoder_silenced if sound.format == "MP3" else contextlib.nullcontext
    left = sound.frames  # Asked for more, the FLAC decoder takes a trailing tag for damage.
    while left > 0:
        try:
            with quiet():
                block = sound.read(min(_BLOCK_SIZE, left), dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise ValueError(f"{path} is truncated or damaged ({_cause(error)}).") from None
        if len(block) == 0:
            return
        left -= len(block)
        yield block


@contextlib.contextmanager
def _decoder_silenced() -> Iterator[None]:
    """The MP3 decoder prints its complaints straight to the process's standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _cause(error: soundfile.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(". ")
