"""What users made for the classic canceller. tests/files has the files that they saved."""

import jax
import numpy as np
import pytest

import harmonium_jax as hj
from harmonium_jax._internal.weights import shipped, write_weights


def test_classic_weights_choose_the_classic_preset(make, tmp_path):
    canceller = hj.EchoCanceller(weights=shipped("harmonium_jax.echo", "classic_suppressor.npz"))
    assert (canceller.preset, canceller.filterbank.window) == ("classic", "sqrt_hann")
    reference = make.talker(1, 3)
    microphone = make.echo(reference)
    assert make.ratio(microphone, canceller.run(reference, microphone).output, 2) > 35

    write_weights(tmp_path / "new.npz", hj.EchoCanceller().suppressor)
    with pytest.raises(ValueError, match="not for the classic network"):
        hj.EchoCanceller(weights=tmp_path / "new.npz", preset="classic")


def test_the_default_canceller_takes_over_a_classic_state(make):
    reference = make.talker(1, 4.6)
    microphone, cut = make.echo(reference, 0.2), 4 * 128 * 128
    classic = hj.EchoStream(hj.EchoCanceller(preset="classic"))
    classic.process(reference[:cut], microphone[:cut])
    stream = hj.EchoStream(hj.EchoCanceller(max_attenuation=0), state=classic.state)
    assert stream.delay == classic.delay > 0.19
    fresh = jax.eval_shape(stream.canceller.init)
    assert jax.tree.structure(stream.state.canceller) == jax.tree.structure(fresh)
    output = stream.process(reference[cut:], microphone[cut:])
    assert np.isfinite(output).all()
    assert make.ratio(microphone[cut - 511 : -511], output) > 12
