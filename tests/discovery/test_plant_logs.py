"""What goes wrong in ordinary logs: drift, control, bad samples and too little excitation."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal

import harmonium_jax as hj
from harmonium_jax.discovery.data import splits
from harmonium_jax.discovery.data.records import Records
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.structures.feedback_starts import narx
from tests.discovery.plants import discover, error, lag, said, steps, walk


@pytest.fixture
def random():
    return np.random.default_rng(7)


def test_drift_is_no_structure_and_the_claim_holds_on_a_new_log(random):
    x, x_new = steps(random, 1500), steps(random, 1500)
    y, y_new = (
        lag(u) + 0.15 * walk(random, 1500) + 0.005 * random.normal(size=1500) for u in (x, x_new)
    )
    found = discover(x, y)
    assert found.structure == ()
    assert error(lag(x_new)[100:], found.simulate(x_new)[100:]) < -28
    assert error(y_new, found.simulate(x_new)) < found.validation_error + 4


@pytest.mark.parametrize("seed", range(3))
def test_no_slow_mode_is_invented_to_follow_a_trend(seed):
    random = np.random.default_rng(seed)
    x, x_new, noise = random.normal(size=(3, 1500))
    b, a = [0, 0.05, 0.03], [1, -1.7, 0.78]
    trend = 0.3 * np.cos(np.linspace(0, 2.5, 1500)) + 0.1 * walk(random, 1500)
    found = discover(x, scipy.signal.lfilter(b, a, x) + trend + 0.01 * noise, structures=())
    step = np.asarray(found.simulate(np.ones(1500)) - found.simulate(np.zeros(1500)))
    assert step[-1] == pytest.approx(1, abs=0.1)
    assert np.std(found.simulate(x_new) - scipy.signal.lfilter(b, a, x_new)) < 0.02


def test_a_controller_that_passes_on_sensor_noise_is_no_structure(random):
    x, y = controlled(random, steps(random, 2000, 120), 1, load=0, noise=0.1)
    found, x_new = discover(x, y, structures=["hysteresis"]), steps(random, 2000)
    assert found.structure == ()
    assert min(found.delays) >= 1
    assert "loop is taken to be closed" in str(found)
    assert error(lag(x_new)[100:], found.simulate(x_new)[100:]) < -25


def controlled(random, wanted, sign, load=0.2, noise=0.004):
    slow = lag(random.normal(size=len(wanted)), 60, 1)
    load = load * slow / slow.std() + noise * random.normal(size=len(wanted))
    (x, y), state, integral = np.zeros((2, len(wanted))), 0.0, 0.0
    for n in range(len(wanted)):
        state += (1 - np.exp(-1 / 12)) * (sign * x[n - 2] - state)
        y[n] = state + load[n]
        integral += (wanted[n] - y[n]) / 10
        x[n] = sign * 1.2 * (wanted[n] - y[n] + integral)
    return x, y


@pytest.mark.parametrize("sign", [1, -1])
def test_under_control_the_plant_is_found_or_there_is_a_warning(random, sign):
    found, x_new = (
        discover(*controlled(random, steps(random, 3000, 120), sign), structures=()),
        steps(random, 2000),
    )
    assert error(sign * lag(x_new), found.simulate(x_new)) < -15
    assert not said(found, "react")
    assert said(discover(*controlled(random, np.zeros(2000), sign), structures=()), "only to react")


@pytest.mark.parametrize("moment", [30, 170, 260])
def test_one_step_gives_the_gain_wherever_it_comes(random, moment):
    x = 20 + 30.0 * (np.arange(320) >= moment)
    y = 5 + 0.5 * lag(x - 20, 10) + 0.1 * random.normal(size=320)
    found = discover(x, y, structures=())
    assert found.simulate(np.full(300, 50.0))[-1] == pytest.approx(20, abs=0.3)


def test_a_slow_heater_settles(random):
    x = np.repeat(random.uniform(0, 100, 10), 20)
    y = (
        20
        + 0.5 * lag(lag(x, 45, 1), 6, 0)
        + 0.2 * walk(random, 200)
        + 0.05 * random.normal(size=200)
    )
    assert (found := discover(x, y)).simulate(np.full(2000, 40.0))[-1] == pytest.approx(40, abs=3)
    assert said(found, "short beside the model's memory")


@pytest.mark.parametrize("delay", [7, 19])
def test_a_few_steps_show_the_dead_time_of_a_resonance(random, delay):
    def plant(x):
        return scipy.signal.lfilter([0] * delay + [0.01], [1, -1.9, 0.91], x)

    x, x_new = steps(random, 600, 80), 0.5 * steps(random, 600)
    found = discover(x, plant(x) + 0.02 * random.normal(size=600), structures=())
    assert "(2 poles" in found.chosen.description
    assert abs(found.delays[0] - delay) <= 3
    assert error(plant(x_new), found.simulate(x_new)) < -30


def test_two_heaters_that_start_cold_get_their_own_gains(random):
    x = np.repeat(random.uniform(0, 100, (8, 2)), 20, axis=0)
    gains = np.array([[0.5, 0.1], [0.1, 0.3]])
    y = 20 + np.transpose([lag(row, 45, 3) for row in gains @ x.T])
    found = discover(x, y + 0.1 * random.normal(size=y.shape), structures=())
    settled = found.simulate(np.full((1000, 2), 50.0))[-1]
    np.testing.assert_allclose(settled, 20 + gains @ [50, 50], atol=1)


def test_a_missing_input_spoils_outputs_only_if_it_could_have_moved(random):
    held, moving = np.repeat([0.0, 1, -1], 400)[None], random.normal(size=(1, 1200))
    for x, spoilt in ((held, 0), (moving, 30)):
        y = x.copy()
        x[0, 600] = np.nan
        (record,) = Records([x], [y], np.zeros(1, int), is_causal=True, memory=30).whole
        assert record.training.sum() == 1200 - spoilt


@pytest.mark.parametrize("late", [4, 10])
def test_a_late_input_is_found_on_steps(random, late):
    x = steps(random, 800 + late, 20)
    y = 3 * lag(x, 12, 1)[late:] + 0.01 * random.normal(size=800)
    found = discover(x[:-late], y, structures=())
    assert found.lead == late - 1
    assert found.paths[0].gain == pytest.approx(3, rel=0.01)


def test_an_unstable_plant_under_control_is_predicted(random, tmp_path):
    wanted, (x, y), state = steps(random, 1000), np.zeros((2, 1000)), 0.0
    for n in range(1000):
        y[n] = state + 0.005 * random.normal()
        x[n] = 2 * (wanted[n] - y[n])
        state = 1.05 * state + 0.1 * x[n]
    hj.save(tmp_path / "found.hj", discover(x, 3 + 10 * y, structures=["input curve"]))
    found, y = hj.load(tmp_path / "found.hj"), 3 + 10 * y
    assert np.abs(np.linalg.eigvals(found.linearize().A)).max() == pytest.approx(1.05, abs=0.003)
    assert found.paths[0].gain == pytest.approx(-20, rel=0.03)
    assert said(found, "validation_error is the error of prediction")
    near, far = (error(y[200:], found.predict(x, y, ahead)[200:]) for ahead in (1, 20))
    assert found.validation_error - 6 < near < found.validation_error + 2
    assert near < far < -25


def test_a_held_sensor_and_a_storm_are_no_bad_samples(random):
    x = steps(random, 1200, 70)
    held = np.repeat((lag(x, 30) + 0.005 * random.normal(size=1200))[::8], 8)
    assert not said(discover(x, held, structures=()), "Left out")
    rain = random.exponential(size=1200) * (random.random(1200) < 0.1)
    wetness = np.where(random.random(1200) < 0.1, 3, 0.1)  # Only some storms run off at once.
    flow = 3 * lag(rain, 10, 1) + wetness * rain + 0.01 * random.normal(size=1200)
    assert not said(discover(rain, flow, structures=()), "Left out")


def bent(x):
    return scipy.signal.lfilter([0, 0.3, 0.1], [1, -1.3, 0.6], np.tanh(1.5 * x))


@pytest.mark.parametrize(
    ("side", "where", "value"),
    [
        ("output", slice(400, 401), -9999),
        ("output", slice(400, 440), 1e30),
        ("output", slice(400, 401), 6),
        ("output", slice(400, 480), None),
        ("input", slice(400, 401), -9999),
        ("input", slice(400, 430), 9999),
    ],
)
def test_bad_samples_are_left_out_and_placed(random, side, where, value):
    x, x_new, noise = random.normal(size=(3, 2000))
    y = bent(x) + 0.005 * noise
    spoilt = x if side == "input" else y
    spoilt[where] = spoilt[where.start - 1] if value is None else value
    found = discover(x, y, structures=["input curve"])
    assert error(bent(x_new), found.simulate(x_new)) < -45
    (text,) = found.warnings
    assert f"Left out {where.stop - where.start} bad sample" in text
    assert f"of the {side}, at 400" in text


def test_real_peaks_a_saturation_and_a_coarse_sensor_are_kept(random):
    taps = 5.0 * (random.random(1500) < 0.01) + 0.01 * random.normal(size=1500)
    x, noise = steps(random, 1500), 0.003 * random.normal(size=1500)
    for u, y in (
        (taps, scipy.signal.lfilter([0, 1, -0.5], 1, taps) + noise),
        (x, np.clip(lag(x) + noise, -0.5, 0.4)),
        (x, np.round(10 * (lag(x) + noise)) / 10),
    ):
        found = discover(u, y, structures=["output curve"])
        assert not said(found, "Left out")
        assert found.validation_error < -17


def test_poor_excitation_is_named_and_raised(random):
    x, noise = steps(random, 800), 0.01 * random.normal(size=800)
    with pytest.warns(UserWarning, match="Input 1 gives too little excitation"):
        hj.discover(np.c_[x, np.full(800, 3.0)], lag(x) + noise, structures=(), progress=False)
    assert discover(x, lag(x) + noise, structures=()).warnings == ()


def test_simulate_warns_far_beyond_the_trained_range(random, recwarn):
    found = discover(x := steps(random, 400), lag(x), structures=())
    found.simulate(1.3 * x)
    assert not [each for each in recwarn if "beyond" in str(each.message)]
    with pytest.warns(UserWarning, match="far beyond the trained range"):
        found.simulate(10 * x)


def test_friction_is_found_before_an_integrator(random):
    def motor(x):
        speed, speeds = 0.0, []
        for volts in x.tolist():
            speeds.append(speed)
            free = speed + 0.1 * (volts - speed)
            speed = max(free - 0.02, 0) + min(free + 0.02, 0)
        return np.cumsum(speeds)

    x, x_new = steps(random, 2500, 25), steps(random, 2500, 25)
    found = discover(x, np.round(50 * motor(x)) / 50, structures=["feedback"])
    assert found.structure == ("feedback",)
    assert error(motor(x_new), found.simulate(x_new)) < -22


def test_a_damper_that_saturates_is_found_from_its_speed(random):
    def dahl(speeds):
        forces = [0.0]
        for speed in speeds.tolist():
            forces.append(forces[-1] + 0.3 * (speed - abs(speed) * forces[-1]))
        return np.array(forces[1:])

    x, x_new = steps(random, 1500, 12), steps(random, 1500, 12)
    y = dahl(x) + 0.03 * random.normal(size=1500)
    y[::2] = np.nan  # A sensor that is read half as often.
    found = discover(x, y, structures=["feedback"])
    assert error(dahl(x_new), found.simulate(x_new)) < -22
    segments = Records([x[None]], [dahl(x)[None]], np.zeros(1, int)).sample(1500)
    context = SimpleNamespace(segments=segments, random=random, budget=Budget(1500, None))
    context.inputs = [each.x for each in segments]
    start = narx(1, 0, context).run(segments[0].x, segments[0].key)[0, :1400]
    assert error(dahl(x)[:1400], start) < -18  # Before any training.


@pytest.mark.parametrize(
    "seed", [0, 11]
)  # The first misleads the noise model, and the other the score.
def test_a_drift_as_large_as_the_output_leaves_the_lag_right(seed):
    random = np.random.default_rng(seed)
    x, x_new = (
        np.repeat(random.uniform(-1, 1, 151), random.integers(20, 80, 151))[:3000] for _ in range(2)
    )
    y = lag(x, 15, 3)
    y += y.std() * (walk(random, 3000) + 0.01 * random.normal(size=3000))
    change = discover(x, y, structures=()).simulate(x_new) - lag(x_new, 15, 3)
    assert np.std(change[100:]) < (0.03 if seed == 0 else 0.1) * x_new.std()


def test_a_knob_is_smooth_between_its_settings(random):
    def amplifier(x):
        return lag(np.tanh((0.5 + 2 * x[:, 1]) * x[:, 0]), 2)

    *xs, between = (
        np.c_[random.normal(size=500), np.full(500, g)] for g in (0, 0.3, 0.5, 0.8, 1, 0.15)
    )
    found = discover(xs, [amplifier(x) + 0.003 * random.normal(size=500) for x in xs])
    assert "knob" in found.structure
    assert error(amplifier(between)[30:], found.simulate(between)[30:]) < -35


def split(inputs):
    known = [np.ones(x.shape[1], bool) for x in inputs]
    return splits.splits(inputs, known, [None] * len(inputs), 2)


def test_no_training_sample_comes_after_a_validation_sample(random):
    (inner,), (outer,) = split([random.normal(size=(1, 400))])
    assert (np.diff(inner) >= 0).all()
    assert list(np.bincount(outer)) == [300, 100]
    assert (inner[outer == splits.VALIDATION] == splits.UNUSED).all()


def test_records_with_one_setting_are_set_aside_together(random):
    settings = [0, 0, 1, 1, 2, 2, 3, 3]
    for uses in split([np.array([random.normal(size=50), np.full(50, g)]) for g in settings]):
        assert all(np.ptp(use) == 0 for use in uses)
        assert (
            len({g for g, use in zip(settings, uses, strict=True) if use[0] == splits.VALIDATION})
            == 1
        )
        assert [use[0] for use in uses[::2]] == [use[0] for use in uses[1::2]]
