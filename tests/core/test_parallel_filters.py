"""The filters that take many frames at once, the weights, and `apply`, against NumPy oracles."""

import jax
import numpy as np
import pytest

import harmonium_jax as hj
from harmonium_jax.filters import parallel
from tests.core.test_filters import STAGES, decibels, delay_lines, system

filters = hj.filters
FRAMES = 203  # No multiple of a chunk or a block.
X, Y = (np.complex64(each[:FRAMES]) for each in system(0.1)[:2])
WEIGHTS = np.random.default_rng(1).uniform(0.1, 3, Y.shape).astype(np.float32)
BY_BAND = np.float32([0.95, 0.99, 1.0])
WEIGHTED = {
    "block": filters.BlockLeastSquares(BY_BAND),
    "kalman": filters.Kalman(),
    "diagonal": filters.DiagonalKalman(),
    "neural": filters.NeuralKalman(),
}
takes_weights = pytest.mark.parametrize("filter", WEIGHTED.values(), ids=WEIGHTED)


def run(filter, x=X, y=Y, state=None, weights=None):
    return filters.run(filter, x, y, STAGES, state, weights)


@jax.jit
def steps(filter, state, *frames):
    return jax.lax.scan(lambda state, frame: filter.step(state, *frame), state, frames)


def least_squares(band, forgetting, weights, end=FRAMES):
    scale = np.sqrt(forgetting ** np.arange(end)[::-1] * weights[:end, band].astype(float))
    lines = delay_lines(X)[:end, ..., band].reshape(end, -1)
    return np.linalg.lstsq(lines * scale[:, None], Y[:end, band] * scale)[0]


@pytest.mark.parametrize(
    ("filter", "weights"),
    [(filters.ParallelLattice(BY_BAND), []), (WEIGHTED["block"], [WEIGHTS])],
    ids=["parallel", "block"],
)
def test_all_frames_at_once_are_its_steps_and_a_state_passes_between(filter, weights):
    def part(start):
        return [each[start : start + 50] for each in (X, Y, *weights)]

    state, expected = run(filter, X, Y, None, *weights)
    middle, outputs = filter.init(STAGES, *X.shape[1:]), []
    for start in 0, 100:
        middle, first = steps(filter, middle, *part(start))
        x, y, *w = part(start + 50)
        middle, second = run(filter, x, y, middle, *w)
        outputs += [first, second]
    for whole, *pieces in zip(expected, *outputs, strict=True):
        assert decibels((np.concatenate(pieces) - whole[:200])[40:], whole[40:200]) < -50
    assert jax.tree.structure(middle) == jax.tree.structure(state)


@pytest.mark.parametrize("copies", [1, 22], ids=["few bands", "many bands"])
def test_a_long_signal_in_pieces_is_one_piece(monkeypatch, copies):
    x, y = np.tile(X[:100, :1], copies), np.tile(Y[:100], copies)
    lattice = filters.ParallelLattice(np.tile(BY_BAND, copies))
    monkeypatch.setattr(parallel, "_SHORT", 0)
    monkeypatch.setattr(parallel, "_CPU_PIECE", 32 * x[0].size)
    found = run(lattice, x, y)[1].estimate
    expected = steps(lattice, lattice.init(STAGES, *x.shape[1:]), x, y)[1].estimate
    assert decibels((found - expected)[20:], y[20:]) < -70


def test_from_its_first_frames_it_is_regularised_least_squares():
    estimate = run(filters.ParallelLattice(np.ones(len(BY_BAND))))[1].estimate[:, 0]
    lines = delay_lines(X)[..., 0].reshape(FRAMES, -1).astype(complex)
    prior = np.diag(np.tile(3e-3 * np.abs(X[0, :, 0]) ** 2, STAGES))
    for n in 7, 10, 12:
        past = lines[:n].conj().T
        taps = np.linalg.solve(past @ lines[:n] + prior, past @ Y[:n, 0])
        np.testing.assert_allclose(estimate[n], lines[n] @ taps, rtol=0.02)


def test_an_hour_takes_no_more_scratch_memory_than_a_minute():
    def scratch(frames):
        x = jax.ShapeDtypeStruct((frames, 64), np.complex64)
        estimate = jax.jit(lambda x, y: run(filters.ParallelLattice(), x, y)[1].estimate)
        return estimate.lower(x, x).compile().memory_analysis().temp_size_in_bytes

    assert scratch(60 * 7680) < 1.1 * scratch(7680)


@pytest.mark.parametrize("kind", [filters.ParallelLattice, filters.LeastSquaresLattice])
def test_each_band_forgets_at_its_own_rate(kind):
    lattice = kind(BY_BAND)
    taps = jax.jit(kind.taps)(lattice, run(lattice)[0])
    for band, forgetting in enumerate(BY_BAND):
        expected = least_squares(band, forgetting, np.ones(Y.shape))
        np.testing.assert_allclose(taps[..., band].ravel(), expected, atol=3e-3)
    with pytest.raises(ValueError, match="one for each band"):
        run(kind(BY_BAND[:2]))
    with pytest.raises(ValueError, match="forgetting=2 is out of range"):
        kind([0.9, 2.0])


def test_a_models_shadow_filters_forget_as_the_bands_that_they_serve():
    x = np.random.default_rng(0).standard_normal(4000)
    y = x * np.where(np.arange(4000) < 3000, 1, -1)
    model = hj.Harmonium(8, 4, 1, filter=filters.LeastSquaresLattice([0.9, 0.9, 1, 1]))
    error = np.abs(model.filterbank.analyze(hj.identify(model, x, y).error))[800:850].mean(axis=0)
    assert error[0] < error[3] / 3


def test_each_block_is_predicted_by_the_weighted_solution_before_it():
    estimate = run(WEIGHTED["block"], weights=WEIGHTS)[1].estimate
    for band, forgetting in enumerate(BY_BAND):
        for start in 64, 192:
            lines = delay_lines(X)[start : start + 16, ..., band]
            expected = lines.reshape(len(lines), -1) @ least_squares(
                band, forgetting, WEIGHTS, start
            )
            np.testing.assert_allclose(estimate[start : start + 16, band], expected, atol=3e-3)


def test_the_kalman_filter_divides_its_noise_by_the_weight():
    kalman = filters.Kalman(process_noise=0, measurement_noise=0.5, prior_variance=0.01)
    lines, weights = delay_lines(X)[..., 0].reshape(FRAMES, -1), WEIGHTS[:, 0] / 0.5
    precision = lines.conj().T * weights @ lines + np.eye(lines.shape[1]) / 0.01
    expected = np.linalg.solve(precision, lines.conj().T * weights @ Y[:, 0])
    taps = kalman.taps(run(kalman, weights=WEIGHTS)[0])
    np.testing.assert_allclose(taps[..., 0].ravel(), expected, atol=2e-3)


@takes_weights
def test_weights_of_one_equal_none(filter):
    found, expected = (run(filter, weights=w)[1].estimate for w in (np.ones(Y.shape), None))
    np.testing.assert_allclose(found[40:], expected[40:], atol=2e-3)


@takes_weights
@pytest.mark.parametrize("rubbish", [0, 1e6, np.nan])
def test_a_frame_of_weight_zero_is_predicted_and_teaches_nothing(filter, rubbish):
    weights, spoiled = np.ones(Y.shape), Y.copy()
    weights[128:176], spoiled[128:176] = 0, rubbish
    found, expected = (run(filter, y=y, weights=weights)[1].estimate for y in (spoiled, Y))
    np.testing.assert_array_equal(found, expected)
    assert decibels((found - Y)[128:176], Y[128:176]) < -12


@pytest.mark.parametrize("name", ["kalman", "diagonal", "neural"])
def test_a_small_weight_is_a_large_noise(name):
    weights = np.ones(Y.shape)
    weights[5:] = 1e-6
    slow, plain = (run(WEIGHTED[name], weights=w)[1].estimate for w in (weights, None))
    assert decibels((slow - Y)[150:], (plain - Y)[150:]) > 10


class Mean(filters.AbstractFilter):
    """Predicts the mean of the targets so far. It has the three methods that every filter needs."""

    def init(self, num_stages, num_sources, num_bands):
        return np.zeros(num_bands, np.complex64), np.full(num_bands, 1e-9, np.float32)

    def step(self, state, sources, target):
        return WeightedMean.step(self, state, sources, target)

    def taps(self, state, gates=None):
        raise NotImplementedError


class WeightedMean(Mean):
    def step(self, state, sources, target, weights=1.0):
        mean = state[0] / state[1]
        state = state[0] + weights * target, state[1] + weights
        return state, filters.FilterOutput(mean, mean[None], state[1])


def test_a_users_filter_can_opt_in():
    for filter, weights in (Mean(), None), (WeightedMean(), WEIGHTS):
        expected = np.average(Y[:-1], 0, None if weights is None else weights[:-1])
        found = run(filter, weights=weights)[1].estimate[-1]
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    "kind", [filters.ParallelLattice, filters.LeastSquaresLattice, filters.KalmanLattice, Mean]
)
def test_the_others_refuse_weights_and_name_those_that_take_them(kind):
    with pytest.raises(TypeError, match="BlockLeastSquares, Kalman, DiagonalKalman or Neural"):
        run(kind(), weights=WEIGHTS)


@pytest.mark.parametrize("weights", [-WEIGHTS, np.inf * WEIGHTS, WEIGHTS[1:], WEIGHTS[:, 0]])
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="weights has"):
        run(WEIGHTED["block"], weights=weights)


def test_nlms_is_the_textbook_one():
    taps, expected = np.zeros(X.shape[1] * STAGES, complex), []
    for x, y in zip(delay_lines(X)[..., 0].reshape(FRAMES, -1), Y[:, 0], strict=True):
        expected.append(taps @ x)
        taps += 0.3 * x.conj() * (y - expected[-1]) / np.vdot(x, x)
    np.testing.assert_allclose(run(filters.NLMS(0.3))[1].estimate[:, 0], expected, atol=5e-3)


def test_apply_is_a_convolution_in_each_band():
    taps = system(0)[2]
    expected = np.einsum("lmsb,msb->lb", delay_lines(X), taps)
    np.testing.assert_allclose(filters.apply(taps, X), expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"pass \(stages, sources, bands\)"):
        filters.apply(taps, X[:, 0])
