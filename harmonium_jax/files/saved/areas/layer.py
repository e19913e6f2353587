"""The saved types of the Flax layer."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={"Layer": "layer.module.Layer"},
    records={
        "Layer.Mixture": "layer.mixture.Mixture",
        "Layer.SourceBins": "layer.sources.SourceBins",
        "Layer.State": "layer.streaming.LayerState",
    },
)
