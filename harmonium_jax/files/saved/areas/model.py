"""The saved types of the identifier and its detectors, and their migrations."""

import jax
import jax.numpy as jnp

from harmonium_jax._internal import checks
from harmonium_jax.files.saved.areas import Area, Parts

_VERSION_2_BLOCK_HOPS, _VERSION_2_HOLD = 128, 1e-3
_VERSION_3_EVIDENCE = 2.0


def _state_from_version_1(fields: Parts) -> Parts:
    """Adds the monitor, the operating point and the statistics, all as they start.

    Those are marked as late, so the band filters alone serve until they have seen enough.
    """
    from harmonium_jax.model.memory.accumulating import Block, Statistics, Sums
    from harmonium_jax.model.memory.monitoring import Monitor

    *batch, hop, given = fields["pending"].shape
    latency = fields["analysis"].shape[-2]
    channels, bands = fields["history"].frames.shape[-2:]
    stages = fields["lanes"].gates.shape[-3]
    checks.check_integer(hop * stages * channels**2, "the state's size", 1, checks.MAX_STATE_BYTES)
    past, signals, taps = stages + latency // hop, channels + 1, (stages - 1) * hop + 1
    hops, zeros = max(_VERSION_2_BLOCK_HOPS, past), jnp.zeros
    none, no = zeros((), jnp.int32), zeros((), bool)
    block = Block(zeros((past + hops, hop, signals)), zeros((hops, bands)), none, none)
    shapes = (signals,), (signals + 1, channels, taps), (2, 2), (taps, signals)
    moments = zeros(signals), zeros((signals, signals)), zeros(signals)
    added = {
        "pending_invalid": zeros((hop, given), bool),
        "monitor": Monitor(none, *moments, no, zeros(channels, bool)),
        "missing": zeros(latency, bool),
        "centre": zeros((signals, bands), complex),
        "record": Statistics(Sums(*map(zeros, shapes)), block, block, zeros(()), late=~no),
    }
    return fields | jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*batch, *leaf.shape)), added)


def _state_from_version_2(fields: Parts) -> Parts:
    """Adds the signals' ranges. They are unknown, so no sample of the next hop is wild.

    A learner's plain statistics start as the state's own.
    """
    from harmonium_jax.model.memory.outliers import Ranges

    *batch, _, given = fields["pending"].shape
    zeros = jnp.zeros((*batch, given)), *(jnp.zeros(batch, kind) for kind in (float, "int32", bool))
    if (learner := fields.get("learner")) is not None:
        fields = fields | {"learner": learner._replace(plain=fields["record"])}
    return fields | {"ranges": Ranges(*zeros)}


def _combination_from_version_2(fields: Parts) -> Parts:
    """Stacks the sums. The combination starts afresh, ahead of the plain filter."""
    kept = {name: fields[name] for name in ("prior", "errors", "peak")}
    energies = [fields[name] for name in ("energy", "missed", "heard")]
    unknown = [jnp.zeros_like(fields["heard"])] * 2
    return kept | {"sums": jnp.stack([*fields["correlation"], *energies, *unknown], axis=-2)}


def _learner_from_version_2(fields: Parts) -> Parts:
    fields = {"excerpt" if name == "window" else name: value for name, value in fields.items()}
    return fields | {"hold": jnp.full_like(fields["damping"], _VERSION_2_HOLD), "plain": None}


def _learner_from_version_3(fields: Parts) -> Parts:
    """Every channel stays in use, until the next updates have tested it."""
    return fields | {"evidence": jnp.full_like(fields["taps"][..., 0], _VERSION_3_EVIDENCE)}


AREA = Area(
    modules={
        "Filterbank": "filterbank.Filterbank",
        "Harmonium": "model.harmonium.Harmonium",
        "detectors.Correlation": "detectors.base.Correlation",
        "detectors.Fixed": "detectors.base.Fixed",
        "detectors.Network": "detectors.network.Network",
        "detectors.PaperNetwork": "detectors.paper_network.PaperNetwork",
        "filters.DefaultLattice": "model.bands.default.DefaultLattice",
    },
    records={
        "Output": "model.harmonium.Output",
        "Result": "model.drivers.identify.Result",
        "Split": "_internal.numerics.Split",
        "State": "model.states.State",
        "State.Block": "model.memory.accumulating.Block",
        "State.Monitor": "model.memory.monitoring.Monitor",
        "State.Record": "model.memory.accumulating.Statistics",
        "State.Sums": "model.memory.accumulating.Sums",
        "State.Blend": "model.bands.combining.Combination",
        "State.Learner": "model.memory.learning.Learner",
        "State.Window": "model.memory.learning.Segment",
        "State.Lanes": "model.bands.filtering.BandFilters",
        "State.Ranges": "model.memory.outliers.Ranges",
        "State.Ring": "_internal.ring.Ring",
        "State.Search": "model.bands.searching.Search",
        "detectors.TrainingCurves": "training.detector.TrainingCurves",
    },
    added={"Harmonium": {"adapt": False}, "State": {"learner": None}},
    converters={
        1: {"State": _state_from_version_1},
        2: {
            "State": _state_from_version_2,
            "State.Blend": _combination_from_version_2,
            "State.Learner": _learner_from_version_2,
        },
        3: {"State.Learner": _learner_from_version_3},
    },
)
