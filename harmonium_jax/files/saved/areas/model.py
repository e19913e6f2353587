"""The saved types of the identifier and its detectors, and their migrations."""

from harmonium_jax.files.saved.areas import Area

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
        "State": "model._hop.State",
        "State.Blend": "model._blend.Blend",
        "State.Lanes": "model._lanes.Lanes",
        "State.Ring": "_internal.ring.Ring",
        "State.Search": "model._search.Search",
        "detectors.TrainingCurves": "training.detector.TrainingCurves",
    },
)
