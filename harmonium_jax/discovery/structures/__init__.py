"""The nonlinear structures. Each has a block, starts to train from, and a front end to export."""

from harmonium_jax.discovery.structures import (
    carrier,
    curve_starts,
    feedback_starts,
    hysteresis,
    knob,
    steep_starts,
)

BUILT_IN = (
    knob.KNOB,
    curve_starts.INPUT_CURVE,
    curve_starts.OUTPUT_CURVE,
    carrier.CARRIER,
    hysteresis.HYSTERESIS,
    curve_starts.INNER_CURVE,
    steep_starts.STEEP_CURVES,
    feedback_starts.FEEDBACK,
)
