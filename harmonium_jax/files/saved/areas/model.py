"""The saved types of the identifier and its detectors, and their migrations."""

import jax
import jax.numpy as jnp

from harmonium_jax._internal import checks
from harmonium_jax.files.saved.areas import Area, Parts


def _state_from_version_1(fields: Parts) -> Parts:
    """Adds the monitor, the operating point and the record, all as they start.

    The record is marked as late, so the band filters alone serve until it has seen enough.
    """
    from harmonium_jax.model import _monitor, _record

    *batch, hop, given = fields["pending"].shape
    latency = fields["analysis"].shape[-2]
    channels, bands = fields["history"].frames.shape[-2:]
    stages = fields["lanes"].gates.shape[-3]
    checks.check_integer(hop * stages * channels**2, "the state's size", 1, checks.MAX_STATE_BYTES)
    record = _record.init(hop, latency, stages, channels, bands)
    added = {
        "pending_invalid": jnp.zeros((hop, given), bool),
        "monitor": _monitor.init(channels),
        "missing": jnp.zeros(latency, bool),
        "centre": jnp.zeros((channels + 1, bands), complex),
        "record": record._replace(late=jnp.ones((), bool)),
    }
    return fields | jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*batch, *leaf.shape)), added)


AREA = Area(
    modules={
        "Filterbank": "filterbank.Filterbank",
        "Harmonium": "model.harmonium.Harmonium",
        "detectors.Correlation": "detectors.base.Correlation",
        "detectors.Fixed": "detectors.base.Fixed",
        "detectors.Network": "detectors.network.Network",
        "detectors.PaperNetwork": "detectors.paper_network.PaperNetwork",
    },
    records={
        "Output": "model.harmonium.Output",
        "Result": "model._identify.Result",
        "Split": "_internal.numerics.Split",
        "State": "model._state.State",
        "State.Block": "model._record.Block",
        "State.Monitor": "model._monitor.Monitor",
        "State.Record": "model._record.Record",
        "State.Sums": "model._record.Sums",
        "State.Blend": "model._blend.Blend",
        "State.Learner": "model._learner.Learner",
        "State.Window": "model._learner.Window",
        "State.Lanes": "model._lanes.Lanes",
        "State.Ring": "_internal.ring.Ring",
        "State.Search": "model._search.Search",
        "detectors.TrainingCurves": "training.detector.TrainingCurves",
    },
    added={"Harmonium": {"adapt": False}, "State": {"learner": None}},
    converters={1: {"State": _state_from_version_1}},
)
