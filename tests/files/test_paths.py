import contextlib
import os

import numpy as np
import pytest

from harmonium_jax._internal.paths import check_outputs, replacing


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "out"
    path.write_bytes(b"earlier")
    with pytest.raises(failure), replacing(path) as file:
        file.write(b"half")
        raise failure
    assert path.read_bytes() == b"earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "out", tmp_path / "link"
    path.write_bytes(b"earlier")
    path.chmod(0o600)
    link.symlink_to(path)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_an_input_is_refused_as_output_under_every_name(tmp_path):
    source = tmp_path / "in"
    source.write_bytes(b"data")
    (tmp_path / "soft").symlink_to(source)
    os.link(source, tmp_path / "hard")
    for name in ("in", "soft", "hard", f"../{tmp_path.name}/in"):
        with pytest.raises(ValueError, match="also an input"):
            check_outputs([tmp_path / name], [source])


def test_outputs_that_cannot_be_written_are_refused_beforehand(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        check_outputs([tmp_path / "absent" / "out"], [])
    with pytest.raises(ValueError, match="is a folder"):
        check_outputs([tmp_path], [])
    with pytest.raises(ValueError, match="two outputs"):
        check_outputs([tmp_path / "out", None, tmp_path / "out"], [])


@pytest.fixture
def full_disk():
    """No file may grow past a kilobyte."""
    resource = pytest.importorskip("resource")

    @contextlib.contextmanager
    def full_disk():
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return full_disk


def test_a_full_folder_is_refused_beforehand_and_named_afterwards(tmp_path, full_disk):
    (path := tmp_path / "out").write_bytes(b"earlier")
    with pytest.raises(OSError, match="takes no new files"), full_disk():
        check_outputs([path], [])
    with pytest.raises(OSError) as raised, full_disk(), replacing(path) as file:
        np.save(file, np.zeros(10_000))
    assert raised.value.filename == str(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"earlier", [path])
