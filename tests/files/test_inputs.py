import numpy as np
import pytest

from harmonium_jax.cli.inputs import read_pair
from harmonium_jax.cli.report import Report
from harmonium_jax.files.tables.delimited import Dialect


@pytest.fixture
def read(tmp_path):
    def read(*tables):
        paths, report = [tmp_path / f"{index}.csv" for index in range(len(tables))], Report(False)
        for path, text in zip(paths, tables, strict=True):
            path.write_text(text)
        return *read_pair((*paths, None)[:2], ([], None), Dialect(), None, report), report.notices

    return read


def test_gaps_are_missing_samples_and_are_announced(read):
    _, y, (notice,) = read("u,y\n1,2\n3,\n5,NA\n7,8\n")
    np.testing.assert_array_equal(next(y.blocks())[:, 0], [2, np.nan, np.nan, 8])
    assert "'y' has a gap on line 3. In all, 2 of its 4 samples" in notice


def test_an_input_with_gaps_is_not_resampled(read):
    with pytest.raises(ValueError, match="gaps, so it cannot be resampled from 10 Hz to 20 Hz"):
        read("u,fs\n1,10\nNaN,10\n3,10\n", "y,fs\n1,20\n2,20\n")
