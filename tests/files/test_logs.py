"""Logs as historians and instruments write them. Each holds the same input and output."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

from harmonium_jax.cli.records import Expected, Reader
from harmonium_jax.cli.report import Report
from harmonium_jax.files.tables.delimited import Dialect

K = np.arange(300)
U, Y = np.random.default_rng(1).normal(size=(2, len(K))).round(3)
BOTH = {"a": U, "b": Y}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def times(step, start="2025-06-30 23:58", form=None, zone=None):
    moments = pd.date_range(start, periods=len(K), freq=step, tz=zone)
    return moments.strftime(form) if form else moments.tz_localize(None)


def write(columns, path="log.csv"):
    pairs = columns.items() if isinstance(columns, dict) else columns
    frame = pd.concat([pd.Series(np.asarray(v), name=name) for name, v in pairs], axis=1)
    frame.to_csv(path, index=False)
    return path


def read(*paths, inputs=(), outputs=(), model=None, **dialect):
    reader = Reader(inputs, outputs, Dialect(**dialect), None, Report(False), model)
    (record,) = reader.records(paths, None)
    return record, " ".join(reader.report.notices)


def check(found, period, notice="", x=U, y=Y):
    record, notices = found
    np.testing.assert_allclose(np.c_[record.x, record.y], np.c_[x, y], atol=1e-9)
    assert record.sample_rate == (period and pytest.approx(1 / period, rel=1e-5))
    assert re.search(notice, notices) if notice else not notices, notices


HOURS = times("1h", "2025-01-30")
MIDNIGHT = times("500ms")
# The columns before the signals, the period in seconds, and the warning.
CLOCKS = {
    "a date and seconds": ({"Date": MIDNIGHT.strftime("%d.%m.%Y"), "Time": K / 2}, 0.5, ""),
    "minutes and seconds": ({"At": times("200ms", form="%F %R"), "Up (ms)": 200 * K}, 0.2, ""),
    "a date and the day's seconds": (
        {"Date": MIDNIGHT.strftime("%F"), "Time (s)": (86_280 + K / 2) % 86_400},
        0.5,
        "",
    ),
    "a date, a time and milliseconds": (
        {"Date": MIDNIGHT.strftime("%F"), "At": MIDNIGHT.strftime("%T"), "Time (ms)": K % 2 * 500},
        0.5,
        "",
    ),
    "a date and a duration": (
        {"Date": MIDNIGHT.strftime("%F"), "Run": times("500ms", "2025", "%T.%f")},
        0.5,
        "",
    ),
    "stamps and a time of no unit": (
        {"At": times("500ms", form="%F %T"), "time": 500 * K},
        0.5,
        "",
    ),
    "a simulation's time": ({"time": K / 10, "Saved": times("3ms")}, 0.1, ""),
    "a mode among others": ({"time": K, "Mode": np.array(["OFF", "ON", "AUTO"])[K % 3]}, 1, ""),
    "a count of tens": ({"time": K, "k": 10 * K}, 1, ""),
    "a unit in each cell": ({"Time": [f"{2 * k} ms" for k in K]}, 0.002, ""),
    "a date alone": ({"Date": MIDNIGHT.strftime("%F")}, None, "hardly advances"),
    "a few minutes": ({"At": times("1s", "2025-01-01 10:00:50", "%F %R")}, 1, ""),
    "durations": ({"elapsed": 3 + U.round(1) ** 2}, None, "stay in their order"),
    "a count that falls": ({"n": K[::-1]}, None, "backwards"),
    "mm:ss": ({"Elapsed [mm:ss]": times("2s", form="%M:%S")}, 2, ""),
    "mm:ss, by its turn": ({"Time": times("2s", form="%M:%S")}, 2, ""),
    "hh:mm": ({"Time": times("1min", form="%H:%M")}, 60, "hours and minutes"),
    "a dial of 12 hours": ({"Time": times("10s", "2025-01-01 12:40", "%I:%M:%S")}, 10, ""),
    "serial days": ({"Timestamp": (45_000 + K / 96).round(6)}, 900, "serial days"),
    "MATLAB's days": ({"t": 739_000 + K / 24}, 3_600, "serial days"),
    "Arduino's": ({"millis": 7 + 50 * K}, 0.05, ""),
    "seconds of the day": ({"Time": 45_000 + K / 100}, 0.01, ""),
    "microseconds since a start": ({"time": 900_000_000 + 2_500 * K}, None, "no known unit"),
    "hours since 1970": ({"time": 1_700_000_000 + 3_600 * K}, 3_600, ""),
    "packed digits": ({"Timestamp": times("20s", form="%Y%m%d%H%M%S")}, 20, ""),
    "hour-ending": (
        {"Day": HOURS.strftime("%d/%m/%Y"), "HE": [f"{hour + 1}:00" for hour in HOURS.hour]},
        3_600,
        "",
    ),
    "midnight as 00:00 of the day before": (
        {"Day": HOURS.strftime("%F"), "At": HOURS.shift(1).strftime("%R")},
        3_600,
        "",
    ),
    "year first": ({"At": times("30min", "2024-12-29", "%y/%m/%d %H:%M")}, 1_800, ""),
    "day first, a year": ({"Date": times("1D", "2023-01-01", "%d.%m.%Y")}, 86_400, ""),
    "autumn in Europe": ({"At": times("10min", "2025-10-25", zone="Europe/Paris")}, 600, "saving"),
    "autumn in America": ({"At": times("1h", "2025-11-01", zone="US/Pacific")}, 3_600, "saving"),
    "spring": ({"At": times("1min", "2025-03-30", zone="Europe/London")}, 60, "saving"),
    "UTC in autumn": ({"At": times("10min", "2025-10-25")}, 600, ""),
    "EDT to EST": ({"At": times("5min", "2025-11-02", "%F %T %Z", "US/Eastern")}, 300, ""),
    "Java's": ({"At": times("1h", "2025-10-20", "%a %b %d %T %Z %Y", "Europe/Rome")}, 3_600, ""),
    "the time first": ({"At": times("1min", form="%T %d/%m/%Y")}, 60, ""),
    "a zone we do not know": ({"At": times("1min", form="%F %T SGT")}, 60, ""),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_the_clock_is_found_with_its_unit(name):
    columns, period, notice = CLOCKS[name]
    order = slice(None, None, -1 if notice == "backwards" else 1)
    check(read(write(columns | BOTH)), period, notice, U[order], Y[order])


@pytest.mark.parametrize("name", ["pulse (us)", "n", "T", "n (rpm)"])
@pytest.mark.parametrize("ramp", [1_000 + 2 * K, 2_000 - K])
def test_a_ramp_beside_a_clock_is_a_signal(name, ramp):
    check(read(write({"Time (s)": K / 10, name: ramp, "b": Y})), 0.1, x=ramp)
    if "(" in name:
        check(read(write({name: ramp, "Time (s)": K / 10, "b": Y})), 0.1, x=ramp)


@pytest.mark.parametrize("name", ["pulse (us)", "n", "T"])
def test_a_falling_ramp_does_not_reverse_the_rows(name):
    check(read(write({name: 2_000 - K, "b": Y})), None, x=2_000 - K)


def test_a_whole_year_is_read_in_its_order_though_either_reading_has_the_same_days():
    days = np.arange(365.0)
    dates = pd.date_range("2023-01-01", periods=365).strftime("%d.%m.%Y")
    check(read(write({"Date": dates, "a": days, "b": -days})), 86_400, "", days, -days)


def test_the_user_chooses_the_clock():
    path = write({"time": K[::-1], "a": U, "b": Y, "tick (ms)": 5 * K})
    check(read(path, time_column="tick"), 0.005)
    check(read(path, inputs=["a"], outputs=["b"], time_column="none"), None)


@pytest.mark.parametrize("rows", [K.repeat(2), K.repeat(1 + K % 3), np.r_[K[:200], K[150:]]])
def test_copied_rows_count_once(rows):
    columns = {name: each[rows] for name, each in ({"At": HOURS} | BOTH).items()}
    check(read(write(columns)), 3_600, f"repeats {len(rows) - 300}")


SECONDS = times("1s")
LATE, EARLY = slice(7, None), slice(None, -30)


@pytest.mark.parametrize(
    ("names", "clock"),
    [
        (("Time", "Time"), SECONDS),
        (("Time", "Time.1"), K),
        (("Time", "Stamp B"), SECONDS),
        (("t1", "t2"), K),
        (("time_a (s)", "time_b (s)"), K),
        (("a Timestamp", "b Timestamp"), SECONDS),
    ],
)
def test_signals_with_clocks_of_their_own_are_joined_by_time(names, clock):
    x, y = [(names[0], clock[LATE]), ("a", U[LATE])], [(names[1], clock[EARLY]), ("b", Y[EARLY])]
    expected = 1, "joined by time.* 263 samples", U[7:-30], Y[7:-30]
    check(read(write(x + y)), *expected)
    check(read(write(x[::-1] + y[::-1])), *expected)
    check(read(write(x, "x.csv"), write(y, "y.csv")), *expected)


def test_a_column_of_other_stamps_times_nothing():
    check(read(write({"Time": SECONDS, "a": U, "Received": SECONDS[::-1], "b": Y})), 1)


def test_clocks_are_compared_across_zones_and_spellings():
    local = times("1s", "2025-02-01 01:00", "%d/%m/%Y %T +01:00")
    x = write({"At": local[LATE], "a": U[LATE]}, "x.csv")
    y = write({"timestamp": 1_738_368_000 + K, "b": Y}, "y.csv")
    check(read(x, y), 1, "joined by time", U[LATE], Y[LATE])
    y = write({"At": times("1s", "2025-05-05"), "b": Y}, "y.csv")
    check(read(x, y), 1, "paired in their order", U[LATE], Y[:-7])


def test_a_slower_input_is_resampled_and_one_logged_on_change_is_held():
    y = write({"time": K, "b": Y}, "y.csv")
    record, _ = read(write({"time": 2 * K - 101, "a": 50 + np.sin(2 * K - 101)}, "x.csv"), y)
    np.testing.assert_allclose(record.x[:, 0], 50 + np.sin(K), atol=0.02)
    changes = np.array([0, 13, 20, 95, 101, 180, 260])
    held = U[np.searchsorted(changes, K, "right") - 1]
    check(read(write({"time": changes, "a": U[:7]}, "x.csv"), y), 1, "joined by time", held)


@pytest.mark.parametrize("order", [np.arange(600), np.arange(600).reshape(2, -1).T.ravel()])
@pytest.mark.parametrize("name", ["TagName", "Item"])
def test_a_long_table_gives_a_column_for_each_tag(order, name):
    columns = {
        "Timestamp": np.tile(SECONDS, 2),
        name: np.repeat(["FV.OP", "LT.PV"], len(K)),
        "Value": np.r_[np.where(U > 0, "Open", "Closed"), Y],
        "Quality": np.where(np.arange(600) == 305, 0, 192),
    }
    path = write({name: values[order] for name, values in columns.items()})
    found = read(path, inputs=["FV.OP"])
    check(found, 1, f"a column for each {name!r}", U > 0, np.where(K == 5, np.nan, Y))


@pytest.mark.parametrize("codes", [(192, 8), ("Good", "Bad_CommunicationError")])
def test_a_file_for_each_tag_has_one_signal_and_its_quality(codes):
    quality = np.where(K == 5, codes[1], codes[0])
    x = write({"At": SECONDS, "Tag": ["FV"] * len(K), "Value": U, "Quality": quality}, "x.csv")
    y = write({"At": SECONDS, "Value": Y, "Quality": [codes[0]] * len(K)}, "y.csv")
    check(read(x, y), 1, "Bad quality", np.where(K == 5, np.nan, U))


def test_rows_that_each_hold_one_tag_are_merged():
    gaps = np.full(len(K), np.nan)
    x, y = np.c_[U, gaps].ravel(), np.c_[gaps, Y].ravel()
    check(read(write({"At": SECONDS.repeat(2), "a": x, "b": y})), 1, "repeats")


@pytest.mark.parametrize("words", [("False", "True"), ("OFF", "ON"), ("Stopped", "Running")])
def test_a_switch_is_a_signal_and_a_constant_word_is_not(words):
    switch = np.array(words)[np.int8(U > 0)]
    columns = {"At": SECONDS, "Valid": ["Yes"] * len(K), "Pump": switch}
    check(read(write(columns | {"b": Y})), 1, x=U > 0)
    check(read(write(columns, "x.csv"), write({"At": SECONDS, "b": Y})), 1, x=U > 0)


@pytest.mark.parametrize("word", ["Bad", "Pt Created", "[-11059] No Good Data", "n.a."])
def test_status_words_are_missing_samples_even_at_the_ends(word):
    is_bad = (K < 3) | (K == 100) | (K > 297)
    columns = {name: np.where(is_bad, word, each) for name, each in BOTH.items()}
    x, y = np.where(is_bad, np.nan, [U, Y])
    check(read(write({"At": SECONDS} | columns)), 1, "line 2. In all, 6 of", x, y)


@pytest.mark.parametrize(("first", "second"), [("I [A]", "U [V]"), ("Force", "x"), ("u", "T")])
def test_a_physical_symbol_is_no_role(first, second):
    check(read(write({first: U, second: Y})), None, "leave open" * (first != "u"))
    check(read(write({"speed": Y, "u": U})), None, "taken to be 'u'")


def test_a_models_names_each_take_a_column_of_their_own():
    model = Expected(1, 1, None, ("T (in)",), ("T (out)",))
    record, _ = read(write({"T (in)": U}), model=model)
    assert record.y is None
    check(read(write({"T (out)": Y, "T (in)": U}), model=model), None)

    path = write([("Volt", Y), ("Volt", U)])
    model = Expected.of(read(path, inputs=["2"])[0])
    check(read(path, model=model), None)
    check(
        read(path, model=model._replace(input_names=("Volt",), output_names=("Volt",))),
        None,
        x=Y,
        y=U,
    )

    model = Expected(1, 1, None, ("a",), ("P (MW)",))
    check(read(write({"A": U, "p [MW]": Y}), model=model), None)
    with pytest.raises(ValueError, match="convert the unit"):
        read(write({"a": U, "P (mW)": Y}), model=model)


def test_an_oscilloscopes_channels_are_named_by_their_numbers():
    rows = "".join(f"{k * 2e-6:+E},{u},{y}\n" for k, u, y in zip(K, U, Y, strict=True))
    with open("scope.csv", "w") as file:
        file.write("x-axis,1,2\nsecond,Volt,Volt\n" + rows)
    check(found := read("scope.csv"), 2e-6)
    assert found[0].output_names == ("2 (Volt)",)


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("tab", "mark"), [("\t", "."), ("\t", ","), (",", ".")])
def test_labviews_text_files_are_read(columns, tab, mark):
    names = "X_Value|a|" + "X_Value|" * (columns == "Multi") + "b|Comment"
    lines = ["LabVIEW Measurement|", "Writer_Version|2", f"X_Columns|{columns}", "Date|2025/06/30"]
    lines += ["Time|10:00:00.5", "***End_of_Header***|"]
    for part in np.split(K, 2):
        lines += ["|", "Channels|2||", "Samples|150|150|", "X_Dimension|Time|Time|", "X0|0.0|0.0|"]
        lines += ["Delta_X|0.002|0.002|", "***End_of_Header***|||", names]
        for k in part:
            time = "" if columns == "No" else f"{k / 500:f}"
            lines.append(f"{time}|{U[k]}|" + f"{time}|" * (columns == "Multi") + f"{Y[k]}")
    with open("log.lvm", "w", newline="\r\n") as file:
        file.write("\n".join([*lines, ""]).replace(".", mark).replace("|", tab))
    check(read("log.lvm"), 0.002, "^(.*skipped 1 empty.*)?$")


def test_hdf5_gives_each_group_its_rate_and_follows_netcdfs_attributes():
    h5py = pytest.importorskip("h5py")
    with h5py.File("log.h5", "w", userblock_size=8_192) as file:
        for group in "abc":
            file[f"{group}/u"], file[f"{group}/y"] = U, Y
        file["a"].attrs["fs"], file["b"].attrs["fs"], file["c/time"] = 10, 50, 3 * K
        file["c/time"].attrs["units"] = "minutes since 2025-06-30 00:00:00.0"
        file["c/z"] = np.where(K == 9, -999, np.round(1000 * Y - 500)).astype("i2")
        file["c/z"].attrs.update(scale_factor=0.001, add_offset=0.5, _FillValue=-999)
    check(read("log.h5", inputs=["b.u"], outputs=["b.y"]), 0.02)
    gaps = np.where((K == 9) | (Y == -0.499), np.nan, Y)
    check(read("log.h5", inputs=["c.u"], outputs=["c.z"]), 180, "a gap", y=gaps)


def test_hdf5_from_pandas_may_have_any_names_and_a_compression_is_named():
    h5py = pytest.importorskip("h5py")
    with h5py.File("log.h5", "w") as file:
        group = file.create_group("log")
        group.attrs["pandas_type"] = np.bytes_("frame")
        group["axis0"] = group["block0_items"] = np.char.encode(["Débit", "温度"])
        group["axis1"], group["block0_values"] = 20 * K, np.c_[U, Y]
        group["axis1"].attrs.update(kind=np.bytes_("integer"), name=np.bytes_("time_ms"))
    check(read("log.h5", inputs=["Débit"]), 0.02)
    with h5py.File("log.h5", "w") as file:
        file.create_dataset("u", (9,), float, compression=32_001, allow_unknown_filter=True)
    with pytest.raises(ValueError, match="lacks its compression"):
        read("log.h5")


def test_parquet_keeps_an_even_index_and_ignores_lists():
    pytest.importorskip("pyarrow")
    index = pd.RangeIndex(0, 1_500, 5, name="time_ms")
    pd.DataFrame(BOTH | {"notes": [[1, 2]] * len(K)}, index).to_parquet("log.parquet")
    check(read("log.parquet"), 0.005)


def test_a_workbook_passes_midnight_and_its_stray_and_hidden_cells_are_left_out():
    book = pytest.importorskip("openpyxl").Workbook()
    hidden, sheet = book.active, book.create_sheet("Log")
    hidden.sheet_state, book.active = "veryHidden", 1
    sheet.append(["Time", "a", "b"])
    for k in K.tolist():
        sheet.append([(86_300 + k) / 86_400, U[k], Y[k]])
        sheet.cell(k + 2, 1).number_format = "h:mm:ss"
        hidden.append([1, 2, 3, 4, datetime.date(2025, 1, 1)])
    book.save("log.xlsx")
    check(read("log.xlsx"), 1)
    sheet["ZZ2"], sheet["C90000"] = 5, "note"
    book.save("log.xlsx")
    check(read("log.xlsx"), 1, "^[^.]*.xlsx: cells far from the rest")
