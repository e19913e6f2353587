import sys
import zipfile

import numpy as np
import pytest
import scipy.io

from harmonium_jax.files.tables.reader import read_signals
from tests.files.clean_table import X, Y, assert_clean, pair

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
    assert_clean(read_signals(path))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"any\.mat cannot be read"):
        read_signals(path)


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    path = tmp_path / "any.mat"
    scipy.io.savemat(path, {"u": X})
    data = bytearray(path.read_bytes())
    data[176:178] = b"\xff\xff"  # The type of the array's elements.
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        read_signals(path)


def test_array_files_that_hold_no_usable_signal(tmp_path):
    path = tmp_path / "any.npz"
    for arrays, cause in [
        ({"u": X, "y": [*Y[:5], np.nan]}, "'y' holds nan at sample 6"),
        ({"u": X, "y": np.array(Y) * 1j}, "'y' is complex"),
        ({"u": np.array([{}, {}])}, "pickled"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=cause):
            pair(read_signals(path))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(ValueError, match="export it as CSV"):
        read_signals(path)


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
    table = read_signals(tmp_path / "any.mat")
    assert_clean(table)
    assert (table.sample_rate(), table.notices) == (100, [])


def test_a_guess_from_the_order_of_matlab_variables_is_announced(tmp_path):
    scipy.io.savemat(tmp_path / "any.mat", {"out": {"speed": Y, "torque": X}})
    table = read_signals(tmp_path / "any.mat")
    assert_clean(table, ["torque"])
    assert table.notices == []
    assert table.choose_both([], None) == ([0], 1)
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
    table = read_signals(path)
    assert_clean(table)
    assert (table.sample_rate(), table.notices) == (100, [])
    with pytest.raises(ValueError, match=r"no column 'log'.*MATLAB objects"):
        table.find("log")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_signals(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="pip install h5py"):
        read_signals(path)


def test_octaves_text_format_is_read(tmp_path):
    (path := tmp_path / "any.mat").write_text(
        "# Created by Octave 8.4.0\n"
        "# name: data\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        f"# name: y\n# type: matrix\n# rows: 1\n# columns: 6\n {' '.join(map(str, Y))}\n\n\n"
        "# name: note\n# type: sq_string\n# elements: 1\n# length: 2\n12\n\n\n"
        "# name: t\n# type: double_range\n# base, limit, increment\n0 0.05 0.01\n\n\n"
        "# name: u\n# type: float matrix\n# ndims: 2\n 6 1\n" + "".join(f" {x}\n" for x in X)
    )
    table = read_signals(path)
    assert_clean(table)
    assert ([column.name for column in table.columns], table.sample_rate()) == (
        ["data.y", "t", "u"],
        100,
    )
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="Octave format: it is truncated"):
        read_signals(path)
