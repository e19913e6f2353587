"""Front ends that are learned online. Cases share a few models, each of which compiles once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from flax import nnx
from matplotlib.figure import Figure

import harmonium_jax as hj
from benchmarks import measured_sets
from benchmarks.online import draw_sandwich, sandwich
from benchmarks.truth import bend_of
from harmonium_jax.features.adapting import measure_scale
from harmonium_jax.files.saved import catalog
from harmonium_jax.model.adaptation import fir
from harmonium_jax.model.frozen import invariant

N, RATE = 24_000, 16_000
X, X_NEW, NOISE = np.random.default_rng(0).standard_normal((3, N))
RESPONSE = np.random.default_rng(1).standard_normal(12) / 3
TIME = np.arange(N) / RATE


def adaptive(features):
    fixed = hj.detectors.Fixed()
    return hj.Harmonium(32, 4, 8, window="blackman", detector=fixed, features=features, adapt=True)


CURVE, CARRIERS = adaptive(hj.features.Curve()), adaptive(hj.features.Carriers(2))
SANDWICH = sandwich()


def plant(z):
    return scipy.signal.lfilter(RESPONSE, 1, z)


def decibels(y, error):
    return 10 * np.log10(np.mean(np.square(np.asarray(error, float))) / np.var(y))


def errors(model, system, x=X, x_new=X_NEW, spoil=lambda y: y):
    """Online over the second half, and frozen on new input; also the front end."""
    y, y_new = system(x), system(x_new)
    result = hj.identify(model, x, spoil(y))
    frozen = decibels(y_new, y_new - np.asarray(hj.simulate(model, result.state, x_new)))
    online = decibels(y, result.error[len(y) // 2 :])
    return online, frozen, model.front_end(result.state)


def wave(hertz, drift=0):
    return np.sin(2 * np.pi * (hertz + drift * TIME / 2) * TIME + 1)


@pytest.mark.parametrize(
    ("function", "bound"),
    [
        (lambda x: x, -55),
        (lambda x: x + 1e-4 * x**3, -55),
        (lambda x: np.tanh(2 * x), -55),
        (lambda x: x + 0.3 * x**2, -50),
        (np.square, -50),
        (np.abs, -42),
        (lambda x: np.clip(x, -0.5, 0.5), -42),
    ],
)
def test_a_curve_is_found_and_is_the_systems_own(function, bound):
    online, frozen, curve = errors(CURVE, lambda x: plant(function(x)))
    assert max(online, frozen) < bound
    x = np.linspace(-3, 3, 61)
    assert np.corrcoef(curve(x), function(x))[0, 1] > 0.9995


@pytest.mark.parametrize(("level", "offset"), [(1e-5, 0), (3e4, 0), (1, 50)])
def test_a_curve_needs_no_scale(level, offset):
    y = plant(np.tanh(X)) + 6 * offset
    result = hj.identify(CURVE, level * X + offset, y)
    y_new = np.asarray(hj.simulate(CURVE, result.state, level * X_NEW + offset)) - 6 * offset
    assert decibels(y, result.error[N // 2 :]) < -45
    assert decibels(y, (y_new - plant(np.tanh(X_NEW)))[100:]) < -45


def test_a_curve_follows_an_input_that_starts_silent_and_grows():
    envelope = np.repeat([0, 1e-4, 0.05, 1, 1, 1, 1, 1], N // 8)
    y = plant(np.tanh(2 * envelope * X))
    assert decibels(y, hj.identify(CURVE, envelope * X, y).error[-6000:]) < -50


def test_a_noisy_curve_reaches_the_noise_and_goes_on_sanely():
    noise = 0.1 * plant(np.tanh(2 * X)).std() * NOISE
    online, frozen, curve = errors(CURVE, lambda x: plant(np.tanh(2 * x)), spoil=noise.__add__)
    assert online < -19
    assert frozen < -35
    np.testing.assert_allclose(curve(np.array([-8, 8])) / curve(2.0), [-1, 1], atol=0.4)


@pytest.mark.parametrize("drive", [0, 0.4])
def test_a_curve_is_true_in_a_room_that_outlasts_the_memory(drive):
    x = np.asarray(hj.systems.speech_like(jax.random.key(0), N), float)
    x = x / x.std()
    z = np.tanh(drive * x) if drive else x
    y = np.convolve(z, np.r_[4, NOISE[:99]] * np.exp(-np.arange(100) / 12))[:N]
    state = hj.identify(CURVE, x, y).state
    shown, true = (decibels(v, bend_of(v, x)) for v in (np.asarray(CURVE.front_end(state)(x)), z))
    assert shown == pytest.approx(true, abs=1.5) if drive else shown < -60


def test_a_curve_with_a_filter_of_its_own_keeps_the_inputs_path():
    assert max(errors(CURVE, lambda x: plant(x) + 0.3 * np.pad(x**2, (20, 0))[:N])[:2]) < -45


def test_hysteresis_is_shown_only_where_there_is_some():
    model = adaptive(hj.features.BoucWen(0.3, 0.1, 0.02))
    for z, beta in (X, 0), (hj.systems.bouc_wen(X, beta=0.2, zeta=0.05), 0.2):
        state = hj.identify(model, X, plant(z) + 1e-3 * NOISE).state
        assert model.front_end(state).beta == pytest.approx(beta, rel=0.05)


def test_a_learner_of_version_3_keeps_every_channel_in_use():
    fields = {"taps": np.zeros((5, 2, 32), np.float32)}
    evidence = catalog.migrate("State.Learner", fields, 3)["evidence"]
    assert evidence.shape == (5, 2)
    assert (evidence > 1).all()


def test_a_curve_that_changes_is_found_again():
    y = plant(np.where(TIME < 0.4, np.tanh(2 * X), X + 0.3 * X**2))
    assert decibels(y, hj.identify(CURVE, X, y).error[-5000:]) < -45


def test_missing_targets_are_not_learned_from():
    _, frozen, _ = errors(
        CURVE, lambda x: plant(np.tanh(x)), spoil=lambda y: np.where(NOISE > 1.65, np.nan, y)
    )
    assert frozen < -30


@pytest.mark.parametrize("x", [np.sign(np.repeat(X[:480], 50)), wave(440), np.ones(N), np.zeros(N)])
@pytest.mark.parametrize("model", [CURVE, CARRIERS])
def test_a_dull_input_is_safe(model, x):
    y = plant(x) + 1e-3 * NOISE
    state = hj.identify(model, x, y).state
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert np.abs(hj.simulate(model, state, x) - y)[100:].max() < 0.03
    assert np.std(hj.simulate(model, state, X_NEW)) < 5 * plant(X_NEW).std()


@pytest.mark.parametrize("model", [CURVE, CARRIERS])
def test_an_unrelated_target_is_not_predicted(model):
    assert -0.2 < decibels(NOISE, hj.identify(model, X, NOISE).error[N // 2 :]) < 1


@pytest.mark.parametrize(
    ("system", "hertz"),
    [
        (lambda x: plant(x * wave(1234.5)), [0, 1234.5]),
        (lambda x: plant(x) * (1 + 0.3 * wave(5)), [0, 5]),
        (lambda x: plant(x * wave(7890)) + 0.3 * x * wave(61.7), [61.7, 7890]),
        (plant, [0, 0]),
    ],
)
def test_carriers_are_found_and_keep_their_phase_from_sample_zero(system, hertz):
    online, frozen, carriers = errors(CARRIERS, system)
    assert max(online, frozen) < -50
    np.testing.assert_allclose(np.sort(carriers.hertz(RATE)), hertz, atol=0.01)


def test_a_hum_that_is_only_added_is_found():
    online, frozen, carriers = errors(CARRIERS, lambda x: plant(x * wave(700)) + wave(50.2) / 3)
    assert online < -55
    assert frozen < -28  # The hum's filter starts from rest, and the hum does not.
    np.testing.assert_allclose(carriers.hertz(RATE)[carriers.added], [50.2], atol=0.01)


def test_a_drifting_carrier_is_tracked():
    online, _, carriers = errors(CARRIERS, lambda x: plant(x * wave(1000, drift=2)))
    assert online < -45
    assert abs(carriers.hertz(RATE).max() - 1003) < 0.3


@pytest.mark.parametrize("model", [CURVE, CARRIERS])
def test_a_run_resumes_at_any_sample_from_a_file(model, tmp_path):
    y = plant(np.tanh(X) if model is CURVE else X * wave(440))
    whole, first = hj.identify(model, X, y), hj.identify(model, X[:3001], y[:3001])
    hj.save(tmp_path / "run.hj", (model, first.state, model.front_end(first.state)))
    loaded, state, front_end = hj.load(tmp_path / "run.hj")
    rest = hj.identify(loaded, X[3001:], y[3001:], state)
    np.testing.assert_allclose(rest.estimate, whole.estimate[3001:], atol=2e-3)
    assert eqx.tree_equal(front_end, model.front_end(first.state))


def test_no_estimate_sees_later_samples():
    """The change falls just before an update, which must not reach back."""
    y, cut = plant(np.tanh(X)), 2040
    same = hj.identify(CURVE, X, y).estimate
    changed = hj.identify(CURVE, *(np.r_[v[:cut], NOISE[cut:]] for v in (X, y))).estimate
    np.testing.assert_array_equal(same[: cut - 32], changed[: cut - 32])
    assert np.abs(same - changed)[cut:].max() > 0.1


def test_a_wild_sample_does_not_spoil_a_curve():
    def spoil(size):
        return lambda y: y + 0.01 * NOISE + size * (np.arange(N) == 6000)

    clean, *wild = (
        errors(CURVE, lambda x: plant(np.tanh(x)), spoil=spoil(s))[1] for s in (0, 20, -9999)
    )
    assert max(wild) < clean + 3


@pytest.mark.parametrize(("seed", "level"), [(0, 1), (1, 1e-3), (2, 300), (17, 1)])
def test_a_curve_between_two_filters_is_found(seed, level):
    system = draw_sandwich(np.random.default_rng(seed))
    assert errors(SANDWICH, lambda x: system(x / level), level * X, level * X_NEW)[1] < -45


def test_a_rebuild_leaves_the_plain_statistics_as_a_model_without_a_front_end_has_them():
    y = draw_sandwich(np.random.default_rng(0))(X)
    state = hj.identify(SANDWICH, X, y).state
    plain, used = state.learner.plain, np.array([True, False])
    assert plain.current.number > state.record.current.number
    taps = jax.jit(lambda record: invariant.solve(record, False, used=used).taps[0])(plain)
    lagged = np.lib.stride_tricks.sliding_window_view(X, len(taps))[:, ::-1]
    expected = np.linalg.lstsq(lagged, y[len(taps) - 1 :] - y.mean())[0]
    assert np.linalg.norm(taps - expected) < 0.1 * np.linalg.norm(expected)


def test_the_wiener_hammerstein_benchmark_is_learned_in_one_pass(data_folder):
    split = measured_sets.wiener_hammerstein(data_folder / "systems")
    state, test = hj.identify(SANDWICH, *split.x, *split.y).state, split.tests[0]
    found = hj.simulate(SANDWICH, state, np.append(test.before, test.x))[len(test.before) :]
    assert np.sqrt(np.mean((test.y - found) ** 2)) < 0.35e-3


class Saturation(nnx.Module):
    """A user's own, with a memory."""

    def __init__(self, drive):
        self.drive = nnx.Param(jnp.asarray(drive))

    def init(self, num_channels):
        return jnp.zeros((1, num_channels))

    def step(self, state, x):
        return x[-1:], jnp.tanh(self.drive[...] * (x + jnp.concatenate([state, x[:-1]]) / 2))


def test_a_users_front_end_is_learned_under_vmap_and_has_the_true_gradient():
    model = hj.Harmonium(
        8, 4, 2, max_sources=2, detector=hj.detectors.Fixed(), features=Saturation(0.5), adapt=True
    )
    x = jnp.asarray(X[:4500], float)

    def learned_drive(drive):
        system = Saturation(drive)
        y = system.step(system.init(1), x[:, None])[1][:, 0] - 0.5 * x
        return model.front_end(hj.identify(model, x, y).state).drive[...]

    drives = jnp.array([0.8, 2.0])
    learned, gradients = jax.jit(jax.vmap(jax.value_and_grad(learned_drive)))(drives)
    np.testing.assert_allclose(learned, drives, rtol=1e-3)
    np.testing.assert_allclose(gradients, 1, atol=0.02)


class Ripple(eqx.Module):
    """A user's own, with the optional methods. No gradient leads to its pitch from the start."""

    pitch: jax.Array = eqx.field(metadata=hj.features.POSITIVE)
    notes: jax.Array = eqx.field(metadata=hj.features.HELD)

    def init(self, num_channels):
        return ()

    def step(self, state, x):
        return state, jnp.sin(self.pitch * x)

    def noting(self, index):
        return Ripple(self.pitch, self.notes.at[index].set(1))

    def cover_range(self, x):
        return self.noting(0)

    def begin_update(self, state, x):
        return self.noting(1)

    def propose_jump(self, x, error, num_taps, turn):
        return Ripple(0 * self.pitch + 8.8, self.notes), turn == 0

    def simplify_channels(self, filters):
        return self.noting(2), filters, self.notes[2] == 0

    def end_update(self, length, stride, anew):
        return self.noting(3)

    def rewind_to_rest(self):
        return self.noting(4)

    def freeze(self, *_):
        raise AssertionError("A method of a common name means something else.")

    prepare = cover = propose = prune = normalize = settle = _freeze = _prepare = freeze


def test_a_users_optional_methods_are_called_as_ours_are():
    features = hj.features.Stack(Ripple(jnp.array(1.0), jnp.zeros(5)))
    model = hj.Harmonium(8, 4, 2, detector=hj.detectors.Fixed(), features=features, adapt=True)
    (ripple,) = model.front_end(hj.identify(model, X[:6500], np.sin(9 * X[:6500])).state).parts
    np.testing.assert_allclose(ripple.pitch, 9, rtol=1e-3)
    np.testing.assert_array_equal(ripple.notes, 1)


def test_the_segments_filters_are_numpys_least_squares():
    channels = np.stack([plant(X[:600]) + 3, 100 * X_NEW[:600]], axis=1)
    weights = (np.arange(600) >= 5) & (NOISE[600:1200] < 1)
    lagged = [np.roll(channel, lag) for channel in channels.T for lag in range(5)]
    rows = np.stack([*lagged, np.ones(600)], axis=1)[weights]
    expected = np.linalg.lstsq(rows, NOISE[:600][weights])[0][:-1].reshape(2, 5)

    @jax.jit
    def solve(channels, target, weights):
        regression = fir.prepare(channels, weights, 5)
        target = fir.centre(target, weights)
        return fir.refit(regression, target, jnp.zeros((2, 5)), jnp.zeros(()))[0]

    scales = channels.std(axis=0)[:, None]
    taps = solve(channels, NOISE[:600], weights.astype(float))
    np.testing.assert_allclose(taps * scales, expected * scales, atol=5e-4)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (None, "Curve"),
        (hj.features.Polynomial(scale=1.0), "Curve"),
        (hj.features.Wiener(4096), "hj.fit"),
    ],
)
def test_what_cannot_be_learned_is_refused(features, message):
    with pytest.raises(ValueError, match=message):
        adaptive(features)


def test_without_adapt_the_front_end_is_the_models_own():
    model = hj.Harmonium(8, 4, 2, detector=hj.detectors.Fixed(), features=hj.features.Play())
    assert model.front_end(model.init()) is model.features


def test_the_plot_draws_each_curve_over_its_range_and_hysteresis_as_a_loop():
    x = np.c_[X, 5 + X_NEW]
    curve = measure_scale(hj.features.Curve(num_channels=2), x[None])
    ax = hj.plot.curve(hj.features.Stack(hj.features.Play(), curve), ax=Figure().subplots())
    for channel, line in enumerate(ax.lines[::2]):
        inputs, outputs = line.get_data()
        np.testing.assert_allclose(inputs[[0, -1]], curve.limits[channel], atol=0.05)
        np.testing.assert_allclose(outputs, curve(np.c_[inputs, inputs])[:, channel], atol=1e-5)

    (line,) = hj.plot.curve(hj.features.Play([0.5]), [-2, 2], ax=Figure().subplots()).lines
    inputs, outputs = line.get_data()
    np.testing.assert_allclose(np.ptp(outputs - inputs), 1, atol=1e-5)
