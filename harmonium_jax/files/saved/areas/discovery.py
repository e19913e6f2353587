"""The saved types of what `discover` finds, and their migrations."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={
        "Discovery": "discovery.result.Discovery",
        "discovery.Envelope": "discovery.parts.Envelope",
        "discovery.Loops": "discovery.parts.Loops",
        "discovery.Modulator": "discovery.parts.Modulator",
        "features.Feedback": "features.feedback.Feedback",
        "features.Linear": "features.linear.Linear",
        "features.Spline": "features.spline.Spline",
    },
    records={
        "discovery.Candidate": "discovery.result.Candidate",
        "discovery.Layout": "discovery.intake.Layout",
    },
)
