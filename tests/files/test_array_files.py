import sys
import zipfile

import numpy as np
import pytest
import scipy.io

from harmonium_jax.files.tables.reader import read_table
from tests.files.clean_table import X, Y, assert_clean, pair, rate_of

WRITERS = {
    "npy": lambda file: np.save(file, np.c_[X, Y]),
    "npy by rows": lambda file: np.save(file, np.array([X, Y], ">f4")),
    "npy of records": lambda file: np.save(file, np.rec.fromarrays([Y, X], names="y,u")),
    "npz": lambda file: np.savez_compressed(file, y=Y, x=X, fs=8000, note="text"),
    "mat": lambda file: scipy.io.savemat(file, {"V2": Y, "V1": X, "gain": 1}, do_compression=True),
    "mat 4": lambda file: scipy.io.savemat(file, {"u": X, "y": Y}, format="4"),
    "mat structure": lambda file: scipy.io.savemat(file, {"data": {"a": X, "b": Y}}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_array_files_are_read_and_refused_when_truncated(tmp_path, name):
    path = tmp_path / "any.mat"
    with path.open("wb") as file:
        WRITERS[name](file)
    assert_clean(read_table(path))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"any\.mat cannot be read"):
        read_table(path)


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    path = tmp_path / "any.mat"
    scipy.io.savemat(path, {"u": X})
    data = bytearray(path.read_bytes())
    data[176:178] = b"\xff\xff"  # The type of the array's elements.
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


def test_array_files_that_hold_no_usable_signal(tmp_path):
    path = tmp_path / "any.npz"
    for arrays, cause in [
        ({"u": X, "y": [np.nan] * 6}, "only one signal"),
        ({"u": X, "y": np.array(Y) * 1j}, "'y' is complex"),
        ({"u": np.array([{}, {}])}, "pickled"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=cause):
            pair(read_table(path))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(ValueError, match="export its table as CSV"):
        read_table(path)


TIME = np.arange(6) / 100
SIGNALS = np.array(
    [(Y, "y", 1), (X, "u", 1)], [("values", "O"), ("label", "O"), ("dimensions", "O")]
)
SAMPLES = np.array(list(zip(Y, X, TIME, strict=True)), [("y", "O"), ("u", "O"), ("t", "O")])
STRUCTURES = {
    "fields": {"data": {"y": Y, "u": X, "Ts": 0.01}},
    "a holder with a role's name": {"out": {"y": Y, "u": X, "tout": TIME}},
    "roles on the holders": {"log": {"output": {"data": Y}, "input": {"data": X, "fs": 100}}},
    "simulink": {"out": {"time": TIME, "signals": SIGNALS, "blockName": "model/Scope"}},
    "a structure for each sample": {"samples": SAMPLES},
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_names_inside_matlab_structures_give_the_roles_and_the_rate(tmp_path, name):
    scipy.io.savemat(tmp_path / "any.mat", STRUCTURES[name])
    table = read_table(tmp_path / "any.mat")
    assert_clean(table)
    assert (rate_of(table), table.notices) == (100, [])


def test_a_guess_from_the_order_of_matlab_variables_is_announced(tmp_path):
    scipy.io.savemat(tmp_path / "any.mat", {"out": {"speed": Y, "torque": X}})
    table = read_table(tmp_path / "any.mat")
    assert_clean(table, ["torque"])
    assert table.notices == []
    assert table.choose_both([], []) == ([0], [1])
    assert "taken to be 'out.speed'" in table.notices[0]


def write_version_7_3(path):
    """As MATLAB lays it out: a structure that holds a structure array, and an object beside it."""
    h5py = pytest.importorskip("h5py")

    def add(group, name, kind, values=None):
        node = (
            group.create_group(name) if values is None else group.create_dataset(name, data=values)
        )
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        out, hidden = add(file, "out", "struct"), file.create_group("#refs#")
        add(out, "time", "double", [TIME])
        signals = add(out, "signals", "struct")
        values = [add(hidden, name, "double", [x]).ref for name, x in (("a", Y), ("b", X))]
        labels = [add(hidden, name, "char", np.uint16([[ord(name)]])).ref for name in "yu"]
        for name, references in (("values", values), ("label", labels)):
            signals.create_dataset(name, data=[[each] for each in references], dtype=h5py.ref_dtype)
        add(file, "log", "table", np.arange(6)).attrs["MATLAB_object_decode"] = 3
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/u")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_version_7_3_is_read_with_h5py_and_asks_for_it_otherwise(tmp_path, monkeypatch):
    write_version_7_3(path := tmp_path / "any.mat")
    table = read_table(path)
    assert_clean(table)
    assert (rate_of(table), table.notices) == (100, [])
    with pytest.raises(ValueError, match=r"no column 'log'.*MATLAB objects"):
        table.find("log")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_table(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="pip install h5py"):
        read_table(path)


def test_octaves_text_format_is_read(tmp_path):
    (path := tmp_path / "any.mat").write_text(
        "# Created by Octave 8.4.0\n"
        "# name: data\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        f"# name: y\n# type: matrix\n# rows: 1\n# columns: 6\n {' '.join(map(str, Y))}\n\n\n"
        "# name: note\n# type: sq_string\n# elements: 1\n# length: 2\n12\n\n\n"
        "# name: t\n# type: double_range\n# base, limit, increment\n0 0.05 0.01\n\n\n"
        "# name: u\n# type: float matrix\n# ndims: 2\n 6 1\n" + "".join(f" {x}\n" for x in X)
    )
    table = read_table(path)
    assert_clean(table)
    assert ([column.name for column in table.columns], rate_of(table)) == (
        ["data.y", "t", "u"],
        100,
    )
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="Octave format: it is truncated"):
        read_table(path)


def frame():
    pandas = pytest.importorskip("pandas")
    times = pandas.date_range("2026-03-01 23:59:59.98", periods=6, freq="10ms")
    return pandas.DataFrame({"when": times, "y": Y, "mode": "auto", "u": X})


def write_sheet(path):
    pytest.importorskip("openpyxl")
    with pytest.importorskip("pandas").ExcelWriter(path, "openpyxl") as book:
        book.book.create_sheet("Notes")["A1"] = "Bench run"
        frame().to_excel(book, sheet_name="Log", startrow=2, index=False)


def write_arrow(write):
    return lambda path: pytest.importorskip("pyarrow") and write(frame(), path)


def write_hdf5(fill):
    def write(path):
        with pytest.importorskip("h5py").File(path, "w") as file:
            fill(file)

    return write


def fill_with_vectors(file):
    file["run/y"], file["run/u"], file["run/note"] = Y, X, "text"
    file["run/u"].attrs["sample_rate"] = 100


def fill_as_pandas_does(file):
    group = file.create_group("log")
    group.attrs["pandas_type"] = np.bytes_("frame")
    group["axis0"], group["axis1"] = np.bytes_(["y", "u"]), 10**18 + 10**7 * np.arange(6)
    group["axis1"].attrs["kind"] = np.bytes_("datetime64[ns]")
    group["block0_items"], group["block0_values"] = group["axis0"][()], np.c_[Y, X]


OTHER_FORMATS = {
    "xlsx": write_sheet,
    "parquet": write_arrow(lambda frame, path: frame.set_index("when").to_parquet(path)),
    "feather": write_arrow(lambda frame, path: frame.astype({"when": str}).to_feather(path)),
    "hdf5 vectors": write_hdf5(fill_with_vectors),
    "hdf5 records": write_hdf5(
        lambda file: file.create_dataset("log", data=np.rec.fromarrays([TIME, Y, X], names="t,y,u"))
    ),
    "hdf5 from pandas": write_hdf5(fill_as_pandas_does),
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_sheets_and_columnar_files_are_read_and_refused_when_truncated(tmp_path, name):
    OTHER_FORMATS[name](path := tmp_path / "any.xlsx")
    table = read_table(path)
    assert_clean(table)
    assert (rate_of(table), table.notices) == (100, [])
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"any\.xlsx cannot be read"):
        read_table(path)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"TDSm\x0e\0", "TDMS"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\x80\x04\x95\0", "pickle"),
        (b'[{"u": 1, "y": 2},\n', "JSON"),
        (b"<?xml version", "XML"),
        (b"PAR1\0", "Parquet.*pip install pyarrow"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, monkeypatch, start, name):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    (tmp_path / "any.csv").write_bytes(start + b"1,2\n" * 9)
    with pytest.raises(ValueError, match=name):
        read_table(tmp_path / "any.csv")
