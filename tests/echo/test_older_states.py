"""States that earlier releases' default cancellers saved, in today's default canceller."""

import jax
import numpy as np
import pytest

import harmonium_jax as hj
from harmonium_jax.echo.kalman import EchoKalman
from harmonium_jax.echo.state import with_past
from tests.files import version_1, version_2
from tests.files.saved_files import assert_fits, assert_same, rewrite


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


@pytest.mark.parametrize("batch", [(), (3,)])
def test_microphones_of_version_3_come_to_share_their_past(tmp_path, batch):
    def spread(tree, *shape):
        return jax.tree.map(lambda x: jax.numpy.broadcast_to(x, (*shape, *x.shape)), tree)

    def as_version_3(manifest, _):
        def strip(node):
            for value in node.values() if isinstance(node, dict) else ():
                strip(value)
            if isinstance(node, dict) and "allowance" in node:
                del node["keypad"], node["comfort"]

        strip(manifest)
        manifest["version"] = 3

    state = hj.EchoCanceller(8000, comfort_noise=True).init(num_microphones=2)
    past = jax.tree.map(lambda x: x.at[5].set(1), state.microphones.linear.past)
    microphones = with_past(state.microphones, past)._replace(comfort=None)
    old = state._replace(microphones=with_past(microphones, spread(past, 2)))
    hj.save(tmp_path / "old", spread(old, *batch))
    rewrite(tmp_path / "old", as_version_3)
    assert_same(hj.load(tmp_path / "old"), spread(state._replace(microphones=microphones), *batch))
