"""What libsndfile lets pass in silence: audio that is cut off, or that it would misread."""

import os
import re
import struct
from typing import BinaryIO

import soundfile

from harmonium_jax._internal.paths import PathLike

_UNKNOWN_LENGTH = 2**62  # libsndfile reports its largest count when a header gives none.


def check_wave_header(file: BinaryIO, path: PathLike) -> None:
    """libsndfile reads a cut-off WAV without complaint, and misreads padded samples."""
    header = file.read(12)
    if header[:4] not in (b"RIFF", b"RIFX", b"RF64") or header[8:] != b"WAVE":
        return
    order = ">" if header[:4] == b"RIFX" else "<"
    file_size, long_size = os.fstat(file.fileno()).st_size, None
    while len(chunk := file.read(8)) == 8:
        name, size = struct.unpack(order + "4sI", chunk)
        start = file.tell()
        body = file.read(16).ljust(16, b"\0")
        if name == b"ds64":
            long_size = struct.unpack("<QQ", body)[1]
        elif name == b"fmt ":
            _check_wave_encoding(path, *struct.unpack(order + "HH8xHH", body))
        elif name == b"data":
            # A recorder that writes to a pipe cannot go back, and leaves a size near 2 or 4 GiB.
            if min(abs(size - 2**31), 2**32 - size) <= 2**16:
                size = long_size or 0
            if size > file_size - start:
                raise ValueError(
                    f"{path} is truncated: its header promises {size} bytes of audio, "
                    f"and {file_size - start} are there."
                )
            return
        file.seek(start + size + size % 2)


def _check_wave_encoding(path: PathLike, tag: int, channels: int, frame: int, bits: int) -> None:
    if tag == 1 and bits > 32:
        raise ValueError(f"{path} holds {bits}-bit integers: convert it to 32 bits or to float.")
    if tag == 1 and channels and frame > channels * ((bits + 7) // 8):
        raise ValueError(
            f"{path} pads {bits}-bit samples to {frame // channels} bytes without saying which "
            "bytes are padding: export it again as standard WAV."
        )


def check_complete(sound: soundfile.SoundFile, file: BinaryIO, count: int, path: PathLike) -> None:
    """Refuses a file that ended, after `count` samples, before its headers say that it should."""
    promised = sound.frames
    if sound.format == "MP3" and not _mp3_states_length(file):
        # The length is then a guess from the first frame's bit rate, and decoding stops at it.
        if count == promised and _mp3_frames_remain(file):
            raise ValueError(
                f"{path} is a variable-rate MP3 with no length header, so only its start can be "
                "read: convert it to WAV or FLAC."
            )
        return
    log = sound.extra_info
    sizes = re.findall(r"(?:SSND|riff|Data Size) *: (\d+) \(should be (\d+)\)", log)
    if (
        count < promised < _UNKNOWN_LENGTH
        or any(int(stated) > int(found) for stated, found in sizes)
        or (sound.format == "OGG" and not _ogg_has_end(file))
    ):
        raise ValueError(
            f"{path} is truncated: the audio breaks off at {count / sound.samplerate:.3f} s."
        )


def _ogg_has_end(file: BinaryIO) -> bool:
    """Whether the last page is whole and carries the end-of-stream flag."""
    with open(file.name, "rb") as again:
        again.seek(max(0, os.fstat(file.fileno()).st_size - 2**17))
        tail = again.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27:
        return False
    return bool(page[5] & 4) and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])


def _mp3_states_length(file: BinaryIO) -> bool:
    """Whether the first frame, after any ID3 tag, is a Xing or Info header."""
    with open(file.name, "rb") as again:
        tag = again.read(10)
        size = sum(byte << shift for byte, shift in zip(tag[6:], (21, 14, 7, 0), strict=False))
        again.seek(10 + size if tag.startswith(b"ID3") else 0)
        return re.search(b"Xing|Info", again.read(64)) is not None


def _mp3_frames_remain(file: BinaryIO) -> bool:
    """Whether the decoder, which shares this file's position, stopped before a frame's start."""
    rest = os.read(file.fileno(), 4096)
    return len(rest) == 4096 and rest[0] == 0xFF and rest[1] >= 0xE0
