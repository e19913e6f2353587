"""Scores cancellers on held-out simulated calls, and says how well that predicts real ones.

python -m benchmarks.echo_scenes --data DIR --corpus DIR [--weights FILE ...]

The corpus has the folders speech/, music/, rooms/ and noise/ that the suppressor was trained on.
The scenes use only the tenth of each that training holds out.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from benchmarks.common import data_folder, print_table
from benchmarks.echo import cancellers, ours
from benchmarks.echo_scoring import COLUMNS, Clip, ratio_db, read_all_clips, score, summarize
from harmonium_jax.training.corpus import Corpus, random_crop, read_folder
from harmonium_jax.training.mixtures import make_mixture
from harmonium_jax.training.sounds import SAMPLE_RATE

LENGTH, FAR_END_CALLS, DOUBLE_TALK_CALLS = 196_608, 40, 16
JOINS = 4 * SAMPLE_RATE  # When the near end starts to talk.


def far_end_calls(corpus):
    for seed in itertools.count():
        call = make_mixture(np.random.default_rng([2**31, seed]), corpus, LENGTH)
        if not call.near_end.any():
            yield peaked(call.reference), peaked(call.microphone)


def peaked(x):
    return 0.5 * x / np.abs(x).max()


def scenes(corpus):
    calls, random = far_end_calls(corpus), np.random.default_rng(0)
    for reference, echo in itertools.islice(calls, FAR_END_CALLS):
        yield Clip("", "far_end", "whole", reference, echo, None)
    for level in np.linspace(-10, 10, DOUBLE_TALK_CALLS):
        reference, echo = next(calls)
        talk = np.pad(random_crop(random, corpus.speech, LENGTH - JOINS, 1), (JOINS, 0))
        talk *= 10 ** ((level + ratio_db(echo, talk)) / 20)
        scale = 0.5 / np.abs(echo + talk).max()
        for group in ("double_talk", "mixed"):
            yield Clip("", group, "whole", reference, scale * (echo + talk), scale * talk)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data")
    parser.add_argument("--corpus", type=Path, required=True)
    parser.add_argument("--weights", type=Path, nargs="*", default=[], help="more suppressors")
    options = parser.parse_args()
    corpus = Corpus(*(read_folder(options.corpus / name, name) for name in Corpus._fields))
    real = [clip for clip in read_all_clips(data_folder(options.data)) if clip.group != "near_end"]
    sets = list(scenes(corpus.split()[1])), real
    columns = [column for column in COLUMNS if column[1] != "near_end"]
    systems = cancellers(paper=False) | {path.name: ours(weights=path) for path in options.weights}
    figures = []

    def measure(cancel, clips):
        scores = [score(clip, cancel(clip.reference, clip.microphone)) for clip in clips]
        return summarize(clips, scores, columns)

    def rows():
        for name, cancel in systems.items():
            figures.append([measure(cancel, clips) for clips in sets])
            yield [name, *map(" / ".join, zip(*figures[-1], strict=True))]
        simulated, recorded = np.array(figures, float).transpose(1, 2, 0)
        ranks = (spearmanr(*pair).statistic for pair in zip(simulated, recorded, strict=True))
        yield ["rank correlation", *(f"{value:.2f}" for value in ranks)]

    print_table(["scenes / real clips", *(column[0] for column in columns)], rows())


if __name__ == "__main__":
    main()
