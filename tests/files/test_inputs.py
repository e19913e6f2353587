"""The commands' reader: which files and columns become a system's inputs and outputs."""

import numpy as np
import pytest
import soundfile

from harmonium_jax.cli.records import Expected, Reader
from harmonium_jax.cli.report import Report
from harmonium_jax.files.tables.delimited import Dialect

SIGNALS = dict(zip("abcd", np.random.default_rng(0).normal(size=(4, 40)).round(2), strict=True))
SIGNALS |= {"t": np.arange(40) / 100, "f": np.arange(40) / 1000}
SIGNALS |= {"h": SIGNALS["t"] + 60 * (np.arange(40) >= 25)}
MODEL = Expected(2, 1, 100, ("u1 (V)", "u2"), ("y",))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def columns(letters):
    return np.stack([SIGNALS[letter] for letter in letters], 1) if letters else None


def table(header, letters, path="log.csv"):
    np.savetxt(path, columns(letters), "%.3f", ",", header=header, comments="")
    return path


def reader(inputs=(), outputs=(), model=None):
    return Reader(inputs, outputs, Dialect(), None, Report(False), model)


@pytest.mark.parametrize(
    ("header", "letters", "output", "warns"),
    [
        ("time,u1,u2", "tab", "", False),
        ("time,U2,u1 [V]", "tba", "", False),
        ("y,spare,u2,time,u1", "cdbta", "c", False),
        ("time,u1,u2,spare", "tabd", "", False),
        ("time,first,second", "tab", "", True),
        ("", "tab", "", True),
        ("", "abc", "c", False),
    ],
)
def test_a_models_columns_are_found_by_name_and_time_is_no_input(header, letters, output, warns):
    (record,) = (each := reader(model=MODEL)).records([table(header, letters)], False)
    np.testing.assert_equal((record.x, record.y), (columns("ab"), columns(output)))
    assert bool(each.report.notices) == warns


@pytest.mark.parametrize(
    ("header", "letters", "cause"),
    [
        ("time,u1,u2", "fab", "1000 Hz, and the model is at 100 Hz: resample"),
        ("time,u1,u3", "tab", "lacks the input 'u2'"),
        ("time,u1 (mV),u2", "tab", "convert the unit"),
        ("time,speed", "ta", "gives 1 input channel"),
    ],
)
def test_a_file_that_is_not_the_models_is_refused(header, letters, cause):
    with pytest.raises(ValueError, match=cause):
        reader(model=MODEL).records([table(header, letters)], False)


@pytest.mark.parametrize("outputs", [(), ("y1", "y2")])
def test_like_files_are_runs(outputs):
    paths = table("time,u,y1,y2", "tabc", "1.csv"), table("time,u,y2,y1", "tdcb", "2.csv")
    first, second = reader(outputs=outputs).records(paths, None)
    np.testing.assert_equal(
        (*first[1:3], *second[1:3]), tuple(map(columns, ("a", "bc", "d", "bc")))
    )
    assert first[3:] == (100, ("u",), ("y1", "y2"))


def test_files_are_paired_only_on_evidence():
    paths = table("time,u", "ta", "1.csv"), table("time,y1,y2", "tbc", "2.csv")
    np.testing.assert_equal(reader().records(paths, None)[0][1:3], (columns("a"), columns("bc")))
    for name in "1", "2", "a_in", "a_out":
        soundfile.write(f"{name}.wav", columns("ab") / 4, 8000)
    assert len(reader().records(["a_in.wav", "a_out.wav"], None)) == 1
    with pytest.raises(ValueError, match="may be two runs"):
        reader().records([table("p,q,r", "abc", name) for name in ("1.csv", "2.csv")], None)
    with pytest.raises(ValueError, match="may be two runs"):
        reader(["1"], ["2"]).records(["1.wav", "2.wav"], None)


def test_two_recordings_are_an_input_and_its_output_with_a_warning(capsys):
    for name, signals in ("1.wav", "ab"), ("2.wav", "bc"):
        soundfile.write(name, columns(signals) / 8, 8000, "FLOAT")
    (record,) = reader().records(["1.wav", "2.wav"], None)
    np.testing.assert_allclose(8 * record.y, columns("bc"), atol=1e-6)
    assert "--not-paired" in capsys.readouterr().err


def test_a_hole_makes_two_records_or_a_break_in_one_stream():
    path = table("time,u,y", "hab")
    assert [len(record.x) for record in reader().records([path], None)] == [25, 15]
    y = reader().stream(path, None)[1].whole()[:, 0]
    np.testing.assert_array_equal(y[np.isfinite(y)], np.float32(SIGNALS["b"]))
    assert np.isnan(y[25])


def test_a_table_is_resampled_to_its_outputs_rate():
    k = np.arange(400)
    np.savez("u.npz", u=np.sin(k[::2] / 4), fs=10)
    np.savez("y.npz", y=np.cos(k), fs=20)
    (record,) = reader().records(["u.npz", "y.npz"], None)
    np.testing.assert_allclose(record.x[100:300, 0], np.sin(k[100:300] / 4), atol=1e-3)


def test_an_input_with_gaps_is_not_resampled(tmp_path):
    (tmp_path / "u.csv").write_text("u,fs\n1,10\nNaN,10\n3,10\n")
    (tmp_path / "y.csv").write_text("y,fs\n1,20\n2,20\n")
    with pytest.raises(ValueError, match="gaps, so it cannot be resampled from 10 Hz to 20 Hz"):
        reader().stream("u.csv", "y.csv")
