import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from harmonium_jax.files.tables.delimited import Dialect
from harmonium_jax.files.tables.reader import read_table
from harmonium_jax.files.tables.sampling import sample
from harmonium_jax.files.tables.timing import timing_of

COUNT = np.arange(4000)
ROUNDINGS = {
    "3 decimals": lambda times: times.round(3),
    "5 decimals": lambda times: times.round(5),
    "cut, not rounded": lambda times: np.floor(times * 1e4 + 1e-6) / 1e4,
    "4 digits": lambda times: np.array([float(f"{time:.4g}") for time in times]),
    "single precision": lambda times: np.float32(times + 300).astype(float),
    "since 1970": lambda times: (times + 1.7e9).round(4),
    "exact": lambda times: times,
}


@pytest.mark.parametrize("rate", [0.25, 60, 256, 800, 990, 1000, 3000, 44_100])
@pytest.mark.parametrize("name", ROUNDINGS)
def test_rounded_stamps_give_the_rate_and_no_jump(name, rate):
    found = timing_of(ROUNDINGS[name](COUNT / rate), 1.0)
    coarse = rate == 44_100 and name != "5 decimals"  # Only 90 ms, so few distinct stamps.
    assert found[:2] == (pytest.approx(rate, rel=3e-3 if coarse else 1e-9), None)


@pytest.mark.parametrize(("rate", "digits"), [(1000, 3), (800, 3), (800, 6), (44_100, 5)])
@pytest.mark.parametrize(
    "lost",
    [
        [1500],
        [700, 1500, 3100],
        range(1500, 1600),
        *(np.random.default_rng(n).choice(4000, n) for n in (12, 40, 200)),
    ],
    ids=["one", "three", "a run", "12", "40", "200"],
)
def test_lost_rows_are_not_taken_for_rounding(rate, digits, lost):
    found = timing_of(np.delete(COUNT / rate, lost).round(digits), 1.0)
    assert found.jump is not None
    assert found.rate == pytest.approx(rate, rel=0.03 if (rate, digits) == (800, 3) else 1e-3)


def test_jitter_does_not_disturb_the_rate():
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(COUNT))
    assert timing_of((COUNT + jitter).round(3), 1e-3)[:2] == (1000, None)


@pytest.mark.parametrize("row", [0, 20, 49])
@pytest.mark.parametrize("cell", ["oops", "", "NaN", "-999", "1e99"])
def test_a_bad_time_stamp_gets_a_word_and_the_rate_stays(tmp_path, row, cell):
    stamps = [cell if index == row else index * 5 for index in range(50)]
    rows = (f"{stamp},{index % 3},{index % 7}\n" for index, stamp in enumerate(stamps))
    (tmp_path / "log.csv").write_text("time_ms,a,b\n" + "".join(rows))
    table = read_table(tmp_path / "log.csv")
    assert table.choose_both([], []) == ([1], [2])
    (((values,), rate, *_),) = sample([(table, [2])])
    assert (values[:, 0].tolist(), rate) == ([index % 7 for index in range(50)], 200)
    assert len(table.notices) == 1


@pytest.fixture
def read(tmp_path):
    """The row numbers that each segment of a log holds, the rate, and the warnings."""

    def read(name, stamps, values=None, rate=None):
        rows = zip(stamps, np.arange(len(stamps)) if values is None else values, strict=True)
        text = "".join(f"{stamp};{value}\n" for stamp, value in rows)
        (tmp_path / "log.csv").write_text(f"{name};u\n{text}")
        table = read_table(tmp_path / "log.csv", Dialect(decimal="."))
        ((segments, rate, *_),) = sample([(table, table.choose_one("input", []))], rate)
        return [each[:, 0].tolist() for each in segments], rate, " ".join(table.notices)

    return read


ROWS = list(range(200))
MOMENTS = [datetime(2026, 3, 1, 23, 59, 30) + timedelta(seconds=row / 2) for row in ROWS]


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("timestamp", "%Y-%m-%dT%H:%M:%S.%f"),
        ("", "%Y-%m-%d %H:%M:%S.%f+05:30"),
        ("Zeit", "%d.%m.%Y %H:%M:%S,%f"),
        ("when", "%m/%d/%y %I:%M:%S.%f %p"),
        ("when", "%d-%b-%Y %H:%M:%S.%f"),
        ("when", "%a, %d %b %Y %H:%M:%S GMT"),
        ("time", "%H:%M:%S.%f"),
        ("time", "%M:%S.%f"),
        ("Date;Time", "%d/%m/%Y;%H:%M:%S.%f"),
    ],
)
def test_dates_and_times_give_the_rate_across_midnight(read, name, form):
    assert read(name, [moment.strftime(form) for moment in MOMENTS]) == ([ROWS], 2, "")


@pytest.mark.parametrize("name", ["timestamp", "time", "logged", "ts"])
@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_stamps_from_1970_give_the_rate_in_any_unit(read, name, scale):
    assert read(name, [(1_772_366_400 + row / 100) * scale for row in ROWS]) == ([ROWS], 100, "")


@pytest.mark.parametrize(
    ("rows", "segments", "notice"),
    [
        (ROWS[::-1], [ROWS], "runs backwards"),
        (np.random.default_rng(0).permutation(ROWS), [ROWS], "put in order"),
        (ROWS[90:] + ROWS[:90], [ROWS], "put in order"),
        (ROWS[:50] + ROWS[80:], [ROWS[:50], ROWS[80:]], "after sample 50.*2 segments"),
        (ROWS[:79:-1] + ROWS[49::-1], [ROWS[:50], ROWS[80:]], "backwards.*2 segments"),
        ([*ROWS, *range(200, 350)], [ROWS, [*range(200, 350)]], "starts again after sample 200"),
        (ROWS[:50] + ROWS[49:], [ROWS], "repeats 1 stamp"),
        (ROWS[:50] + ROWS[52:], [[*ROWS[:50], np.nan, np.nan, *ROWS[52:]]], "skips 2 sample"),
    ],
)
@pytest.mark.parametrize("name", ["t", "stamp"])
def test_rows_are_put_in_order_and_split_with_a_warning(read, name, rows, segments, notice):
    stamps = [row % 200 / 2 if name == "t" else MOMENTS[row % 200].isoformat() for row in rows]
    found, rate, notices = read(name, stamps, rows)
    np.testing.assert_equal((found, rate), (segments, 2))
    assert re.search(notice, notices)


def test_uneven_rows_are_interpolated_and_a_setting_is_held(read):
    times = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.015, 2000))
    (values,), rate, notices = read("time", times, np.sin(20 * times))
    assert rate == 100 and "uneven" in notices
    grid = times[0] + np.arange(len(values)) / 100
    np.testing.assert_allclose(values, np.sin(20 * grid), atol=5e-3)
    assert set(read("time", times, times // 3 % 2)[0][0]) == {0, 1}


def test_a_log_of_several_rates_asks_for_one(read):
    times = np.cumsum([1] * 100 + [60] * 10 + [0.1] * 50)
    with pytest.raises(ValueError, match=r"steps from 0.1 to 60 s.*--sample-rate"):
        read("Time(s)", times)
    (values,), rate, _ = read("Time(s)", times, times, rate=2)
    assert rate == 2 and values == pytest.approx(1 + np.arange(1409) / 2)


def test_stamps_of_no_known_unit_give_no_rate_but_an_order(read):
    segments, rate, notices = read("timestamp", ROWS[::-1], ROWS[::-1])
    assert (segments, rate) == ([ROWS], None) and "gives no rate" in notices


def test_one_wild_stamp_among_few_makes_no_vast_grid(read):
    segments, _, notices = read("time", [0, 1.7e9, 1.7e9 + 1000])
    assert sum(map(len, segments)) <= 3 and notices
