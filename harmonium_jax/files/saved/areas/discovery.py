"""The saved types of what `discover` finds, and their migrations."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={
        "Discovery": "discovery.results.discovery.Discovery",
        "discovery.Envelope": "discovery.structures.envelope.Envelope",
        "discovery.Loops": "discovery.structures.hysteresis.Operators",
        "discovery.Modulator": "discovery.structures.carrier.Modulator",
        "discovery.Schedule": "discovery.structures.knob.Schedule",
        "features.Feedback": "features.feedback.Feedback",
        "features.Linear": "features.linear.Linear",
        "features.Spline": "features.spline.Spline",
    },
    records={
        "discovery.Candidate": "discovery.results.discovery.Candidate",
        "discovery.Layout": "discovery.data.intake.Layout",
    },
    added={
        "Discovery": dict.fromkeys(["warnings", "input_names", "output_names", "estimates"], ())
        | {"gain_margins": None, "observer": None, "notes": ()}
        | dict.fromkeys(["sample_rate", "disturbance", "input_range", "own_part"])
    },
)
