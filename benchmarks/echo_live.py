"""Measures the canceller as a live program meets it: faults, drift, background, keys and clipping.

python -m benchmarks.echo_live --data DIR [--tables faults drift noise keys clipping] [--seed 0]

The calls are simulated, from the folders speech/ and rooms/. The first two tables run the C that
`hj.export_c` writes, so they need gcc.
"""

import argparse
import functools
import itertools
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve, welch

import harmonium_jax as hj
from benchmarks import echo_stack, peers
from benchmarks.common import data_folder, print_table
from benchmarks.compiled import Live
from benchmarks.echo_scoring import ratio_db, read_audio
from benchmarks.echo_stack import Fault, removed, simulate

RATE, CALLS = peers.SAMPLE_RATE, 6
LENGTHS = {  # The range of each fault, in seconds.
    "lost capture": (0.03, 3),
    "repeated capture": (0.03, 2),
    "lost playback": (0.03, 2),
    "unreported playback": (0.03, 1),
    "early playback": (1, 6),
    "capture stall": (0.1, 2),
    "playback stall": (0.1, 3),
    "late playback": (0.1, 2),
}


def at(x, level):
    return x * 10 ** (level / 20) / x.std()


class Sounds:
    def __init__(self, folder, seed):
        self.random = np.random.default_rng(seed)
        self.talkers = sorted((folder / "speech").glob("*.flac"))
        rooms = [read_audio(path) for path in sorted((folder / "rooms").glob("*.wav"))]
        self.rooms = [x for x in rooms if ratio_db(x, x[RATE // 5 :] + 1e-9) > 15]  # No halls.

    def speech(self, seconds, level=-26, among=slice(None)):
        parts = []
        while sum(map(len, parts)) < seconds * RATE:
            x = read_audio(self.random.choice(self.talkers[among]))
            parts.append(at(x - x.mean(), level))
        return np.concatenate(parts)[: round(seconds * RATE)]

    def room(self):
        return self.rooms[self.random.integers(len(self.rooms))]

    def echo(self, x, level=-26, room=None):
        room = self.room() if room is None else room
        return at(fftconvolve(x, np.pad(room, (480, 0)))[: len(x)], level)

    def noise(self, length, level, slope=0.0):
        hertz = np.fft.rfftfreq(length, 1 / RATE)
        spectrum = np.fft.rfft(self.random.standard_normal(length))
        return at(np.fft.irfft(spectrum * (hertz > 60) / (hertz + 1) ** slope, length), level)


def both(live, call, score):
    """Our score and corrections, and AEC3's score behind the better of two plain queues."""
    output, status = live(call.events)
    pairs = (echo_stack.pair_up(call, most) for most in (np.inf, RATE // 20))
    theirs = max(score(peers.aec3(*pair)) for pair in pairs)
    return score(output[int(status["latency"]) :]), theirs, status["realignments"]


def fault_table(sounds, live):
    def measure(kind, ahead):
        fault = Fault(kind, np.exp(sounds.random.uniform(*np.log(LENGTHS.get(kind, (1, 1))))))
        far_end = sounds.speech(13 + fault.seconds)
        call = simulate(sounds.random, far_end, sounds.room(), fault, ahead=ahead)
        span = call.recovery + 3 * RATE, 3 * RATE
        return both(live, call, lambda output: removed(call.microphone, output, *span))

    def rows():
        for kind in "none", *LENGTHS:
            *scores, counts = np.array([measure(kind, a) for a in (0, 3) * CALLS]).T
            cells = (f"{np.median(x):.0f}; {x.min():.0f}; {np.sum(x < 30)}" for x in scores)
            yield kind, *cells, f"{counts.mean():.1f}"

    print(f"dB removed from 3 to 6 s after a fault, in {2 * CALLS} calls: median; worst; under 30")
    print_table(["fault", "ours", "AEC3", "realignments"], rows())


def drift_table(sounds, live, minutes):
    def measure(ppm, ahead, room):
        if room is None:  # The same words at both ends would be an echo.
            far_end, near_end = (sounds.speech(60 * minutes, among=np.s_[n::2]) for n in (0, 1))
        else:
            far_end, near_end = sounds.speech(60 * minutes), 0
        call = simulate(sounds.random, far_end, room, ppm=ppm, ahead=ahead, near_end=near_end)
        output, status = live(call.events)
        outputs = output[int(status["latency"]) :], peers.aec3(*echo_stack.pair_up(call, np.inf))
        starts = range(3 * RATE, len(output) - 4 * RATE, 3 * RATE)
        spans = ([removed(call.microphone, x, n, 3 * RATE) for n in starts] for x in outputs)
        cells = [f"{np.median(x):.0f}; {100 * np.mean(np.less(x, 30)):.1f}%" for x in spans]
        share = status["seconds"] / len(output) * RATE
        cost = f"{8000 * share:.0f}; {1e6 * status['slowest']:.0f}"
        name = "headset" if room is None else f"{ppm:+} ppm"
        return (
            name,
            ahead,
            *(["", ""] if room is None else cells),
            int(status["realignments"]),
            cost,
        )

    print(f"dB removed in each 3 s of {minutes} minutes: median; share under 30")
    cases = [(*case, sounds.room()) for case in itertools.product((0, 500, -500), (0, 2))]
    header = "playback", "s ahead", "ours", "AEC3", "realignments", "µs a hop; slowest call"
    print_table(header, itertools.starmap(measure, [*cases, (0, 0, None), (0, 2, None)]))


def noise_table(sounds):
    edges = 125 * 2 ** np.arange(7)

    def octaves(x):
        hertz, power = welch(x, RATE)
        return 10 * np.log10(np.histogram(hertz, edges, weights=power)[0] + 1e-30)

    def measure(level, slope, turns):
        second = np.arange(24 * RATE) / RATE
        x = sounds.speech(24) * (second % 8 < (4 if turns else 8))
        noise, span = sounds.noise(len(x), level, slope), (second > 8) & (abs(second % 8 - 2.5) < 1)
        y = sounds.echo(x, -22) + noise
        plain, filled = (np.asarray(hj.cancel_echo(x, y, comfort_noise=c))[span] for c in (0, 1))
        spectrum = np.abs(octaves(filled - plain) - octaves(noise[span])).max()
        return ratio_db(plain, noise[span]), ratio_db(filled, noise[span]), spectrum

    def rows():
        for turns, level in itertools.product((True, False), (-40, -50, -60, -70)):
            figures = np.array([measure(level, slope, turns) for slope in (0, 0.5, 1) * 2]).T
            cells = (f"{np.median(x):.1f}; {x.min():.1f} to {x.max():.1f}" for x in figures)
            yield "in turns" if turns else "always", level, *cells

    print("The output over the room's noise while the far end talks, in dB: median; range")
    print_table(
        ["far end talks", "noise, dBFS", "default", "comfort noise", "the fill's worst octave"],
        rows(),
    )


def key_table(sounds):
    def measure(level):
        x, random = sounds.speech(16), sounds.random
        y, keys, start = sounds.echo(x) + sounds.noise(len(x), -60), [], 3 * RATE
        while start < 15 * RATE:
            keys.append(
                (start, key := at(echo_stack.key_tone(random, random.uniform(0.04, 0.1)), level))
            )
            y[start : start + len(key)] += key
            start += len(key) + round(RATE * random.choice([0.05, 0.1, 0.5, 1]))
        output = np.asarray(hj.cancel_echo(x, y))
        return [output[n : n + len(key)] @ key / (key @ key) for n, key in keys]

    def rows():
        for level in -20, -26, -32, -38:
            kept = np.concatenate([measure(level) for _ in range(CALLS)])
            yield level + 26, len(kept), np.sum(kept < 10 ** (-3 / 20)), np.sum(kept < 0.5)

    print_table(["key over echo, dB", "keys", "lose over 3 dB", "lose over 6 dB"], rows())


def clipping_table(sounds):
    def call(room, limit):
        x = sounds.speech(20)
        return x, sounds.echo(np.clip(x, -limit, limit), room=room) + sounds.noise(len(x), -65)

    def measure(limit):
        settings = {"window": "hann", "detector": hj.detectors.Fixed(), "adapt": True}
        model = hj.Harmonium(512, 128, 30, features=hj.features.Curve(), **settings)
        curve = model.front_end(hj.identify(model, *call(sounds.room(), limit)).state)
        x, y = call(sounds.room(), limit)
        outputs = (hj.cancel_echo(x, y, suppress=False, features=f) for f in (None, curve))
        return [ratio_db(y[5 * RATE :], np.asarray(each)[5 * RATE :]) for each in outputs]

    def rows():
        for spread in 1, 2, 3:
            figures = np.array([measure(spread * 10 ** (-26 / 20)) for _ in range(2)]).T
            yield spread, *(f"{x.mean():.0f}; {x.min():.0f}" for x in figures)

    print("dB removed by the filter alone, for another talker in another room: mean; worst")
    print_table(["clips at, times the RMS", "plain", "with the curve"], rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder that holds speech/ and rooms/")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=int, default=60, help="the length of a drifting call")
    tables = {
        "faults": lambda sounds: fault_table(sounds, live()),
        "drift": lambda sounds: drift_table(sounds, live(), options.minutes),
        "noise": noise_table,
        "keys": key_table,
        "clipping": clipping_table,
    }
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()

    @functools.cache
    def live():
        hj.export_c(hj.EchoCanceller(), folder, queue_seconds=10)
        return Live(Path(folder), "gcc", "-O3", "-march=native")

    with tempfile.TemporaryDirectory() as folder:
        for name in options.tables:
            tables[name](Sounds(data_folder(options.data), options.seed))
            print()


if __name__ == "__main__":
    main()
