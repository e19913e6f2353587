"""The share of a near-end talker's words that a recogniser gets wrong behind each canceller.

The truth is the recogniser's own transcript of the clean near end, so no labels are needed.
"""

import functools
import itertools
import re

import numpy as np

from benchmarks.common import print_table
from benchmarks.echo_scoring import ratio_db, read_audio
from benchmarks.peers import SAMPLE_RATE

MODEL = "openai/whisper-tiny"
LEVELS = (-10, 0)  # The talker over the echo, in dB.
LEAST_WORDS = 1_000
JOINS = 2 * SAMPLE_RATE  # When the near end starts to talk.
SHORTEST, LONGEST = 8 * SAMPLE_RATE, 28 * SAMPLE_RATE  # The recogniser hears 30 s at a time.
MOST_TOKENS = 160  # More than anyone says in that time. It ends a transcript that loops.


@functools.cache
def recogniser():
    from transformers import WhisperForConditionalGeneration, WhisperProcessor

    model = WhisperForConditionalGeneration.from_pretrained(MODEL)
    return WhisperProcessor.from_pretrained(MODEL), model


def transcribe(signals):
    """Each signal's words, in lower case, by greedy decoding."""
    processor, model = recogniser()
    peaked = [0.5 * np.asarray(x) / (np.abs(x).max() + 1e-9) for x in signals]
    features = processor(peaked, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features
    tokens = model.generate(features, language="en", task="transcribe", max_new_tokens=MOST_TOKENS)
    texts = processor.batch_decode(tokens, skip_special_tokens=True)
    return [re.findall(r"[a-z0-9']+", text.lower()) for text in texts]


def errors(truth, heard):
    """The edit distance, but at most all the words, so that one loop cannot decide the table."""
    row = list(range(len(heard) + 1))
    for count, word in enumerate(truth, 1):
        before, row = row, [count]
        for index, other in enumerate(heard):
            row.append(min(before[index] + (word != other), before[index + 1] + 1, row[-1] + 1))
    return min(row[-1], len(truth))


def talks(clips, files):
    """Each has a recorded far-end clip, a talker of its length, and that talker's words."""
    far_ends = [c for c in clips if c.group == "far_end" and len(c.microphone) >= SHORTEST]
    files, found = iter(files), []
    for clip in itertools.cycle(far_ends):
        length, talk = min(len(clip.microphone), LONGEST), np.zeros(JOINS, np.float32)
        while len(talk) < length:
            speech = read_audio(next(files))
            talk = np.append(talk, speech / speech.std())
        found.append((clip, talk[:length], transcribe([talk[:length]])[0]))
        if sum(len(words) for *_, words in found) >= LEAST_WORDS:
            return found


def mix(clip, talk, level):
    """The reference and the microphone."""
    echo = clip.microphone[: len(talk)]
    microphone = echo + talk * 10 ** ((level + ratio_db(echo - echo.mean(), talk)) / 20)
    return clip.reference[: len(talk)], 0.5 * microphone / np.abs(microphone).max()


def word_table(clips, folder, systems):
    calls = talks(clips, sorted(folder.glob("*.flac")))
    total = sum(len(words) for *_, words in calls)

    def rate(cancel, level):
        heard = transcribe([cancel(*mix(clip, talk, level)) for clip, talk, _ in calls])
        wrong = sum(errors(call[2], each) for call, each in zip(calls, heard, strict=True))
        return f"{100 * wrong / total:.1f}"

    rows = ([name, *(rate(cancel, level) for level in LEVELS)] for name, cancel in systems.items())
    print_table([f"% wrong of {total} words", *(f"talker at {level} dB" for level in LEVELS)], rows)
