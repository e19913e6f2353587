"""What the default model must find, and how `identify`, `simulate` and `step` relate."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import harmonium_jax as hj

LENGTH = 48_000
LATTICE = hj.filters.LeastSquaresLattice
MODEL = hj.Harmonium(window_size=32, hop_size=16, num_stages=15)
X, X_NEW, NOISE = np.random.default_rng(0).standard_normal((3, LENGTH)).astype(np.float32)
BANDS = np.arange(16)


def decibels(y, error):
    return 10 * np.log10(np.sum(np.square(error)) / np.sum(np.square(y)))


def second_half(y, result):
    return decibels(y[LENGTH // 2 :], result.error[LENGTH // 2 :])


def modulate(x, shift):
    """Moves the spectrum by `shift` of the 32 bins, both ways."""
    return (x * np.sin(2 * np.pi * shift / 32 * np.arange(len(x)))).astype(np.float32)


def strongest(map, count):
    return np.sort(np.argsort(-np.asarray(map), axis=-1)[:, :count], axis=-1)


def shifted(shift):
    return np.sort(np.stack([BANDS - shift, BANDS + shift], axis=1) % 32, axis=1)


@pytest.mark.parametrize("shift", [8, 2, 6, 14])
def test_modulation(shift):
    y = modulate(X, shift)
    result = hj.identify(MODEL, X, y)
    assert second_half(y, result) <= -60
    y_new = modulate(X_NEW, shift)
    assert decibels(y_new, y_new - hj.simulate(MODEL, result.state, X_NEW)) <= -50
    np.testing.assert_array_equal(strongest(result.dependency_map.mean(0), 2), shifted(shift))
    np.testing.assert_array_equal(result.error, y - result.estimate)
    assert result.dependency_map.shape == (15, 16, 32)
    assert 0 <= result.dependency_map.min() < result.dependency_map.max() <= 1


def test_taps_can_be_read():
    y = 0.5 * np.pad(X, (32, 0))[:LENGTH]
    expected = np.zeros((16, 32, 15))
    expected[BANDS, BANDS, 2] = 0.5
    np.testing.assert_allclose(MODEL.taps(hj.identify(MODEL, X, y).state), expected, atol=1e-3)


def test_a_linear_filter_has_a_map_on_and_beside_the_diagonal():
    y = np.convolve(X, NOISE[:150])[:LENGTH]
    result = hj.identify(MODEL, X, y)
    assert second_half(y, result) <= -35
    map = np.asarray(result.dependency_map).mean(axis=0)
    np.testing.assert_array_equal(map.argmax(axis=1), BANDS)
    distance = np.abs((np.arange(32) - BANDS[:, None] + 16) % 32 - 16)
    assert map[distance > 1].max() == 0


def test_each_stage_shows_its_own_dependency():
    y = X + np.pad(modulate(X, 6), (5 * 16, 0))[:LENGTH]
    result = hj.identify(MODEL, X, y)
    map = np.asarray(result.dependency_map)
    assert second_half(y, result) <= -35
    np.testing.assert_array_equal(map[0].argmax(axis=1), BANDS)
    np.testing.assert_array_equal(strongest(map[5], 2), shifted(6))
    assert np.take_along_axis(map[5], shifted(6), axis=1).min() > 0.5
    assert np.delete(map, [0, 5], axis=0).max() < 0.5


@pytest.mark.parametrize("gain", [0, 0.03])
def test_the_map_shows_a_weak_channel_and_not_an_idle_one(gain):
    x, y = np.stack([X, X_NEW], axis=1), X + gain * np.pad(X_NEW, (48, 0))[:LENGTH] + 0.01 * NOISE
    second = np.asarray(hj.identify(MODEL, x, y).dependency_map)[..., 32:]
    assert second[3, BANDS, BANDS].min() > 0.5 if gain else second.max() < 0.05
    assert np.delete(second, 3, axis=0).max() < 0.5


def test_the_default_memory_grows_with_the_channels_and_a_given_one_does_not(tmp_path):
    hj.save(
        tmp_path / "both.hj", [hj.Harmonium(8, 4, 50, filter=f) for f in (None, LATTICE(0.999))]
    )
    default, given = (model.filter for model in hj.load(tmp_path / "both.hj"))

    def after_a_frame(filter, sources):
        state = LATTICE().init(50, sources, 1)
        state = state._replace(energies=jax.tree.map(np.ones_like, state.energies))
        frame = np.zeros((sources, 1), np.complex64), np.zeros(1, np.complex64)
        return jax.tree.leaves(jax.jit(lambda: filter.step(state, *frame)[0].energies)())

    for filter, forgetting in (default, 1 - 1 / (5 * 50 * 6)), (given, 0.999):
        np.testing.assert_allclose(
            *(after_a_frame(f, 6)[-1] for f in (filter, LATTICE(forgetting))), 1e-6
        )


def test_the_map_follows_a_carrier_that_changes():
    y = np.concatenate([modulate(X, 8)[:24_000], modulate(X, 4)[24_000:]])
    result = hj.identify(MODEL, X, y)
    assert decibels(y[36_000:], result.error[36_000:]) <= -60
    np.testing.assert_array_equal(strongest(result.dependency_map.mean(0), 2), shifted(4))


def test_an_unrelated_target_is_not_explained():
    result = hj.identify(MODEL, X, NOISE)
    assert -0.2 <= second_half(NOISE, result) <= 1
    assert result.dependency_map.max() < 0.2


def test_each_input_channel_has_its_own_sources():
    x, y = np.stack([X, 1e-3 * NOISE], axis=1), X + modulate(NOISE, 8)
    result = hj.identify(MODEL, x, y)
    assert second_half(y, result) <= -60
    expected = np.concatenate([BANDS[:, None], 32 + shifted(8)], axis=1)
    np.testing.assert_array_equal(strongest(result.dependency_map.mean(0), 3), expected)


STEPS = np.repeat(X_NEW[:75], 80)
RELATED = {
    "nearly equal steps": (STEPS, STEPS + 1e-5 * X[:6000]),
    "one a hop later": (X[16:6016], X[:6000] + 1e-5 * X_NEW[:6000]),
    "one filtered": (X[:6000], lfilter([0.3], [1, -0.7], X[:6000])),
}


@pytest.mark.parametrize("name", RELATED)
def test_related_channels_do_not_spoil_the_last_samples(name):
    x = np.stack(RELATED[name], axis=1)
    y = lfilter([0, 0, 0.3, -0.1], [1, -1.2, 0.72], x[:, 0])
    for end in (6000, 5945):
        estimate = hj.identify(MODEL, x[:end], (y + 0.005 * y.std() * NOISE[:6000])[:end]).estimate
        assert np.abs(y[:end] - estimate)[-32:].max() < 0.1 * y.std()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(start=st.integers(100, 3999))
def test_later_samples_do_not_reach_back(start):
    x, y = X[:4000], modulate(X, 8)[:4000]
    first = hj.identify(MODEL, x, y).estimate
    second = hj.identify(MODEL, *(np.append(s[:start], NOISE[start:4000]) for s in (x, y))).estimate
    np.testing.assert_array_equal(first[: start - 31], second[: start - 31])
    assert not np.array_equal(first, second)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(cuts=st.lists(st.integers(1, 19_000), min_size=1, max_size=3, unique=True))
def test_a_run_can_be_continued_at_any_sample(cuts):
    x, y = X[:20_000], (modulate(X, 8) + 0.1 * NOISE)[:20_000]
    whole, state = hj.identify(MODEL, x, y), None
    for x_part, y_part in zip(np.split(x, sorted(cuts)), np.split(y, sorted(cuts)), strict=True):
        result = hj.identify(MODEL, x_part, y_part, state=state)
        state = result.state
    np.testing.assert_allclose(result.estimate, np.asarray(whole.estimate)[max(cuts) :], atol=1e-4)
    np.testing.assert_allclose(result.dependency_map, whole.dependency_map, atol=1e-4)


def test_scanning_step_agrees_with_identify():
    x, y = X[:8000], (modulate(X, 8) + 0.1 * NOISE)[:8000]
    hops = x.reshape(-1, 16), y.reshape(-1, 16)
    state, output = jax.lax.scan(lambda state, hop: MODEL.step(state, *hop), MODEL.init(), hops)
    result, late = hj.identify(MODEL, x, y), MODEL.latency
    np.testing.assert_allclose(output.estimate.ravel()[late:], result.estimate[:-late], atol=1e-3)
    np.testing.assert_allclose(output.error.ravel()[late:], result.error[:-late], atol=1e-3)
    np.testing.assert_allclose(MODEL.dependency_map(state), result.dependency_map, atol=1e-3)


def test_a_batch_of_states_at_different_points_agrees_with_a_loop():
    y = modulate(X, 8) + 0.1 * NOISE
    y[3000] = np.nan
    starts = 1003, 3600
    states = [hj.identify(MODEL, X[:start], y[:start]).state for start in starts]
    parts = [np.stack([signal[start:][:2501] for start in starts]) for signal in (X, y)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    batch = jax.vmap(lambda x, y, state: hj.identify(MODEL, x, y, state))(*parts, stacked)
    assert batch.invalid_samples.tolist() == [1, 0]
    for index, state in enumerate(states):
        single = hj.identify(MODEL, parts[0][index], parts[1][index], state)
        np.testing.assert_allclose(batch.error[index], single.error, atol=2e-3)


def test_lengths_share_one_compilation(caplog):
    hj.simulate(MODEL, hj.identify(MODEL, X[:100], X[:100]).state, X[:100])
    with jax.log_compiles():
        for length in (1, 5003, 40_001):
            state = hj.identify(MODEL, X[:length], X[:length]).state
        hj.simulate(MODEL, state, X[:5003])
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_lists_float64_and_pcm_mean_the_same_signal():
    pcm = (3000 * X[:2000]).astype(np.int16)
    x, y = pcm / 32768, modulate(pcm / 32768, 2)
    expected = hj.identify(MODEL, x.astype(np.float32), y).estimate
    for form in (x, x.tolist(), pcm, pcm.astype(np.int32) << 16, x[:, None]):
        np.testing.assert_array_equal(hj.identify(MODEL, form, y).estimate, expected)


def test_a_fixed_map_is_obeyed():
    map = np.zeros((16, 32))
    np.put_along_axis(map, shifted(8), 1, axis=1)
    map[3] = 0
    model = hj.Harmonium(32, 16, 2, detector=hj.detectors.Fixed(map))
    result = hj.identify(model, X, modulate(X, 8) + X)
    np.testing.assert_array_equal(result.dependency_map, [map, map])
    np.testing.assert_allclose(np.abs(model.taps(result.state)[..., 0]), map / 2, atol=0.1)


@pytest.mark.parametrize("detector", [hj.detectors.Correlation, hj.detectors.PaperNetwork])
def test_other_detectors_find_a_modulation_with_bands_taking_turns(detector):
    model, y = hj.Harmonium(32, 16, 4, detector=detector(), trial_bands=4), modulate(X, 8)
    assert second_half(y, hj.identify(model, X, y)) <= -60


def test_the_cancellers_own_filter_serves_a_model():
    model, y = hj.Harmonium(32, 16, 2, filter=hj.EchoCanceller().filter), modulate(X, 8)
    result = hj.identify(model, X, y)
    assert second_half(y, result) <= -20
    assert decibels(y, y - hj.simulate(model, result.state, X)) <= -20


def test_on_speech_the_model_keeps_up_with_its_own_filter():
    x = hj.systems.speech_like(jax.random.key(0), LENGTH)
    y = hj.systems.convolve(x, hj.systems.room_response(jax.random.key(1), 0.02))
    model = hj.Harmonium(128, 32, 14, max_sources=1, detector=hj.detectors.Fixed())
    bank, result = model.filterbank, hj.identify(model, x, y)
    _, output = hj.filters.run(model.filter, bank.analyze(x)[:, None], bank.analyze(y), 14)
    plain = result._replace(error=y - bank.synthesize(output.estimate, LENGTH))
    assert second_half(y, result) <= second_half(y, plain) + 1
