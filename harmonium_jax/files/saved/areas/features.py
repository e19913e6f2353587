"""The saved types of the front ends, and their migrations."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={
        "features.BoucWen": "features.hysteresis.BoucWen",
        "features.Carriers": "features.carriers.Carriers",
        "features.Chain": "features.combine.Chain",
        "features.Curve": "features.curve.Curve",
        "features.Play": "features.hysteresis.Play",
        "features.Polynomial": "features.polynomial.Polynomial",
        "features.Recurrent": "features.recurrent.Recurrent",
        "features.Stack": "features.combine.Stack",
        "features.Warp": "features.warp.Warp",
        "features.Wiener": "features.wiener.Wiener",
    },
    records={},
)
