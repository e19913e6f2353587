"""What libsndfile lets pass in silence: audio that is cut off, joined, unfinished or misread."""

import os
import re
import struct
from typing import BinaryIO, NamedTuple

import soundfile

from harmonium_jax._internal.paths import PathLike

_UNKNOWN_LENGTH = 2**62  # libsndfile reports its largest count when a header gives none.
_STRAY_BYTES = 16  # Fewer than this after the audio are padding, or a line's end.
_MAX_PADDING = 2**12  # Some programs fill a file with zeros to the end of a disk block.
_WAVE_MARKS = (b"RIFF", b"RIFX", b"RF64")
_METADATA = rb"LIST|[iI][dD]3 |cue |bext|iXML|JUNK|smpl|PEAK"
_UNSIZED_START = re.compile(rb"fLaC[\0\x80]\0\0\x22|caff\0\x01\0\0desc")  # FLAC and CAF.


class Repair(NamedTuple):
    """How to finish a WAV whose recorder stopped before it wrote the length."""

    position: int
    size_field: bytes


def check_header(file: BinaryIO, path: PathLike) -> Repair | None:
    """libsndfile believes a header's length, whatever the file holds, and misreads padding."""
    header = _read(file, 0, 12)
    if header[:4] not in _WAVE_MARKS or header[8:] != b"WAVE":
        if _has_more(file):
            raise _joined(path)
        return None
    order = ">" if header[:4] == b"RIFX" else "<"
    position, long_field = 12, None
    while len(chunk := _read(file, position, 24)) >= 8:
        name, size = struct.unpack(order + "4sI", chunk[:8])
        if name == b"ds64":
            long_field = position + 16
        elif name == b"fmt ":
            _check_wave_encoding(path, *struct.unpack(order + "8xHH8xHH", chunk.ljust(24, b"\0")))
        elif name == b"data":
            # A recorder that writes to a pipe cannot go back, and leaves a size near 2 or 4 GiB.
            if min(abs(size - 2**31), 2**32 - size) > 2**16:
                return _check_wave_size(file, path, position + 8, position + 4, order + "I")
            return (
                _check_wave_size(file, path, position + 8, long_field, "<Q") if long_field else None
            )
        position += 8 + size + size % 2
    return None


def _check_wave_encoding(path: PathLike, tag: int, channels: int, frame: int, bits: int) -> None:
    if tag == 1 and bits > 32:
        raise ValueError(f"{path} holds {bits}-bit integers: convert it to 32 bits or to float.")
    if tag == 1 and channels and frame > channels * ((bits + 7) // 8):
        raise ValueError(
            f"{path} pads {bits}-bit samples to {frame // channels} bytes without saying which "
            "bytes are padding: export it again as standard WAV."
        )


def _check_wave_size(
    file: BinaryIO, path: PathLike, start: int, field: int, layout: str
) -> Repair | None:
    """Compares the size stored at `field` with the audio that begins at `start`."""
    width, end = struct.calcsize(layout), _size(file)
    (size,) = struct.unpack(layout, _read(file, field, width))
    if size > end - start:
        raise ValueError(
            f"{path} is truncated: its header promises {size} bytes of audio, "
            f"and {end - start} are there."
        )
    audio_end = position = start + size
    while len(chunk := _read(file, position := _after_tags(file, position), 12)) == 12:
        if chunk[:4] in _WAVE_MARKS and chunk[8:] == b"WAVE":
            raise _joined(path)
        (length,) = struct.unpack(layout[0] + "I", chunk[4:8])
        fits = re.match(rb"[\w -]{4}", chunk) and position + 8 + length <= end + 1
        if not (fits or re.match(_METADATA, chunk)):
            break
        audio_end, position = end, position + 8 + length  # Only a finished file has more chunks.
    if audio_end == end or end - position < _STRAY_BYTES:
        return None
    if end - start >= 256**width:
        raise ValueError(f"{path} is longer than a WAV header can say: convert it to RF64 or FLAC.")
    return Repair(field, struct.pack(layout, end - start))


def check_complete(sound: soundfile.SoundFile, file: BinaryIO, count: int, path: PathLike) -> None:
    """Refuses a file whose audio does not end where the decoder did, after `count` samples."""
    if sound.format == "MP3" and not _check_mp3_end(file, path):
        return  # Its length was a guess from the first frame's bit rate.
    sizes = re.findall(r"(?:SSND|riff|Data Size) *: (\d+) \(should be (\d+)\)", sound.extra_info)
    if (
        (sound.format == "OGG" and not _ogg_has_end(file, path))
        or count < sound.frames < _UNKNOWN_LENGTH
        or any(int(stated) > int(found) for stated, found in sizes)
    ):
        raise ValueError(
            f"{path} is truncated: the audio breaks off at {count / sound.samplerate:.3f} s."
        )


def _joined(path: PathLike) -> ValueError:
    return ValueError(
        f"{path} goes on after the end that its header gives, so it is several recordings joined, "
        "or was left unfinished: convert it to one WAV or FLAC file with an audio editor."
    )


def _has_more(file: BinaryIO) -> bool:
    """Whether a FLAC, CAF, AIFF, AU or Wave64 file holds more than its first recording."""
    start, size = _after_tags(file, 0), _size(file)
    header = _read(file, start, 24).ljust(24, b"\0")
    if _UNSIZED_START.match(header):
        starts = range(start + 1, size, 2**20)
        return any(_UNSIZED_START.search(_read(file, each, 2**20 + 12)) for each in starts)
    if header.startswith(b"FORM"):
        end = start + 8 + struct.unpack_from(">I", header, 4)[0]
    elif header.startswith(b".snd"):
        end = start + sum(struct.unpack_from(">II", header, 4))
    elif header.startswith(b"riff\x2e\x91"):
        end = start + struct.unpack_from("<Q", header, 16)[0]
    else:
        return False
    # A size of zero stands for an unknown one.
    return start + 8 < end < size and size - _after_tags(file, end) >= _STRAY_BYTES


def _ogg_has_end(file: BinaryIO, path: PathLike) -> bool:
    """Whether the last page is whole and ends the stream. Refuses a second stream after it."""
    position, begun, ended = 0, False, False
    while (page := _read(file, position, 27 + 255)).startswith(b"OggS") and len(page) >= 27:
        first, ended = bool(page[5] & 2), bool(page[5] & 4)
        if first and begun:
            raise _joined(path)
        begun = not first
        position += 27 + page[26] + sum(page[27 : 27 + page[26]])
        if position > _size(file):
            return False
        position = _after_tags(file, position) if ended else position
    return ended


def _check_mp3_end(file: BinaryIO, path: PathLike) -> bool:
    """Refuses frames that the decoder did not reach. Returns whether a header gave the length."""
    end = os.lseek(file.fileno(), 0, os.SEEK_CUR)  # The decoder shares this position.
    start = _after_tags(file, 0)
    header = re.search(rb"(?s)(?:Xing|Info)(.{12})", _read(file, start, 64))
    if header and header[1][3] & 3 == 3:  # It has the number of frames, then that of bytes.
        end = max(end, start + int.from_bytes(header[1][8:]))
    # At a change of sample rate, the decoder stops after the next frame's header.
    for position, is_joined in ((_after_tags(file, end), header), (max(end - 4, 0), True)):
        rest = _read(file, position, _MAX_PADDING)
        more = len(rest) == _MAX_PADDING or re.search(rb"Xing|Info", rest)
        if more and re.match(rb"\xff[\xe2-\xfe][\x10-\xef]", rest):
            if is_joined:
                raise _joined(path)
            raise ValueError(
                f"{path} is a variable-rate MP3 with no length header, so only its start can be "
                "read: convert it to WAV or FLAC."
            )
    return header is not None


def _after_tags(file: BinaryIO, position: int) -> int:
    """The first position from this one on that is not in an ID3 or APE tag, or in padding."""
    limit = position + _MAX_PADDING
    while len(data := _read(file, position, 32)) == 32:
        if data.startswith(b"TAG"):
            position += 227 if data.startswith(b"TAG+") else 128
        elif re.match(rb"ID3[\2-\4]\0", data):
            size = sum(byte << 7 * place for place, byte in enumerate(data[9:5:-1]))
            position += size + (20 if data[5] & 16 else 10)
        elif data.startswith(b"APETAGEX"):
            position += 32 + (int.from_bytes(data[12:16], "little") if data[23] & 32 else 0)
        elif data[0] == 0 and position < limit:
            position += len(data) - len(data.lstrip(b"\0"))
        else:
            break
    return _size(file) if not any(data) and position < limit else position


def _read(file: BinaryIO, position: int, count: int) -> bytes:
    """Reads without moving the position that the decoder uses."""
    before = os.lseek(file.fileno(), 0, os.SEEK_CUR)
    os.lseek(file.fileno(), min(position, _size(file)), os.SEEK_SET)
    data = os.read(file.fileno(), count)
    os.lseek(file.fileno(), before, os.SEEK_SET)
    return data


def _size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size
