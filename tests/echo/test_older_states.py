"""States that earlier releases' default cancellers saved, in today's default canceller."""

import jax
import numpy as np
import pytest

import harmonium_jax as hj
from harmonium_jax.echo.kalman import EchoKalman
from tests.files import version_1, version_2
from tests.files.saved_files import assert_fits


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_state_can_be_the_carry_of_a_scan(make, version):
    if version == 1:
        state = hj.load(version_1.PATH)["stream"][1].canceller
    else:
        state = hj.load(version_2.PATH)["pairs"][1][1]
    canceller, reference = hj.EchoCanceller(8000), make.noise(0, 1.024, 0.1)
    microphone = 0.5 * np.roll(reference, 300)
    hops = reference.reshape(-1, 64), microphone.reshape(-1, 64)
    _, output = jax.lax.scan(lambda old, hop: canceller.step(old, *hop), state, hops)
    assert make.ratio(microphone, output.ravel(), 0.75) > 20


def test_a_stream_takes_over_the_taps_of_the_hand_tuned_filter(make):
    reference = make.talker(1, 4.6)
    microphone, cut = make.echo(reference, 0.2), 4 * 128 * 128
    old = hj.EchoStream(hj.EchoCanceller(filter=EchoKalman()))
    old.process(reference[:cut], microphone[:cut])
    stream = hj.EchoStream(hj.EchoCanceller(max_attenuation=0), state=old.state)
    assert_fits(stream.state.canceller, jax.eval_shape(stream.canceller.init))
    taps = [each.state.canceller.microphones.linear.filter.weights for each in (stream, old)]
    np.testing.assert_array_equal(*taps)
    output = stream.process(reference[cut:], microphone[cut:])
    assert make.ratio(microphone[cut - 511 : -511], output) > 12
