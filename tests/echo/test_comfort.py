import numpy as np
import pytest
from scipy.signal import lfilter, welch

import harmonium_jax as hj

RATE = 16_000


def octaves(x):
    hertz, power = welch(x, RATE)
    return 10 * np.log10(np.histogram(hertz, 125 * 2 ** np.arange(7), weights=power)[0])


@pytest.mark.parametrize(
    ("level", "pole", "before"), [(3e-3, 0, 1), (3e-4, 0.9, 0), (1e-3, 0.5, 10)]
)
def test_the_background_stays_while_the_far_end_talks(make, level, pole, before):
    """The room's noise is `before` times as loud in the first two seconds."""
    reference, talking = make.talker(1, 10), slice(7 * RATE, None)
    reference[2 * RATE : 6 * RATE] = 0
    noise = lfilter([1], [1, -pole], make.noise(0, 10, level))
    noise[: 2 * RATE] *= before
    microphone = (make.echo(reference) + noise) * (np.arange(10 * RATE) >= 2 * RATE * (not before))
    plain, filled, again = (
        np.asarray(hj.cancel_echo(reference, microphone, comfort_noise=choice))
        for choice in (False, True, True)
    )
    assert make.ratio(plain, noise, 7) < -20
    assert abs(make.ratio(filled, noise, 7)) < 2
    np.testing.assert_allclose(octaves(filled[talking]), octaves(noise[talking]), atol=3)
    np.testing.assert_array_equal(filled, again)


def test_a_stream_gives_the_same_noise_and_can_be_saved(make, tmp_path):
    reference = make.talker(1, 3.1)
    pair = reference, make.echo(reference) + make.noise(0, 3.1, 3e-3)
    stream, cut = hj.EchoStream(hj.EchoCanceller(comfort_noise=True)), 128 * 128
    first = stream.process(*(x[:cut] for x in pair))
    hj.save(tmp_path / "call", (stream.canceller, stream.state))
    canceller, state = hj.load(tmp_path / "call")
    rest = hj.EchoStream(canceller, state=state).process(*(x[cut : 3 * cut] for x in pair))
    live = np.concatenate([first, rest])[stream.latency :]
    whole = hj.cancel_echo(*pair, comfort_noise=True)[: len(live)]
    np.testing.assert_allclose(live, whole, atol=1e-6)
    assert hj.EchoStream(state=state).state.canceller.microphones.comfort is None


def test_microphones_have_unrelated_noise():
    state = hj.EchoCanceller(8000, comfort_noise=True).init(num_microphones=2)
    assert state.microphones.comfort.counter.tolist() == [0, 2**31]
