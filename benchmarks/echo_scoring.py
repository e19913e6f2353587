"""Reads the echo recordings, and scores a canceller's output on them."""

import csv
import re
import zlib
from typing import NamedTuple

import numpy as np
import soundfile
from scipy.signal import resample_poly

from benchmarks.peers import SAMPLE_RATE

# Heading, group of clips, measure, decimals.
COLUMNS = (
    ("far-end ERLE", "far_end", "erle", 1),
    ("far-end echo", "far_end", "echo", 2),
    ("worst clip", "far_end", "echo", 2),
    ("double-talk echo", "double_talk", "echo", 2),
    ("double-talk degradation", "double_talk", "degradation", 2),
    ("near-end degradation", "near_end", "degradation", 2),
    ("PESQ", "mixed", "pesq", 2),
    ("STOI", "mixed", "stoi", 3),
)
_TALK_TYPES = {"far_end": "st", "double_talk": "dt", "near_end": "nst"}


class Clip(NamedTuple):
    name: str
    group: str
    rated: str
    reference: np.ndarray
    microphone: np.ndarray
    near_end: np.ndarray | None


def read_audio(path):
    """A file's first channel at 16 kHz."""
    samples, rate = soundfile.read(path, always_2d=True)
    return resample_poly(samples[:, 0], SAMPLE_RATE, rate).astype(np.float32)


def read_clips(folder):
    """The clips that `index.csv` lists in a scored group."""
    with (folder / "index.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["group"] in (*_TALK_TYPES, "mixed")]
    for row in rows:
        names = ("ref", "mic", "near") if row["group"] == "mixed" else ("ref", "mic")
        signals = [read_audio(folder / row["clip"] / f"{name}.flac") for name in names]
        reference, microphone, *rest = (x[: min(map(len, signals))] for x in signals)
        near_end = rest[0] * float(row["near_scale"]) if rest else None
        yield Clip(row["clip"], row["group"], row["rated"], reference, microphone, near_end)


def read_all_clips(data):
    sets = sorted(index.parent for index in data.glob("echo*/index.csv"))
    return [clip for folder in sets for clip in read_clips(folder)]


def is_held_out(clip):
    """Whether the clip is in the half of the calls on which no setting or weights were chosen."""
    call = re.sub(r"^ms\w+?_(dt|fst|nst)_(move_)?", "", clip.name)
    return zlib.crc32(call.encode()) % 2 == 1


def ratio_db(signal, other):
    """The ratio of two signals' energies."""
    first, second = (np.sum(np.square(x, dtype=np.float64)) + 1e-30 for x in (signal, other))
    return float(10 * np.log10(first / second))


def score(clip, output):
    """The measures that apply to the clip's group."""
    from pesq import pesq
    from pystoi import stoi
    from speechmos import aecmos

    output = np.asarray(output)
    if clip.group == "mixed":
        return {
            "pesq": pesq(SAMPLE_RATE, clip.near_end, output, "wb"),
            "stoi": stoi(clip.near_end, output, SAMPLE_RATE),
        }
    signals = {"lpb": clip.reference, "mic": clip.microphone, "enh": output}
    rated = {name: np.clip(x[-_rated_length(clip) :], -1, 1) for name, x in signals.items()}
    rating = aecmos.run(rated, sr=SAMPLE_RATE, talk_type=_TALK_TYPES[clip.group])
    return {
        "erle": min(ratio_db(clip.microphone, output), 60.0),
        "echo": rating["echo_mos"],
        "degradation": rating["deg_mos"],
    }


def summarize(clips, scores, columns=COLUMNS):
    """One formatted figure for each column."""
    figures = []
    for heading, group, measure, decimals in columns:
        values = [s[measure] for c, s in zip(clips, scores, strict=True) if c.group == group]
        figure = np.min(values) if heading == "worst clip" else np.mean(values)
        figures.append(f"{figure:.{decimals}f}")
    return figures


def _rated_length(clip):
    """The AEC Challenge rates only the end of a clip, after the canceller has converged."""
    length = len(clip.microphone)
    if clip.rated != "challenge" or clip.group == "near_end":
        return length
    return length // 2 if clip.group == "far_end" else (length - 15 * SAMPLE_RATE) // 2
