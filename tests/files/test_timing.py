import numpy as np
import pytest

from harmonium_jax.files.tables.reader import read_signals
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
    assert found == (pytest.approx(rate, rel=3e-3 if coarse else 1e-9), None)


@pytest.mark.parametrize(("rate", "digits"), [(1000, 3), (800, 3), (800, 6), (44_100, 5)])
@pytest.mark.parametrize(
    "lost",
    [
        [1500],
        [700, 1500, 3100],
        range(1500, 1600),
        *(np.random.default_rng(n).choice(4000, n) for n in (12, 40, 200)),
    ],
    ids=["one", "three", "a stretch", "12", "40", "200"],
)
def test_lost_rows_are_not_taken_for_rounding(rate, digits, lost):
    found = timing_of(np.delete(COUNT / rate, lost).round(digits), 1.0)
    assert found.jump is not None
    assert found.rate == pytest.approx(rate, rel=0.03 if (rate, digits) == (800, 3) else 1e-3)


def test_jitter_does_not_disturb_the_rate():
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(COUNT))
    assert timing_of((COUNT + jitter).round(3), 1e-3) == (1000, None)


@pytest.mark.parametrize("row", [0, 20, 49])
@pytest.mark.parametrize("cell", ["oops", "", "NaN", "-999", "1e99"])
def test_a_bad_time_stamp_gets_a_word_and_the_rate_stays(tmp_path, row, cell):
    stamps = [cell if index == row else index * 5 for index in range(50)]
    rows = (f"{stamp},{index % 3},{index % 7}\n" for index, stamp in enumerate(stamps))
    (tmp_path / "log.csv").write_text("time_ms,a,b\n" + "".join(rows))
    table = read_signals(tmp_path / "log.csv")
    assert (table.choose_both([], None), table.sample_rate()) == (([1], 2), 200)
    assert len(table.notices) == 1 or (row, cell) == (49, "")


def test_times_that_give_no_rate_get_a_word(tmp_path):
    (tmp_path / "log.csv").write_text("time,u,y\n12:00:01,1,2\n12:00:02,3,1\n")
    table = read_signals(tmp_path / "log.csv")
    assert table.sample_rate() is None
    assert "gives no rate" in table.notices[0]
