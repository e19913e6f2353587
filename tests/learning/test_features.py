import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.signal
from flax import nnx

from harmonium_jax import features
from harmonium_jax.features.adapting import measure_scale

X = np.random.default_rng(0).normal(scale=0.3, size=(200, 2)).astype(np.float32)


class FlaxFrontEnd(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(2, 3, rngs=nnx.Rngs(0))

    def init(self, num_channels):
        return ()

    def step(self, state, x):
        return state, jnp.tanh(self.layer(x))


FRONT_ENDS = {
    "bouc_wen": features.BoucWen,
    "carriers": lambda: features.Carriers(2, frequencies=[0.01, 0.37]),
    "curve": features.Curve,
    "play": features.Play,
    "polynomial": lambda: features.Polynomial(4, constant=True),
    "wiener": lambda: features.Wiener(70, 9, num_branches=2, delay=66),
    "recurrent": lambda: features.Recurrent(3, 2),
    "stack": lambda: features.Stack(features.Play(), FlaxFrontEnd()),
    "chain": lambda: features.Chain(FlaxFrontEnd(), features.Play(), features.BoucWen()),
}


@eqx.filter_jit
def step(front_end, state, x):
    return front_end.step(state, x)


def run(front_end, x):
    return np.asarray(step(front_end, front_end.init(x.shape[1]), x)[1])


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_chunks_give_the_whole_signals_result_so_it_is_causal(name):
    front_end = FRONT_ENDS[name]()
    state, chunks = front_end.init(2), []
    for chunk in np.split(X, 40):
        state, output = step(front_end, state, chunk)
        chunks.append(output)
    whole = run(front_end, X)
    assert whole.std(axis=0).max() > 1e-3
    np.testing.assert_allclose(np.concatenate(chunks), whole, atol=1e-5)


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_gradients_are_finite_on_silence(name):
    def total(both):
        front_end, x = both
        return front_end.step(front_end.init(2), x)[1].sum()

    gradients = eqx.filter_jit(eqx.filter_grad(total))((FRONT_ENDS[name](), jnp.zeros((5, 2))))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_bouc_wen_follows_the_papers_recursion():
    s, before, expected = np.zeros(2), np.zeros(2), []
    for sample in X:
        change = sample - before
        s = s + 0.3 * change - 0.5 * abs(s) * change - abs(change) * s
        before = sample
        expected.append(s)
    np.testing.assert_allclose(run(features.BoucWen(), X), expected, atol=1e-5)


def test_play_moves_only_when_pushed():
    output = run(features.Play([0.1, 0.2], scale=2.0), X)
    gap = np.abs(output - np.repeat(X, 2, axis=1)) / np.array([0.2, 0.4, 0.2, 0.4])
    moved = np.diff(output, axis=0, prepend=0) != 0
    assert gap.max() < 1 + 1e-5
    assert 0.1 < moved.mean() < 0.9
    np.testing.assert_allclose(gap[moved], 1, atol=1e-5)


def test_wiener_is_scipys_filter_and_spline():
    generator = np.random.default_rng(1)
    taps, curve = generator.normal(size=(2, 70)) / 2, generator.normal(size=(2, 9))
    wiener = eqx.tree_at(
        lambda m: (m.taps, m.curve),
        features.Wiener(70, 9, num_branches=2, scale=2.0),
        (jnp.asarray(taps), jnp.asarray(curve)),
    )
    filtered = scipy.signal.lfilter(taps[1], 1, X[:, 0]) / 2
    spline = scipy.interpolate.BSpline(np.linspace(-2, 2, 13), curve[1], 3)
    inside = np.clip(filtered, -1, 1)
    assert (inside != filtered).any()
    expected = spline(inside) + spline(inside, 1) * (filtered - inside)
    np.testing.assert_allclose(run(wiener, X)[:, 1], expected, atol=1e-4)


def test_recurrent_stays_bounded_for_any_weights():
    """Each state is an average of candidates, so the largest candidate bounds it for ever."""
    x = np.tile(X, (50, 1))
    changes = np.abs(np.diff(x, axis=0, prepend=0)).max()
    largest_inputs = np.r_[np.abs(x).max(), changes, np.ones(6)]
    generator = np.random.default_rng(0)
    for size in (0.1, 1, 100):
        network = jax.tree.map(
            lambda leaf, size=size: jnp.asarray(size * generator.normal(size=leaf.shape), float),
            features.Recurrent(3, 2),
        )
        bound = largest_inputs @ np.abs(network.candidate.weight) + np.abs(network.candidate.bias)
        state, reached = network.init(2), 0
        for chunk in np.split(x, 50):
            state, _ = step(network, state, chunk)
            reached = np.maximum(reached, np.abs(state[1]).max(axis=0) / bound)
        assert 0.01 < reached.max() <= 1


def test_carriers_keep_their_phase_after_a_billion_samples():
    carriers, start = features.Carriers(frequencies=[0.4937]), 10**9
    angle = 2 * np.pi * (float(carriers.frequencies[0]) * (start + np.arange(200)) % 1)
    output = step(carriers, np.uint32(start), X)[1]
    expected = X[:, :, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)[:, None]
    np.testing.assert_allclose(output, expected.reshape(200, 4), atol=1e-5)


def test_a_curve_keeps_its_shape_when_its_range_grows():
    curve = measure_scale(features.Curve(), X[None])
    wider = measure_scale(curve, 3 * X[None])
    x = np.linspace(*wider.limits[0], 101)
    np.testing.assert_allclose(wider.limits[0], [3 * X.min(), 3 * X.max()])
    np.testing.assert_allclose(wider(x), curve(x), atol=1e-3)


@pytest.mark.parametrize("level", [1e-5, 3e4])
def test_a_measured_scale_removes_the_level(level):
    front_end = features.Stack(
        features.Chain(features.Play(), features.Polynomial(3)),
        features.Wiener(4, 9),
        features.Recurrent(2),
    )
    expected, output = (run(measure_scale(front_end, x[None]), x) for x in (X, level * X))
    np.testing.assert_allclose(output, expected, atol=1e-4)


def test_a_given_scale_is_kept():
    assert measure_scale(features.Play(scale=7.0), X[None]).scale == 7


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: features.Play([0.1, -0.1]), "widths"),
        (lambda: features.Play([]), "widths"),
        (lambda: features.Play(scale=0), "scale"),
        (lambda: features.BoucWen(beta=-1), "beta"),
        (lambda: features.BoucWen(alpha=np.nan), "alpha"),
        (lambda: features.Curve(3), "num_knots"),
        (lambda: features.Curve(num_channels=2)(np.ones(3)), "channels"),
        (lambda: features.Curve(num_channels=2).init(3), "its input has 3"),
        (lambda: features.Carriers(0), "count"),
        (lambda: features.Carriers(2, frequencies=[0.1]), "one for each"),
        (lambda: features.Carriers(frequencies=[440]), "cycles per sample"),
        (lambda: features.Polynomial(1), "degree"),
        (lambda: features.Wiener(8, delay=8), "delay"),
        (lambda: features.Recurrent(2.5), "hidden_size"),
        (lambda: features.Stack(), "at least one"),
        (lambda: features.Chain(features.Play), "instance"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
