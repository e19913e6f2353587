"""The filters against slow NumPy oracles, and the contract that all of them meet."""

import jax
import numpy as np
import pytest
import scipy.signal

import harmonium_jax as hj

STAGES, SOURCES, BANDS, FRAMES = 5, 2, 3, 1500
FILTERS = {
    "least_squares": hj.filters.LeastSquaresLattice(0.99),
    "kalman_lattice": hj.filters.KalmanLattice(),
    "parallel": hj.filters.ParallelLattice(0.99),
    "block": hj.filters.BlockLeastSquares(0.99),
    "nlms": hj.filters.NLMS(),
    "kalman": hj.filters.Kalman(),
    "diagonal": hj.filters.DiagonalKalman(),
    "neural": hj.filters.NeuralKalman(),
}
every_filter = pytest.mark.parametrize("filter", FILTERS.values(), ids=FILTERS)
every_lattice = pytest.mark.parametrize("filter", [*FILTERS.values()][:3], ids=[*FILTERS][:3])
least_squares = pytest.mark.parametrize(
    "kind", [hj.filters.LeastSquaresLattice, hj.filters.ParallelLattice]
)
frozen_taps = jax.jit(lambda filter, state: filter.frozen_taps(state))


@jax.jit
def run(filter, state, x, y):
    return jax.lax.scan(lambda state, frame: filter.step(state, *frame), state, (x, y))


def learn(filter, x, y, stages=STAGES):
    state = filter.init(stages, *x.shape[1:])
    return run(filter, state, x.astype(np.complex64), y.astype(np.complex64))


def complex_noise(generator, *shape):
    return generator.standard_normal(shape) + 1j * generator.standard_normal(shape)


def decibels(error, signal):
    return 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(signal))


def delay_lines(x, stages=STAGES):
    """(frames, stages, sources, bands)."""
    padded = np.pad(x, [(stages, 0), (0, 0), (0, 0)])
    return np.stack([padded[stages - lag :][: len(x)] for lag in range(stages)], axis=1)


def system(noise, seed=0, stages=STAGES, sources=SOURCES):
    """Sources that are coloured and correlated with each other, their taps, and the target."""
    generator = np.random.default_rng(seed)
    x = complex_noise(generator, FRAMES, sources, BANDS)
    x[1:] += 0.5j * x[:-1]
    x[:, 1:] += 0.5 * x[:, :1]
    taps = complex_noise(generator, stages, sources, BANDS)
    y = np.einsum("lmsb,msb->lb", delay_lines(x, stages), taps)
    return x, y + noise * complex_noise(generator, *y.shape), taps


def textbook_kalman(lines, y, transition, process_noise, noise, prior):
    """With transition λ^-½ on the covariance alone, this is recursive least squares."""
    weights, covariance = np.zeros(lines.shape[1], complex), prior * np.eye(lines.shape[1])
    estimates = []
    for x, target in zip(lines, y, strict=True):
        estimates.append(weights.conj() @ x)
        gain = covariance @ x / (noise + x.conj() @ covariance @ x)
        weights = min(transition, 1) * (weights + gain * np.conj(target - estimates[-1]))
        covariance = transition**2 * (covariance - np.outer(gain, x.conj() @ covariance))
        covariance = (covariance + covariance.conj().T) / 2 + process_noise * np.eye(len(x))
    return np.array(estimates), weights.conj()


@least_squares
@pytest.mark.parametrize(("stages", "sources"), [(5, 2), (1, 1), (37, 1), (20, 4), (2, 10)])
def test_the_lattice_is_recursive_least_squares(kind, stages, sources):
    x, y, _ = system(0.5, stages=stages, sources=sources)
    lattice = kind(0.99)
    state, output = learn(lattice, x, y, stages)
    lines = delay_lines(x, stages)[..., 0].reshape(FRAMES, -1)
    estimates, taps = textbook_kalman(lines, y[:, 0], 0.99**-0.5, 0, 1, 100)
    np.testing.assert_allclose(output.estimate[1000:, 0], estimates[1000:], atol=2e-3)
    np.testing.assert_allclose(lattice.taps(state)[..., 0].ravel(), taps, atol=2e-4)


@least_squares
def test_the_lattice_is_least_squares_across_a_loud_onset(kind):
    x, _, taps = system(0)
    x[:300] *= 1e-4
    y = np.einsum("lmsb,msb->lb", delay_lines(x), taps)
    y += 0.1 * complex_noise(np.random.default_rng(1), *y.shape)
    lattice = kind(1.0)
    expected = np.linalg.lstsq(delay_lines(x)[..., 0].reshape(FRAMES, -1), y[:, 0])[0]
    found = lattice.taps(learn(lattice, x, y)[0])[..., 0].ravel()
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_lattice_stays_exact_on_nearly_dependent_sources():
    x, _, taps = system(0)
    x[:, 1] = x[:, 0] + 0.01 * x[:, 1]
    y = np.einsum("lmsb,msb->lb", delay_lines(x), taps)
    _, output = learn(FILTERS["least_squares"], x, y)
    assert decibels((y - output.estimate)[-300:], y[-300:]) < -80


@every_lattice
def test_identical_sources_give_the_taps_of_one_after_a_faint_start(filter):
    x, _, taps = system(0)
    x[:, 1] = x[:, 0]
    x[:100] *= 1e-5
    y = np.einsum("lmsb,msb->lb", delay_lines(x), taps)
    y += 0.01 * complex_noise(np.random.default_rng(1), *y.shape)
    state, _ = learn(filter, x, y)
    np.testing.assert_allclose(filter.taps(state).sum(axis=1), taps.sum(axis=1), atol=0.02)
    assert np.abs(frozen_taps(filter, state)).max() < 2 * np.abs(taps).max()


@every_filter
@pytest.mark.parametrize("faint", [1e-4, 1e-7])
def test_it_recovers_from_a_jump_of_100_or_160_decibels(filter, faint):
    x, _, taps = system(0)
    x[:15] *= faint
    x[15:] *= 10
    y = np.einsum("lmsb,msb->lb", delay_lines(x), taps)
    y += 0.1 * complex_noise(np.random.default_rng(1), *y.shape)
    state, _ = learn(filter, x, y)
    np.testing.assert_allclose(filter.taps(state), taps, atol=0.05 if faint > 1e-7 else 0.5)


@least_squares
def test_frozen_taps_are_ridge_regression(kind):
    x, _, taps = system(0)
    x = scipy.signal.lfilter(*scipy.signal.butter(3, 0.05), x, axis=0) * [[1], [30]]
    lines = delay_lines(x)
    y = np.einsum("lmsb,msb->lb", lines, taps / [[1], [30]])
    y += 0.1 * complex_noise(np.random.default_rng(1), *y.shape)
    lattice = kind(1.0)
    state, _ = learn(lattice, x, y)

    lines, y = lines[..., 0].reshape(FRAMES, -1), y[:, 0]
    prior = np.sum(np.abs(y) ** 2) / np.sum(np.abs(lines) ** 2, axis=0) / lines.shape[1]
    correlation = lines.conj().T @ lines + np.diag(0.02 / prior)
    expected = np.linalg.solve(correlation, lines.conj().T @ y)
    assert decibels(frozen_taps(lattice, state)[..., 0].ravel() - expected, expected) < -30
    assert decibels(lattice.taps(state)[..., 0].ravel() - expected, expected) > 0


def test_under_steady_noise_the_kalman_lattice_is_least_squares():
    x, y, _ = system(0.5)
    kalman = hj.filters.KalmanLattice(0.99, process_noise=0)
    found, expected = (learn(f, x, y)[1].estimate for f in (kalman, FILTERS["least_squares"]))
    np.testing.assert_allclose(found[500:], expected[500:], atol=2e-3)


def test_the_kalman_lattice_learns_less_from_a_burst_of_noise():
    x, y, taps = system(0.1)
    y[-40:] += 10 * complex_noise(np.random.default_rng(1), 40, BANDS)
    kalman, least_squares = (
        decibels(filter.taps(learn(filter, x, y)[0]) - taps, taps)
        for filter in (hj.filters.KalmanLattice(process_noise=0), hj.filters.LeastSquaresLattice())
    )
    assert kalman < least_squares - 10


@pytest.mark.parametrize("process_noise", [1e-6, 1.0])
def test_the_kalman_lattice_keeps_up_on_a_source_that_keeps_changing(process_noise):
    x, _, taps = system(0)
    notes = np.random.default_rng(1).uniform(-3, 3, (FRAMES // 30, SOURCES, BANDS)).repeat(30, 0)
    x = (np.exp(1j * notes.cumsum(axis=0)) + 0.01 * x) * 10 ** (notes / 3)
    y = np.einsum("lmsb,msb->lb", delay_lines(x), taps)
    y += 0.1 * complex_noise(np.random.default_rng(2), *y.shape)
    kalman, least_squares = (
        decibels((y - learn(filter, x, y)[1].estimate)[500:], y[500:])
        for filter in (hj.filters.KalmanLattice(0.99, 1, process_noise), FILTERS["least_squares"])
    )
    assert kalman < (least_squares + 1 if process_noise < 1 else -10)


@every_filter
def test_after_a_moved_delay_it_moves_its_taps_or_starts_again(filter):
    x, y, taps = system(0.01)
    state, _ = learn(filter, x, y)
    history = delay_lines(x)[-3].astype(np.complex64)
    same, moved = (filter.taps(filter.realign(state, shift, history)) for shift in np.int32([0, 2]))
    np.testing.assert_allclose(same, taps, atol=0.05)
    can_move = isinstance(filter, hj.filters.DiagonalKalman | hj.filters.NeuralKalman)
    np.testing.assert_allclose(
        moved, can_move * np.pad(taps[2:], [(0, 2), (0, 0), (0, 0)]), atol=0.05
    )


def test_algorithm_1_is_the_textbook_kalman_filter():
    x, y, _ = system(0.5)
    kalman = hj.filters.Kalman(0.999, 1e-3, measurement_noise=0.5, prior_variance=2.0)
    state, output = learn(kalman, x, y)
    lines = delay_lines(x)[..., 0].reshape(FRAMES, -1)
    estimates, taps = textbook_kalman(lines, y[:, 0], 0.999, 2e-3, 0.5, 2.0)
    np.testing.assert_allclose(output.estimate[:, 0], estimates, atol=2e-3)
    np.testing.assert_allclose(kalman.taps(state)[..., 0].ravel(), taps, atol=2e-4)


@every_filter
def test_it_recovers_known_taps(filter):
    x, y, taps = system(0.01)
    np.testing.assert_allclose(filter.taps(learn(filter, x, y)[0]), taps, atol=0.05)


@every_filter
def test_the_estimate_is_made_before_the_update(filter):
    x, y, _ = system(0.1)
    changed = y.copy()
    changed[700:] = 0
    first, second = (learn(filter, x, target)[1].estimate for target in (y, changed))
    np.testing.assert_array_equal(first[:701], second[:701])
    assert not np.allclose(first[701:], second[701:])


@every_filter
def test_gated_taps_make_the_next_partial_estimate(filter):
    x, y, _ = system(0.3)
    state, _ = learn(filter, x, y)
    _, output = jax.jit(type(filter).step)(filter, state, x[0], y[0])
    line = np.concatenate([x[:1], x[:-STAGES:-1]])
    gates = np.tile(np.arange(STAGES)[:, None] < 3, (1, BANDS)).astype(np.float32)
    expected = (np.asarray(filter.taps(state, gates)) * line).sum(axis=(0, 1))
    np.testing.assert_allclose(output.partial_estimates[2], expected, atol=0.05)
    np.testing.assert_allclose(output.partial_estimates[-1], output.estimate, atol=1e-4)


@every_filter
def test_bands_are_independent_and_last(filter):
    x, y, _ = system(0.1)
    state, _ = learn(filter, x, y)
    x[..., 0] *= 100
    other, _ = learn(filter, x, y)
    for first, second in zip(jax.tree.leaves(state), jax.tree.leaves(other), strict=True):
        assert first.shape[-1] == BANDS
        np.testing.assert_array_equal(np.asarray(first)[..., 1:], np.asarray(second)[..., 1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.filters.LeastSquaresLattice(1.5), "forgetting=1.5 is out of range"),
        (lambda: hj.filters.KalmanLattice(process_noise=-1), "process_noise=-1"),
        (lambda: hj.filters.Kalman(transition=np.nan), "transition=nan"),
        (lambda: hj.filters.Kalman(transition=[1, 1]), "jax.vmap"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@every_filter
@pytest.mark.parametrize("shapes", [((1, BANDS), (BANDS,)), ((SOURCES, BANDS), (1,))])
def test_a_frame_that_would_broadcast_is_refused(filter, shapes):
    frame = (np.ones(shape, np.complex64) for shape in shapes)
    with pytest.raises(ValueError, match=r"sources as \(sources, bands\)"):
        filter.step(filter.init(STAGES, SOURCES, BANDS), *frame)
