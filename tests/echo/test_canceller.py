import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soxr
from scipy.signal import butter, sosfiltfilt

import harmonium_jax as hj


@pytest.fixture(scope="module")
def call(make):
    """Four seconds of far end, with a near end in the last one and a half."""
    reference, near_end = make.talker(1, 4), make.talker(2, 4)
    near_end[:40_000] = 0
    return reference, make.echo(reference) + near_end + make.noise(0, 4, 1e-4), near_end


def test_suppressor_deepens_cancellation_and_keeps_the_near_end(make, call):
    reference, microphone, near_end = call
    linear = hj.cancel_echo(reference, microphone, suppress=False)
    output = hj.cancel_echo(reference, microphone)
    assert output.shape == microphone.shape
    assert make.ratio(microphone, linear, 1, 2.4) > 20
    assert make.ratio(linear, output, 1, 2.4) > 15
    assert make.ratio(near_end, output - near_end, 2.5) > 10


def test_attenuation_is_limited(make, call):
    linear = hj.cancel_echo(*call[:2], suppress=False)
    np.testing.assert_allclose(hj.cancel_echo(*call[:2], max_attenuation=0), linear, atol=1e-4)
    limited = hj.cancel_echo(*call[:2], max_attenuation=6)
    assert 5 < make.ratio(linear, limited, 1, 2.4) < 6.1


@pytest.mark.parametrize("start", [20_000, 45_055])
def test_output_looks_less_than_32_ms_ahead(make, call, start):
    changed = [np.r_[x[:start], make.noise(3, 4)[start:]] for x in call[:2]]
    before, after = np.array(hj.cancel_echo(*call[:2])), np.array(hj.cancel_echo(*changed))
    np.testing.assert_array_equal(before[: start - 511], after[: start - 511])
    assert np.any(before[start:] != after[start:])


def test_lengths_and_float_settings_share_one_compilation(call, monkeypatch):
    hj.cancel_echo(*call[:2])
    monkeypatch.delattr(hj.EchoCanceller, "_advance")  # Another trace would need it.
    for length in (1, 127, 16_000, 33_333):
        output = hj.cancel_echo(call[0][:length], call[1][:length], max_attenuation=length % 50)
        assert output.shape == (length,)


def test_batch_agrees_with_a_loop_and_reports_invalid_samples(make, call):
    reference, microphone = np.stack([call[0]] * 2), np.stack([call[1]] * 2)
    reference[1, 9000], microphone[1, 12_000:12_002] = np.nan, np.inf
    result = jax.jit(jax.vmap(hj.EchoCanceller().run))(reference, microphone)
    np.testing.assert_array_equal(result.invalid_samples, [0, 3])
    np.testing.assert_allclose(result.output[0], hj.cancel_echo(*call[:2]), atol=2e-4)
    assert np.isfinite(result.output).all()
    assert make.ratio(call[1], result.output[1], 1.5, 2.4) > 30


def test_gradients_are_right_and_finite_on_silence(make):
    def energy(reference, microphone, limit):
        return jnp.sum(hj.cancel_echo(reference, microphone, max_attenuation=limit) ** 2)

    gradient = jax.jit(jax.value_and_grad(energy, argnums=(0, 1, 2)))
    reference = make.noise(0, 1, 0.1)
    # Without noise the echo starts with rounding errors, whose huge gradients swamp a float32 sum.
    microphone = make.echo(reference) + make.noise(1, 1, 1e-3)
    value, (to_reference, to_microphone, to_limit) = gradient(reference, microphone, 10.0)
    # The output is in proportion to the microphone, whatever the reference's level (Euler).
    np.testing.assert_allclose(to_microphone @ microphone, 2 * value, rtol=1e-3)
    assert np.any(to_reference) and abs(to_reference @ reference) < 1e-3 * value
    above, below = (gradient(reference, microphone, limit)[0] for limit in (10.1, 9.9))
    np.testing.assert_allclose(to_limit, (above - below) / 0.2, rtol=0.02)
    for pair in ((0 * reference, microphone), (reference, 0 * reference), (0 * reference,) * 2):
        assert all(np.isfinite(x).all() for x in gradient(*pair, 10.0)[1])


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_other_rates_cancel_and_keep_the_whole_band(make, call, rate):
    reference, microphone, near_end = (soxr.resample(x, 16_000, rate) for x in call)
    treble = butter(8, 0.7, "highpass", output="sos")
    hiss = sosfiltfilt(treble, np.random.default_rng(0).standard_normal(len(near_end)) * near_end)
    canceller = hj.EchoCanceller(rate)
    output = np.array(canceller.run(reference, microphone + 0.1 * hiss).output)
    second = rate / 16_000
    assert hj.EchoStream(canceller).latency <= 0.032 * rate
    assert make.ratio(microphone, output, second, 2.4 * second) > 30
    wanted, kept = (sosfiltfilt(treble, x) for x in (near_end + 0.1 * hiss, output))
    assert abs(make.ratio(wanted, kept, 2.5 * second)) < 3


def test_stereo_reference_and_several_microphones(make):
    left, right = make.talker(1, 5), make.talker(3, 5)
    for pair in ((left, right), (left, left), (left, 0 * left)):
        microphones = [
            make.echo(pair[0], delay, seed) + make.echo(pair[1], delay + 0.002, seed + 1)
            for seed, delay in ((0, 0.02), (2, 0.3))
        ]
        microphones = np.stack(microphones, axis=1)
        result = hj.EchoCanceller(suppress=False).run(np.stack(pair, axis=1), microphones)
        np.testing.assert_allclose(result.delay, [0.02, 0.3], atol=0.012)
        for heard, output in zip(microphones.T, result.output.T, strict=True):
            assert make.ratio(heard, output, 3) > 18


def test_front_end_models_a_distorting_loudspeaker(make):
    reference = make.noise(0, 4, 0.3)
    microphone = make.echo(reference + 0.6 * reference**2)
    plain = hj.cancel_echo(reference, microphone, suppress=False)
    features = hj.features.Polynomial(2)
    modelled = hj.cancel_echo(reference, microphone, suppress=False, features=features)
    assert make.ratio(plain, modelled, 3) > 8


class Curve(eqx.Module):
    """A front end with functions among its leaves, and a memory that a loud sample overflows."""

    network: eqx.nn.MLP

    def init(self, num_inputs):
        return jnp.ones(())

    def step(self, memory, x):
        memory = memory * jnp.where(jnp.abs(x).max() > 10, jnp.inf, 1)
        return memory, memory * x**2 * (1 + 1e-3 * jax.vmap(self.network)(x))


def test_a_front_end_may_hold_a_network_and_may_overflow(make):
    features = Curve(eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0)))
    canceller = hj.EchoCanceller(suppress=False, features=features)
    reference = make.noise(0, 4, 0.3)
    microphone = make.echo(reference + 0.6 * reference**2)
    reference[1000] = 11
    result = canceller.run(reference, microphone)
    assert result.invalid_samples == canceller.hop_size
    plain = hj.cancel_echo(reference, microphone, suppress=False)
    assert make.ratio(plain, result.output, 3) > 8

    stream = hj.EchoStream(canceller)
    live = stream.process(reference[:4000], microphone[:4000])[stream.latency :]
    np.testing.assert_allclose(live, result.output[: len(live)], atol=2e-4)
    assert stream.invalid_samples == canceller.hop_size


@pytest.mark.parametrize("preset", ["default", "classic", "paper"])
def test_traces_under_strict_dtypes_and_shard_map(preset):
    mesh = jax.make_mesh((1,), ("calls",), axis_types=(jax.sharding.AxisType.Auto,))
    rows, signals = jax.sharding.PartitionSpec("calls"), jnp.zeros((1, 300))
    with jax.numpy_dtype_promotion("strict"):
        run = jax.vmap(hj.EchoCanceller(24_000, preset=preset).run)
        sharded = jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows)
        assert jax.eval_shape(sharded, signals, signals).output.shape == (1, 300)


def test_paper_preset_cancels_a_late_echo(make):
    canceller = hj.EchoCanceller(preset="paper")
    reference = make.noise(0, 5, 0.1)
    microphone = make.echo(reference, 0.6)
    assert (canceller.latency, canceller.suppress) == (128, False)
    assert make.ratio(microphone, canceller.run(reference, microphone).output, 4) > 12


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: hj.EchoCanceller(4000), "sample_rate=4000 is out of range"),
        (lambda: hj.EchoCanceller(tail=100), "tail=100 is out of range"),
        (lambda: hj.EchoCanceller(max_attenuation=-3), "max_attenuation=-3"),
        (lambda: hj.EchoCanceller(preset="best"), "default, classic, paper"),
        (lambda: hj.EchoCanceller(max_delay=60), "max_delay=60 is out of range"),
        (lambda: hj.EchoCanceller().init(65), "num_references=65"),
        (lambda: hj.EchoCanceller(384_000).init(64, 64), "GiB"),
        (lambda: hj.cancel_echo(np.ones(9), np.ones(8)), "reference has 9 samples"),
        (lambda: hj.cancel_echo(np.ones((2, 900)), np.ones(900)), "reference.T"),
        (lambda: (c := hj.EchoCanceller()).step(c.init(), np.ones(9), np.ones(9)), "hop_size=128"),
    ],
)
def test_bad_arguments_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
