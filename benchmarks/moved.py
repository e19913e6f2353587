"""The echo that a filter removes in each second, when its path changes at once after four.

python -m benchmarks.moved --data DIR [--calls 20]

The talkers are LibriSpeech's and the rooms are measured. No shipped filter was trained on either.
"""

import argparse
import functools

import numpy as np
from scipy.signal import fftconvolve

import harmonium_jax as hj
from benchmarks.common import data_folder, print_table
from benchmarks.echo_scoring import ratio_db, read_audio
from benchmarks.peers import SAMPLE_RATE

SECONDS, MOVED, TAPS, DELAY = 8, 4, 1024, 32
BANK, STAGES = hj.Filterbank(512, 128, "hann"), 12
FILES_PER_TALK = 2
UNHEARD = 160  # The speakers, from the first, on whom no controller was trained.


def calls(folder, count):
    """Each is the far end, its echo, a near end as loud as that, and noise 60 dB below."""
    speech, length = sorted((folder / "speech").glob("*.flac"))[:UNHEARD], SECONDS * SAMPLE_RATE
    rooms = [read_audio(path)[:TAPS] for path in sorted((folder / "rooms").glob("*.wav"))]
    random = np.random.default_rng(0)

    def talk():
        files = random.choice(speech, FILES_PER_TALK, replace=False)
        x = np.resize(np.concatenate([x / x.std() for x in map(read_audio, files)]), length)
        return x - x.mean()

    for _ in range(count):
        far, pair = talk(), random.choice(len(rooms), 2, replace=False)
        before, after = (fftconvolve(far, np.pad(rooms[i], (DELAY, 0)))[:length] for i in pair)
        moved = np.arange(length) >= MOVED * SAMPLE_RATE
        echo = np.where(moved, after / after.std(), before / before.std())
        yield far, echo, talk(), 1e-3 * random.standard_normal(length)


def alone(filter, x, y):
    estimate = hj.filters.run(filter, BANK.analyze(x), BANK.analyze(y), STAGES)[1].estimate
    return y - BANK.synthesize(estimate, len(y))


def removed(cancel, far, echo, rest):
    left = np.asarray(cancel(far, echo + rest)) - rest
    return list(map(ratio_db, echo.reshape(SECONDS, -1), left.reshape(SECONDS, -1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data")
    parser.add_argument("--calls", type=int, default=20)
    options = parser.parse_args()
    drawn = list(calls(data_folder(options.data), options.calls))
    systems = {
        "`DiagonalKalman(decay=0.7)`": functools.partial(
            alone, hj.filters.DiagonalKalman(decay=0.7)
        ),
        "`NeuralKalman()`": functools.partial(alone, hj.filters.NeuralKalman()),
        "`cancel_echo(suppress=False)`": functools.partial(hj.cancel_echo, suppress=False),
    }

    def cells(cancel, talking):
        figures = np.array([removed(cancel, x, e, talking * near + n) for x, e, near, n in drawn])
        return [
            f"{each.mean():.1f} ({each.min():.0f})" for each in figures.T[MOVED - 1 : MOVED + 2]
        ]

    spans = "3 to 4 s", "4 to 5 s", "5 to 6 s"
    header = [f"{kind}: {span}" for kind in ("far end", "double talk") for span in spans]
    rows = ([name, *cells(cancel, 0), *cells(cancel, 1)] for name, cancel in systems.items())
    print_table(["mean (worst), dB", *header], rows)


if __name__ == "__main__":
    main()
