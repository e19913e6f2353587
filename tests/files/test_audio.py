import io
import struct
import warnings

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from harmonium_jax.files.audio.blocks import regroup, resample, shift
from harmonium_jax.files.audio.sound import open_audio, writing_audio
from harmonium_jax.files.tables.reader import read_table


def tones(rate, seconds=5.0):
    time = np.arange(int(rate * seconds))[:, None] / rate
    return (0.5 * np.sin(2 * np.pi * time * np.array([440, 1000]))).astype(np.float32)


def samples(path):
    return np.concatenate(list(open_audio(path).blocks()))


ENCODINGS = [
    ("WAV", "PCM_U8", 0.01),
    ("WAV", "PCM_16", 1e-4),
    ("WAV", "PCM_24", 1e-6),
    ("WAV", "PCM_32", 1e-6),
    ("WAV", "FLOAT", 0),
    ("WAV", "ULAW", 0.02),
    ("WAVEX", "DOUBLE", 0),
    ("RF64", "PCM_24", 1e-6),
    ("AIFF", "PCM_16", 1e-4),
    ("W64", "PCM_16", 1e-4),
    ("FLAC", "PCM_16", 1e-4),
    ("OGG", "VORBIS", 0.05),
    ("MP3", "MPEG_LAYER_III", 0.05),
]


@pytest.mark.parametrize(("container", "subtype", "tolerance"), ENCODINGS)
def test_audio_is_read_under_any_name_and_refused_when_cut(
    tmp_path, capfd, container, subtype, tolerance
):
    path, signal = tmp_path / "naïve [take].raw", tones(16_000)
    soundfile.write(path, signal, 16_000, subtype, format=container)
    audio = read_table(path).audio
    assert (audio.sample_rate, audio.num_samples, audio.num_channels) == (16_000, 80_000, 2)
    np.testing.assert_allclose(samples(path)[2000:-2000], signal[2000:-2000], atol=tolerance)

    whole = path.read_bytes()
    for size in (len(whole) * 3 // 4, 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"take.*(truncated|not audio)"):
            open_audio(path)
    assert capfd.readouterr().err == ""


def test_a_wav_recorded_through_a_pipe_is_whole(tmp_path):
    path = tmp_path / "piped.wav"
    soundfile.write(path, tones(8000), 8000)
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", 2**32 - 1)
    path.write_bytes(data)
    assert open_audio(path).num_samples == 40_000


def encoded(container, signal, rate=16_000, **settings):
    soundfile.write(file := io.BytesIO(), signal, rate, format=container, **settings)
    return file.getvalue()


APE = b"APETAGEX" + struct.pack("<IIII8x", 2000, 72, 1, 0xA0000000) + b"?" * 40
ENDINGS = {
    "ID3v1": b"TAG" + b"title".ljust(125, b"\0"),
    "ID3v2": b"ID3\4\0\0\0\0\1\0" + b"\xff" * 128,
    "APE": APE + APE[:23] + b"\x80" + bytes(8),
    "padding": bytes(300),
    "line end": b"\r\n",
}
CONTAINERS = ["WAV", "RF64", "AIFF", "AU", "FLAC", "OGG", "MP3"]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_tag_after_the_audio_changes_nothing(tmp_path, container, ending):
    path, data = tmp_path / "take", encoded(container, tones(16_000, 0.5))
    path.write_bytes(data)
    expected = samples(path)
    path.write_bytes(data + ENDINGS[ending])
    np.testing.assert_array_equal(samples(path), expected)
    assert open_audio(path).notices == []


@pytest.mark.parametrize("container", [*CONTAINERS, "W64", "CAF"])
@pytest.mark.parametrize("between", [b"", ENDINGS["ID3v1"] + ENDINGS["ID3v2"]], ids=["", "tags"])
def test_joined_recordings_are_never_cut_short_in_silence(tmp_path, container, between):
    path, parts = tmp_path / "take", (tones(16_000, 1), tones(16_000, 0.1))
    path.write_bytes(between.join(encoded(container, part) for part in parts))
    with pytest.raises(ValueError, match="several recordings joined"):
        open_audio(path)


def test_mp3s_of_two_rates_joined_with_no_length_header_are_refused(tmp_path):
    parts = (
        encoded("MP3", tones(rate, 2), rate, bitrate_mode="CONSTANT", compression_level=0.5)
        for rate in (16_000, 44_100)
    )
    (tmp_path / "take").write_bytes(b"".join(data[data.index(data[:2], 100) :] for data in parts))
    with pytest.raises(ValueError, match="several recordings joined"):
        open_audio(tmp_path / "take")


@pytest.mark.parametrize("claimed", [0, 6000])
@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        ("WAV", "PCM_U8", "FILE"),
        ("WAV", "FLOAT", "BIG"),
        ("WAVEX", "PCM_24", "FILE"),
        ("RF64", "PCM_16", "FILE"),
    ],
)
def test_an_unfinished_wav_is_read_whole_with_a_warning(
    tmp_path, container, subtype, endian, claimed
):
    path, signal = tmp_path / "take.wav", np.r_[np.zeros((4000, 2)), tones(16_000, 1)]
    whole = encoded(container, signal, subtype=subtype, endian=endian)
    path.write_bytes(whole)
    expected = samples(path)
    header = encoded(container, signal[:claimed], subtype=subtype, endian=endian)
    start = whole.index(b"data") + 8
    path.write_bytes(unfinished := header[:start] + whole[start:])
    np.testing.assert_array_equal(samples(path), expected)
    assert "All 20000 samples are read" in open_audio(path).notices[0]
    assert path.read_bytes() == unfinished


def test_an_mp3_with_no_length_header_is_never_cut_short_in_silence(tmp_path):
    path = tmp_path / "stream.mp3"
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 16_000)
    soundfile.write(path, np.r_[noise, tones(16_000, 30)[:, 0]], 16_000, bitrate_mode="VARIABLE")
    data = path.read_bytes()
    path.write_bytes(data[data.index(data[:2], 100) :])
    with pytest.raises(ValueError, match="no length header"):
        open_audio(path)


def test_unusable_audio_is_refused_with_its_cause(tmp_path):
    path, signal = tmp_path / "bad.wav", tones(16_000)
    signal[40_000, 1] = np.nan
    for content, cause in [(signal, "NaN or infinity, first at 2.500 s"), ([], "no samples")]:
        soundfile.write(path, content, 16_000, "FLOAT")
        with pytest.raises(ValueError, match=r"bad\.wav.*" + cause):
            open_audio(path)
    path.write_text("not a sound")
    with pytest.raises(ValueError, match="not audio"):
        open_audio(path)
    with pytest.raises(ValueError, match="is a folder"):
        open_audio(tmp_path)


def test_public_wav_variants_agree_with_scipy_or_are_refused(data_folder):
    refused = {}
    for path in sorted((data_folder / "wav-formats").glob("*/*.wav")):
        try:
            found = samples(path)
        except ValueError as error:
            refused[path.name] = str(error)
            continue
        if "ulaw" not in path.name:  # SciPy does not read it.
            with warnings.catch_warnings(action="ignore"):
                raw = scipy.io.wavfile.read(path)[1]
            scale = 1 if raw.dtype.kind == "f" else 2.0 ** (8 * raw.itemsize - 1)
            expected = raw.reshape(len(raw), -1) / scale - (raw.dtype.kind == "u")
            np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=path.name)
    assert len(refused) == 5
    assert all("-bit integers" in cause or "padding" in cause for cause in refused.values())


@pytest.mark.parametrize(("subtype", "peak", "clipped"), [("PCM_16", 1, 2), ("FLOAT", 1.5, 0)])
def test_loud_output_never_wraps_and_clipping_is_counted(tmp_path, subtype, peak, clipped):
    with writing_audio(tmp_path / "out.wav", 8000, (3, 1), subtype) as writer:
        writer.write(np.float32([[1.5], [-1.5], [0.25]]))
    assert writer.clipped_samples == clipped
    np.testing.assert_allclose(samples(tmp_path / "out.wav")[:, 0], [peak, -peak, 0.25], atol=1e-4)


@pytest.mark.parametrize("extension", [".WAV", ".flac", ".ogg", ".mp3"])
def test_output_has_the_format_of_its_name_and_the_length_given(tmp_path, extension):
    path, signal = tmp_path / f"out{extension}", tones(16_000, 1.01)
    with writing_audio(path, 16_000, signal.shape, "FLOAT") as writer:
        writer.write(signal)
    assert soundfile.info(path).format == extension[1:].upper()
    assert samples(path).shape == signal.shape


def test_an_output_that_the_format_cannot_hold_is_refused(tmp_path):
    for name, rate, shape, cause in [
        ("out.mp3", 96_000, (1, 1), "96000 Hz"),
        ("out.mp3", 20_000, (1, 1), "20000 Hz.*only 8000, 11025"),
        ("out.mp3", 16_000, (1, 3), "3 channels.*at most 2"),
        ("out.ogg", 200_001, (1, 1), "up to 200000 Hz"),
        ("out.flac", 16_000, (1, 9), "9 channels"),
        ("out.flac", 100_001, (1, 1), "multiples of 10"),
        ("out.wav", 16_000, (2**60, 1), "MB are free"),
        ("out.txt", 16_000, (1, 1), "no audio format"),
    ]:
        with (
            pytest.raises(ValueError, match=cause),
            writing_audio(tmp_path / name, rate, shape, "PCM_16"),
        ):
            pytest.fail("the work began")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "rate", "channels"),
    [("out.ogg", 200_000, 64), ("out.flac", 384_000, 8), ("out.mp3", 8000, 2)],
)
def test_an_output_at_the_formats_limit_is_written(tmp_path, name, rate, channels):
    with writing_audio(tmp_path / name, rate, (4000, channels), "PCM_16") as writer:
        writer.write(np.zeros((4000, channels), np.float32))
    assert samples(tmp_path / name).shape == (4000, channels)


@pytest.mark.parametrize("extension", [".wav", ".flac", ".ogg", ".mp3"])
def test_running_out_of_space_at_the_very_end_keeps_the_earlier_output(tmp_path, extension):
    resource = pytest.importorskip("resource")
    path, signal = tmp_path / f"out{extension}", tones(16_000, 1)

    def write():
        with writing_audio(path, 16_000, signal.shape, "PCM_16") as writer:
            writer.write(signal)

    write()
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(ValueError, match="free space"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) - 50, limits[1]))
        try:
            write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == earlier


def test_resampling_in_blocks_keeps_time():
    blocks = resample(np.array_split(tones(44_100, 1), 7), 44_100, 16_000)
    resampled = np.concatenate(list(blocks))
    np.testing.assert_allclose(resampled[200:-200], tones(16_000, 1)[200:-200], atol=1e-4)


@pytest.mark.parametrize(
    ("offset", "length", "expected"),
    [(0, 4, [1, 2, 3, 4]), (4, 5, [5, 6, 7, 0, 0]), (-2, 5, [0, 0, 1, 2, 3]), (9, 2, [0, 0])],
)
def test_blocks_are_shifted_then_trimmed_or_padded(offset, length, expected):
    blocks = np.array_split(np.arange(1.0, 8.0)[:, None], 3)
    chunks = list(regroup(shift(blocks, offset), 2, length))
    assert all(len(chunk) == 2 for chunk in chunks[:-1])
    assert np.concatenate(chunks)[:, 0].tolist() == expected
