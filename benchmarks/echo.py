"""Scores the canceller, WebRTC AEC3 and SpeexDSP on the same recordings.

python -m benchmarks.echo --data DIR [--tables speech music words filters] [--music DIR] [--paper]
"""

import argparse
import functools
import time
from pathlib import Path

import numpy as np

import harmonium_jax as hj
from benchmarks import peers
from benchmarks.common import data_folder, print_table
from benchmarks.echo_scoring import (
    COLUMNS,
    is_held_out,
    ratio_db,
    read_all_clips,
    read_audio,
    score,
    summarize,
)
from benchmarks.echo_words import word_table

WORD_ROWS = "`suppress=False`", "default"
MUSIC_LEVELS = (-10, 0, 10)  # Music over echo, in dB.


def ours(**settings):
    return functools.partial(hj.cancel_echo, **settings)


def cancellers(paper):
    rows = {
        "unprocessed": lambda reference, microphone: microphone,
        "SpeexDSP, filter only": peers.speex,
        "SpeexDSP with suppressor": functools.partial(peers.speex, suppress=True),
        "WebRTC AEC3": peers.aec3,
        "`suppress=False`": ours(suppress=False),
        "`max_attenuation=20`": ours(max_attenuation=20),
        '`preset="classic"`': ours(preset="classic"),
        "default": ours(),
    }
    return rows | {'`preset="paper"`': ours(preset="paper")} if paper else rows


def speech_table(clips, systems):
    def rows():
        for name, cancel in systems.items():
            scores = [score(clip, cancel(clip.reference, clip.microphone)) for clip in clips]
            yield [name, *summarize(clips, scores)]
            if name in ('`preset="classic"`', "default"):
                held_out = [
                    pair for pair in zip(clips, scores, strict=True) if is_held_out(pair[0])
                ]
                yield [f"{name}, held-out half", *summarize(*zip(*held_out, strict=True))]

    print_table(["", *(column[0] for column in COLUMNS)], rows())


def music_table(clips, folder, systems):
    """Adds 10 s of each piece to recorded echo, and reports the signal-to-distortion ratio.

    Peers shift the phase with their high-pass filters, which is no audible distortion. So each
    output is compared with the music through the 512-tap filter that fits it best, as in BSS Eval.
    That ratio cannot see music that is muted, so the last column counts such mixtures.
    """
    far_ends = [clip for clip in clips if clip.group == "far_end"]
    pieces = {path.stem: read_audio(path) for path in sorted(folder.glob("*.ogg"))}
    length = 10 * peers.SAMPLE_RATE

    def mixtures(number, piece):
        for index, level in enumerate(MUSIC_LEVELS):
            clip = far_ends[(len(MUSIC_LEVELS) * number + index) % len(far_ends)]
            echo = clip.microphone[:length] - clip.microphone[:length].mean()
            music = np.resize(np.roll(piece, -(index + 1) * len(piece) // 5), len(echo))
            music = music * 10 ** ((level + ratio_db(echo, music)) / 20)
            scale = 0.9 / np.abs(echo + music).max()
            yield clip.reference[:length], scale * (echo + music), scale * music

    def rows():
        for name, cancel in systems.items():
            figures = [
                [distortion(m, cancel(x, y)) for x, y, m in mixtures(*piece)]
                for piece in enumerate(pieces.values())
            ]
            ratios, levels = np.moveaxis(figures, -1, 0)
            means = (f"{value:.1f}" for value in (*ratios.mean(axis=1), ratios.mean()))
            yield [name, *means, f"{np.sum(levels < -10)} of {levels.size}"]

    print_table(["SDR, dB", *pieces, "mean", "lose over 10 dB"], rows())


def distortion(wanted, output, taps=512):
    """The signal-to-distortion ratio, and the level at which the signal is kept, in dB."""
    from scipy import linalg, signal

    wanted, output = np.asarray(wanted, float), np.pad(np.asarray(output, float), (64, taps - 65))
    own = signal.correlate(wanted, wanted)[len(wanted) - 1 :][:taps]
    own[0] *= 1 + 1e-9
    response = linalg.solve_toeplitz(own, signal.correlate(output, wanted, "valid"))
    target = signal.fftconvolve(wanted, response)
    return ratio_db(target, output - target), ratio_db(target, wanted)


def filter_table(clips):
    """The choices for the linear stage, with their CPU time over AEC3's."""
    choices = {
        "default": {},
        "`NeuralKalman`": {"filter": hj.filters.NeuralKalman()},
        "`DiagonalKalman`": {"filter": hj.filters.DiagonalKalman()},
        "with `tail=0.32`": {"tail": 0.32},
        "with `features=Polynomial(3)`": {"features": hj.features.Polynomial(3)},
        "`KalmanLattice`": {"filter": hj.filters.KalmanLattice()},
        "`LeastSquaresLattice`": {"filter": hj.filters.LeastSquaresLattice()},
    }
    clips = [clip for clip in clips if clip.group in ("far_end", "mixed")]

    def timed(cancel):
        cancel(clips[0].reference, clips[0].microphone)
        start = time.process_time()
        outputs = [np.asarray(cancel(clip.reference, clip.microphone)) for clip in clips]
        return list(zip(clips, outputs, strict=True)), time.process_time() - start

    def rows():
        unit = timed(peers.aec3)[1]
        for name, settings in choices.items():
            pairs, seconds = timed(ours(suppress=False, **settings))
            erle = np.mean([ratio_db(c.microphone, o) for c, o in pairs if c.group == "far_end"])
            pesq = np.mean([score(c, o)["pesq"] for c, o in pairs if c.group == "mixed"])
            yield [name, f"{erle:.1f}", f"{pesq:.2f}", f"{seconds / unit:.1f}"]

    print_table(["`suppress=False`", "far-end ERLE", "PESQ", "time over AEC3's"], rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder with echo/, echo-more/, music/ and speech/")
    parser.add_argument("--music", type=Path, help="another folder of Ogg music")
    parser.add_argument(
        "--tables",
        nargs="+",
        choices=["speech", "music", "words", "filters"],
        default=["speech", "music"],
    )
    parser.add_argument("--paper", action="store_true", help="add the paper's preset (slow)")
    options = parser.parse_args()
    folder = data_folder(options.data)
    clips, systems = read_all_clips(folder), cancellers(options.paper)
    tables = {
        "speech": lambda: speech_table(clips, systems),
        "music": lambda: music_table(clips, options.music or folder / "music", systems),
        "words": lambda: word_table(clips, folder / "speech", {n: systems[n] for n in WORD_ROWS}),
        "filters": lambda: filter_table(clips),
    }
    for name in options.tables:
        tables[name]()
        print()


if __name__ == "__main__":
    main()
