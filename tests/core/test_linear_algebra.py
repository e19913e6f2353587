import numpy as np
import pytest

from harmonium_jax._internal.linear_algebra import invert


def gram(seed, rank, size):
    real, imag = np.random.default_rng(seed).standard_normal((2, 8, size, rank))
    roots = real + 1j * imag
    return (roots @ roots.conj().swapaxes(1, 2)).astype(np.complex64)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_inverse_is_right_at_any_scale(scale):
    matrices = scale * gram(0, 12, 4)
    expected = np.linalg.inv(matrices.astype(complex))
    np.testing.assert_allclose(invert(matrices), expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("matrices", [gram(1, 1, 3), np.ones((1, 2, 2), np.complex64)])
def test_copies_give_a_positive_definite_inverse(matrices):
    inverse = np.asarray(invert(matrices), complex)
    assert np.linalg.eigvalsh(inverse + inverse.conj().swapaxes(1, 2)).min() > 0
