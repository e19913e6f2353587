import pytest

from tests.api.private_names import trespasses


@pytest.mark.parametrize(
    ("file", "line", "allowed"),
    [
        ("cli/demo.py", "from harmonium_jax.features import _bspline", False),
        ("cli/demo.py", "from harmonium_jax.features._bspline import spline", False),
        ("cli/demo.py", "from harmonium_jax.features.curve import _Channel", False),
        ("cli/demo.py", "import harmonium_jax.features._bspline", False),
        ("cli/demo.py", "from harmonium_jax._internal.scan import _scan_blocks", False),
        ("cli/demo.py", "from harmonium_jax._internal.scan import scan_hops", True),
        ("features/wiener.py", "from harmonium_jax.features._bspline import spline", True),
        ("features/wiener.py", "from harmonium_jax.features.curve import _Channel", True),
    ],
)
def test_private_names_stay_in_their_folder(file, line, allowed):
    assert (not list(trespasses(file, line))) == allowed
