import codecs
import re

import numpy as np
import pytest

from harmonium_jax.files.tables import text as text_files
from harmonium_jax.files.tables.delimited import Dialect
from harmonium_jax.files.tables.reader import read_table
from harmonium_jax.files.tables.sampling import sample
from tests.files.clean_table import X, Y, assert_clean, pair, rate_of, signal

BODY = "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True))
CLEAN = "u,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **dialect):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Dialect(**dialect))

    return read


SPELLINGS = {
    "clean": CLEAN,
    "no header": BODY,
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "savetxt": "# made by a script\n# " + CLEAN.replace(",", " "),
    "quoted, with trailing commas": re.sub(r"([^,\n]+)", r'"\1"', CLEAN).replace("\n", ",\n"),
    "windows": codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
    "classic mac": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\n\n"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Entrée,Réponse\n" + BODY).encode("cp1252"),
    "shift-jis": ("入力,出力\n" + BODY).encode("shift_jis"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "typographic minus": CLEAN.replace("-", "−"),
    "accountants' minus": CLEAN.replace("-1.25", "(1.25)").replace("-3.0", "3.0-"),
    "fortran exponent": CLEAN.replace("0.001", "1.0D-03"),
    "titles": "Bench run, second try\n2024\nGain,20\n\n" + CLEAN + "\n,\n",
    "title that starts like an archive": "PK levels\n" + CLEAN,
    "units": "u,y\nV,mV\n" + BODY,
    "units in words": "u,y\nstandard cubic feet per minute,bar\n" + BODY,
    "units that look like roles": "force,travel\nN,in\n" + BODY,
    "a unit of one": "a,b,c\n1,rpm,-\n" + BODY,
    "units and statistics": "Station,4\nu,y\nV,rpm\nSmp,Avg\n" + BODY,
    "a title as wide as the table": "Operator,Bob\ny,u\n"
    + "".join(f"{y},{x}\n" for x, y in zip(X, Y, strict=True)),
    "a text column": "u,y,mode\n" + BODY.replace("\n", ",Average\n"),
    "output first": "Y,U\n" + "".join(f"{y},{x}\n" for x, y in zip(X, Y, strict=True)),
    "row numbers": ",a,b\n" + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "clock times": "at,a,b\n" + "".join(f"12:00:0{i},{r}\n" for i, r in enumerate(BODY.split())),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_result(read, name):
    table = read(SPELLINGS[name])
    assert_clean(table)
    assert table.notices == []


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (CLEAN.replace("0.0,", "\n0.0,"), "empty row.*line 5"),
        (CLEAN.replace("0.0,", ",\n0.0,"), "empty row.*line 5"),
        (CLEAN + "End of data\n", "line 8.*footer"),
        ("0,1\n" + BODY, "line 1 is taken as a header"),
        ("Gain,20\n" + BODY, "line 1 is taken as a title"),
    ],
)
def test_a_skipped_row_that_could_be_a_sample_is_announced(read, text, notice):
    table = read(text)
    assert_clean(table)
    assert re.search(notice, table.notices[0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("0.5,", "0.5V,", 1), "'0.5V' on line 2"),
        (CLEAN.replace("4.75", "1e39"), r"1e\+39 at sample 4"),
        (CLEAN.replace(",", " ").replace("-1.25", ""), "line 3 lacks a value"),
        (CLEAN.replace(".", ","), "line 2 has 4 cells"),
        (CLEAN.replace("-1.25", '"-1.25'), "quotation mark on line 3"),
        (CLEAN[:-6], "truncated: line 7"),
        (EUROPEAN.replace("4,75", "4.75"), "'4.75' on line 5, where the decimal mark is ','"),
        ("u;y\n1.234;5\n999;2.000\n", "'1.234' may have decimals or thousands"),
        ("0,5\n1,25\n-3,75\n", "one number or two"),
        ("u,y\n", "no rows of numbers"),
        ("u\n1.5\n2.5\n", "only one signal"),
        ("a,b,c\n1,5,3\n0,2,1\n4,4,4\n", "--input-column.*1 'a', 2 'b', 3 'c'"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (bytes(range(256)), "neither audio nor a table"),
        (b"", "is empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(ValueError, match=r"table\.txt.*" + cause):
        pair(read(text))


@pytest.mark.parametrize(
    ("text", "row", "notice"),
    [
        (CLEAN.replace("-1.25", ""), 1, "'u' has a gap on line 3"),
        (CLEAN.replace("0.5,1.5", "NaN,NaN"), 0, "gap (NaN) on line 2"),
        (CLEAN.replace("2.0,", "inf,"), 4, "gap (inf) on line 6"),
        (CLEAN.replace("0.5,", "I/O Timeout,", 1), 0, "gap (I/O Timeout) on line 2"),
        (CLEAN.replace("0.5,1.5", "Bad,Bad"), 0, "gap (Bad) on line 2"),
        (CLEAN.replace("2.0,", "OPEN,"), 4, "gap (OPEN) on line 6"),
        (CLEAN + CLEAN, 6, "gap (u) on line 8"),
        ("nan,nan\n" + BODY, 0, "gap (nan) on line 1"),
        (CLEAN + "NA,NA\n", 6, "gap (NA) on line 8"),
        ("1.5\n2.5\n\n3.5\n4.5\n", 2, "gap on line 3"),
    ],
)
def test_a_gap_is_a_missing_sample_and_is_announced(read, text, row, notice):
    table = read(text)
    assert np.flatnonzero(np.isnan(signal(table, [0]))).tolist() == [row]
    assert notice in table.notices[0]


def test_options_settle_what_is_ambiguous(read):
    assert signal(read("0,5\n1,25\n", decimal=","), [0]).tolist() == [[0.5], [1.25]]
    assert signal(read("0,5\n1,25\n", delimiter=","), [0, 1]).tolist() == [[0, 5], [1, 25]]
    assert signal(read("u;y\n1.250;5\n9;2\n", decimal=","), [0]).tolist() == [[1250], [9]]
    cyrillic = ("вход,выход\n" + BODY).encode("cp1251")
    with pytest.raises(ValueError, match="--encoding"):
        read(cyrillic).find("вход")
    assert read(cyrillic, encoding="cp1251").find("ВЫХОД") == 1


def test_columns_are_chosen_by_name_or_number(read):
    table = read("Drive Level (V),a,A,b\n1,2,3,4\n5,6,7,8\n")
    assert [table.find(name) for name in ("drive_level", "a", "A", "B", "4")] == [0, 1, 2, 3, 3]
    for missing in ("c", "0", "5"):
        with pytest.raises(ValueError, match=r"has no column.*2 'a'"):
            table.find(missing)
    with pytest.raises(ValueError, match="columns 1 and 2 are all called"):
        read("v,v\n1,2\n3,4\n").find("v")


def test_a_gap_in_an_unused_column_is_harmless(read):
    rows = [f"{row},{'' if i % 2 else i}\n" for i, row in enumerate(BODY.split())]
    assert_clean(read("u,y,spare\n" + "".join(rows)))


def test_the_sample_rate_comes_from_a_setting_or_from_the_times(read):
    assert rate_of(read("u,y,Fs (kHz)\n1,2,51.2\n3,1,\n")) == 51_200
    assert rate_of(read("u,y,Ts\n1,2,4\n3,1,\n")) == 0.25
    assert rate_of(read(CLEAN)) is None
    assert rate_of(read("Time (s),u\ns,V\n0,1\n2,5\n4,3\n")) == 0.5
    rows = [f"{t},{row}\n" for t, row in zip([0, 2, 4, 8, 10, 12], BODY.split(), strict=True)]
    table = read("Time [ms],a,b\n" + "".join(rows))
    assert_clean(table)
    assert rate_of(table) == 500
    assert "skips 1 sample" in table.notices[0]


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_result_does_not_depend_on_where_blocks_end(read, monkeypatch, name):
    for size in (23, 37):
        monkeypatch.setattr(text_files, "_BLOCK_SIZE", size)
        table = read(SPELLINGS[name])
        assert_clean(table)
        assert table.notices == []


LONG = np.random.default_rng(0).normal(size=(40_000, 2)).round(5)  # Three blocks.


def long_table(changes=None):
    lines = dict(enumerate(["u,y", *(f"{u},{y}" for u, y in LONG)], 1)) | (changes or {})
    return "\n".join(lines.values()) + "\n"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1.5,<0.1", "'y' holds '<0.1' on line 30000"),
        ("1.5,1_0", "'1_0' on line 30000"),
        ("1,5,2.5", "line 30000 has 3 cells"),
        ('"1.5,2.5', "quotation mark on line 30000"),
    ],
)
def test_a_fault_deep_in_a_long_table_is_named_with_its_line(read, row, cause):
    with pytest.raises(ValueError, match=cause):
        pair(read(long_table({2: "# A comment", 20_000: "", 30_000: row})))


def test_what_first_appears_deep_in_a_long_table_is_read(read):
    u, y = LONG[29_998]
    content = long_table({30_000: f'# Température\n"{u}", {y} ,', 40_002: "Total,1,2"})
    table = read(content.encode("cp1252"))
    np.testing.assert_array_equal(signal(table, [0, 1]), LONG)
    assert "line 40003 on is taken as a footer" in table.notices[0]
    assert signal(read("u\ty\n" + "1\t2\n" * 100_000 + "0,5\t2\n"), [0])[-1] == 0.5


def test_only_the_chosen_columns_of_a_wide_table_are_parsed(read, monkeypatch):
    values, parsed, loadtxt = LONG.reshape(80, 1000), set(), np.loadtxt
    names = ["time", *(f"c{index}" for index in range(998)), "y", "u"]
    rows = [",".join(map(str, [row / 50, *values[row]])) for row in range(80)]

    def spy(*arguments, usecols, **settings):
        parsed.update(usecols)
        return loadtxt(*arguments, usecols=usecols, **settings)

    monkeypatch.setattr(np, "loadtxt", spy)
    table = read("Gain,20\n" * 30 + "\n".join([",".join(names), *rows]))
    np.testing.assert_array_equal(np.hstack(pair(table)), np.float32(values[:, [-1, -2]]))
    assert (sample([(table, [999])])[0].rate, parsed) == (50, {0, 999, 1000})


def test_gaps_are_given_as_nan_but_a_garbled_number_is_not(read):
    table = read("u,y\n1,2\n,3\nNA,3..1\n0.1,4\n")
    np.testing.assert_array_equal(signal(table, [0])[:, 0], [1, np.nan, np.nan, 0.1])
    with pytest.raises(ValueError, match=r"'3\.\.1' on line 4"):
        signal(table, [1])


@pytest.mark.parametrize("header", ["x1,x2", "y1,y2", "a,out", "in,b"])
def test_names_of_one_role_leave_the_order_alone(read, header):
    assert_clean(read(f"{header}\n{BODY}"))


@pytest.mark.parametrize("name", ["rate", "n"])
def test_a_signal_that_starts_at_rest_is_no_setting_or_axis(read, name):
    assert pair(read(f"u,{name}\n" + "1,0\n" * 2000 + BODY * 9))[1][-1] == Y[-1]


@pytest.mark.parametrize(
    ("name", "labels", "length", "rate"),
    [
        ("cascaded_tanks/dataBenchmark.csv", ["uEst", "yEst"], 1024, 0.25),
        ("silverbox/SNLS80mV.mat", ["V1", "V2"], 131_072, None),
        (
            "wiener_hammerstein_2009/WienerHammerBenchmark.csv",
            ["uBenchMark", "yBenchMark"],
            188_000,
            51_200,
        ),
    ],
)
def test_the_public_benchmarks_are_read_as_they_are(data_folder, name, labels, length, rate):
    table = read_table(data_folder / "systems" / name)
    (x,), (y,) = table.choose_both([], [])
    assert [table.label(x), table.label(y)] == labels
    assert signal(table, [x, y]).shape == (length, 2)
    assert rate_of(table) == rate
