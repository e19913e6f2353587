"""Each block's derivatives against finite differences, and its front end against the block."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import harmonium_jax as hj
from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.blocks.lags import LagsBlock
from harmonium_jax.discovery.data.records import Records, Scaling, Segment
from harmonium_jax.discovery.estimation.budget import Budget
from harmonium_jax.discovery.linear.taps import _moments
from harmonium_jax.discovery.structures.carrier import CarrierBlock
from harmonium_jax.discovery.structures.curve import CurveBlock
from harmonium_jax.discovery.structures.envelope import EnvelopeBlock
from harmonium_jax.discovery.structures.feedback import FeedbackBlock
from harmonium_jax.discovery.structures.hysteresis import HysteresisBlock
from harmonium_jax.discovery.structures.knob import KnobBlock, Schedule
from harmonium_jax.discovery.structures.module import ModuleBlock

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(2, 300)) * (np.arange(300) > 9)
ALL = np.ones((2, 300), bool)
SEGMENT = Segment((0, 0), X, X, ALL, ALL)


def shaken(block):
    return block.with_parameters(
        block.parameters + 0.03 * RANDOM.normal(size=len(block.parameters))
    )


def some_filter(integrators, delay=0):
    return FilterBlock(
        weights=RANDOM.normal(size=(2, 15 + 3 * integrators)) * 0.2 ** (1 + 2 * integrators),
        sections=np.array([[0.3, 0.4], [1.0, 1.5]]),
        num_inputs=2,
        num_taps=3,
        delay=delay,
        integrators=integrators,
        starts={SEGMENT.key: RANDOM.normal(size=2 * (4 + integrators))},
    )


class Leak(eqx.Module):
    rates: jax.Array = eqx.field(metadata=hj.features.POSITIVE)
    drive: float

    def init(self, num_channels):
        return jnp.full(num_channels, 0.5)

    def step(self, state, x):
        return jax.lax.scan(
            lambda s, u: (s + self.rates * (jnp.sin(self.drive * u) - s), s), state, x
        )


LOOP = FeedbackBlock(
    linear=np.array([[-0.3, 0.2, 0.1, 0.3, 0], [0, -0.5, 0.3, 0.1, 0], *np.eye(2, 5)]),
    hidden=np.zeros((0, 5)),
    readout=np.zeros((4, 0)),
    pace=np.ones(4),
    order=2,
    delay=1,
)
BLOCKS = {
    "filter": some_filter(0, delay=-2),
    "integrators": some_filter(2, delay=1),
    "curve": shaken(CurveBlock.through([X / 2], 5, np.tanh)),
    "carrier": CarrierBlock(frequencies=np.array([0.01, 0.3]), origin=140.0),
    "hysteresis": shaken(HysteresisBlock.over([X], 3, 0)),
    "gain": shaken(EnvelopeBlock.over([X / 2]).with_pairs([(1, -1)])),
    "loop": shaken(LOOP.with_units(3, RANDOM)),
    "lags": LagsBlock(
        gains=RANDOM.normal(size=(2, 2)),
        offsets=RANDOM.normal(size=2),
        times=RANDOM.uniform(0, 1.5, (2, 2, 2)),
        dead_times=np.array([1.3, 4.6]),
        slowest=300,
        starts={SEGMENT.key: RANDOM.normal(size=8)},
    ),
    "knob": KnobBlock(part=Schedule([1], 2)),
    "module": ModuleBlock.over(
        Leak(jnp.array([0.3, 0.2]), 1.5), [X], Scaling(np.ones(2), np.full(2, 0.5), np.arange(2))
    ),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_each_derivative_agrees_with_a_finite_difference(name):
    block = BLOCKS[name]
    cascade = Cascade((block,) if block.is_first else (some_filter(0), block))
    output, rows = cascade.differentiate(SEGMENT)
    np.testing.assert_allclose(output, cascade.run(SEGMENT), atol=1e-5)
    size = 1e-3 if name in ("loop", "hysteresis", "module") else 1e-7  # Those run in float32.
    # Looking ahead leaves a transient, which a segment's start takes up.
    settled = slice(80 if name == "filter" else 0, None)
    for index, (block, places) in enumerate(
        zip(cascade.blocks, cascade.places(False), strict=True)
    ):
        for unknown in np.r_[places.parameters, places.start]:
            outputs = []
            for step in (size, -size):
                moved = block.with_parameters(
                    block.parameters + step * (places.parameters == unknown)
                )
                start = block.start(SEGMENT.key) + step * (places.start == unknown)
                outputs.append(
                    cascade.swap(index, moved.replace(starts={SEGMENT.key: start})).run(SEGMENT)
                )
            expected = (outputs[0] - outputs[1])[:, settled] / (2 * size)
            found = np.array([(indices == unknown) @ values for indices, values in rows])[
                :, settled
            ]
            allowed = 0.05 if name == "hysteresis" else 0.005  # A play has corners.
            rounding = (1e-4 if size > 1e-4 else 1e-8) * np.linalg.norm(output)
            assert (
                np.linalg.norm(found - expected) <= allowed * np.linalg.norm(expected) + rounding
            ), unknown


@pytest.mark.parametrize("name", [name for name in BLOCKS if name != "module"])
def test_a_front_end_does_what_its_block_does_however_it_is_cut_and_saved(name, tmp_path):
    block = BLOCKS[name]
    hj.save(tmp_path / "part.hj", block.export(np.zeros(2), SEGMENT, 0)[0])
    part, pieces = hj.load(tmp_path / "part.hj"), []
    state = part.init(2)
    with jax.numpy_dtype_promotion("strict"):
        for piece in np.split(X.T.astype(np.float32), 3):
            state, output = jax.jit(type(part).step)(part, state, piece)
            pieces.append(output)
    time = np.arange(80, 290)  # The two may start differently.
    expected = block.run(X, SEGMENT.key)[:, time]
    found = np.concatenate(pieces).T[:, time - block.lags[0]]
    if name == "integrators":  # Its drift has run for one sample longer.
        found, expected = np.diff(found, 2), np.diff(expected, 2)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_section_is_the_filter_with_its_poles():
    poles = np.array([0.99 + 0.02j, 0.99 - 0.02j])
    (section,) = sections.from_poles(poles)
    expected = scipy.signal.lfilter([0, 0, np.poly(poles).sum()], np.poly(poles), X[0])
    np.testing.assert_allclose(sections.respond(section, X[0])[0], expected, atol=1e-9)
    assert np.abs(sections.to_poles(sections.from_poles(1 / poles))).max() < 1


def test_growing_changes_nothing_at_first():
    for block, grown in (
        (BLOCKS["filter"], BLOCKS["filter"].with_taps(2, 3).with_section(np.array([0.5, 0.5]))),
        (BLOCKS["curve"], BLOCKS["curve"].refined([X / 2])),
        (BLOCKS["loop"], BLOCKS["loop"].with_state(0.1, RANDOM).with_units(2, RANDOM)),
    ):
        assert len(grown.parameters) > len(block.parameters)
        np.testing.assert_allclose(grown.run(X, SEGMENT.key), block.run(X, SEGMENT.key), atol=1e-5)


def test_the_moments_of_taps_are_those_of_the_matrix_of_lags():
    x, y, mask = RANDOM.normal(size=(2, 60)), RANDOM.normal(size=(1, 60)), RANDOM.random(60) > 0.3
    lagged = np.concatenate([np.pad(x, [(0, 0), (k, 0)])[:, :60] for k in range(5)])[:, mask]
    gram, products, _ = _moments([x], [y], [mask[None]], 5, Budget(60, None))
    np.testing.assert_allclose(gram, lagged @ lagged.T, atol=1e-9)
    np.testing.assert_allclose(products, lagged @ y[:, mask].T, atol=1e-9)


def test_a_periodic_input_is_never_trained_on_where_it_is_validated():
    x = np.tile(RANDOM.normal(size=700), 6)[None]
    (segment,) = Records([x], [x], np.zeros(1, int)).pieces(10_000, split=1)
    trained, held = (set(segment.x[mask]) for mask in (segment.training, segment.validation))
    assert len(held) == pytest.approx(175, abs=3)
    assert not trained & held


def test_play_and_bouc_wen_are_those_of_the_features():
    block = BLOCKS["hysteresis"]
    *widths, beta, zeta = block.shape[0]
    both = hj.features.Stack(hj.features.Play(widths), hj.features.BoucWen(1.0, beta, zeta))
    channels = np.array(jax.jit(type(both).step)(both, both.init(1), X[:1].T)[1])
    channels[:, :-1] = X[:1].T - channels[:, :-1]
    expected = X[0] + channels @ block.weights[0]
    np.testing.assert_allclose(block.run(X, SEGMENT.key)[0], expected, atol=1e-4)


def test_only_a_pole_that_the_input_never_excites_is_damped():
    x = scipy.signal.lfilter(*scipy.signal.butter(8, 0.2), X)
    poles = 0.999 * np.exp([0.3j, 2j, -0.3j, -2j])
    block = some_filter(0).replace(sections=sections.from_poles(poles))
    radii = np.abs(sections.to_poles(block.without_idle_poles(x).sections))
    np.testing.assert_allclose(radii[:, 0], [0.999, 0.95], atol=1e-4)
